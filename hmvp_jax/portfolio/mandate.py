"""A problem's objective and constraints, as arrays."""

from typing import NamedTuple

from jax import Array


class Mandate(NamedTuple):
    """Everything about a problem but its covariance. None marks what was not asked for.

    A field with a value per asset may have length 1, for one value that all share.

    Attributes:
        excluded: Bounds of 0 on these assets. They replace shared bounds, and add to their own.
        push: Added to Σw in the objective's gradient, as a change in Σ would be.
    """

    budget: Array
    excluded: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    previous: Array | None = None
    proportional_cost: Array | None = None
    quadratic_cost: Array | None = None
    expected_returns: Array | None = None
    target_return: Array | None = None
    risk_aversion: Array | None = None
    rows: Array | None = None
    row_lower: Array | None = None
    row_upper: Array | None = None
    push: Array | None = None

    @property
    def has_closed_form(self) -> bool:
        return all(value is None for value in self[2:])


# The axes of each field for one portfolio. One more makes it a value per portfolio of a batch.
RANKS = dict.fromkeys(Mandate._fields, 1) | {
    "budget": 0,
    "target_return": 0,
    "risk_aversion": 0,
    "rows": 2,
}
