"""A problem's objective and constraints, as arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Mandate(NamedTuple):
    """Everything about a problem but its covariance. None marks what was not asked for.

    A field with a value per asset may have length 1, for one value that all share.

    Attributes:
        excluded: Bounds of 0 on these assets. They replace shared bounds, and add to their own.
        risk_free: Given for the best Sharpe ratio, and only then.
        push: Added to Σw in the objective's gradient, as a change in Σ would be.
    """

    budget: Array
    excluded: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    previous: Array | None = None
    proportional_cost: Array | None = None
    quadratic_cost: Array | None = None
    benchmark: Array | None = None
    max_gross: Array | None = None
    max_turnover: Array | None = None
    max_cash: Array | None = None
    smoothing: Array | None = None
    expected_returns: Array | None = None
    target_return: Array | None = None
    risk_aversion: Array | None = None
    max_volatility: Array | None = None
    risk_free: Array | None = None
    rows: Array | None = None
    row_lower: Array | None = None
    row_upper: Array | None = None
    push: Array | None = None

    @property
    def has_closed_form(self) -> bool:
        return all(value is None for value in self[2:])

    def at_risk(self, weights: Array) -> Array:
        """The weights less the benchmark's, on the assets whose risk is known."""
        if self.benchmark is None:
            return weights
        return weights - jnp.where(self.excluded is not None and self.excluded, 0, self.benchmark)

    @property
    def has_goal(self) -> bool:
        """Whether the risk aversion is to be found."""
        return self.max_volatility is not None or self.risk_free is not None

    @property
    def row_kinds(self) -> list[str]:
        """What each limit on several weights comes from, in the order that a program has them."""
        linear = [] if self.rows is None else ["linear"] * self.rows.shape[-2]
        others = "target_return", "max_gross", "max_turnover"
        return ["budget", *linear, *(name for name in others if getattr(self, name) is not None)]

    @property
    def in_range(self) -> Array:
        """For the numbers whose faults a program would not show."""
        valid = jnp.array(True)
        for limit in (self.max_gross, self.max_turnover, self.max_cash):
            valid &= limit is None or limit >= 0
        if self.smoothing is not None:
            valid &= (self.smoothing >= 0) & (self.smoothing < jnp.inf)
        if self.max_volatility is not None:
            valid &= (self.max_volatility > 0) & (self.max_volatility < jnp.inf)
        if self.has_goal and self.expected_returns is not None:
            held = None if self.excluded is None else ~self.excluded
            valid &= jnp.isfinite(self.expected_returns).all(where=held)
        return valid & (self.risk_free is None or jnp.isfinite(self.risk_free))


GOALS = "target_return", "risk_aversion", "max_volatility", "risk_free"
_NUMBERS = "budget", "max_gross", "max_turnover", "max_cash", "smoothing", *GOALS
# The axes of each field for one portfolio. One more makes it a value per portfolio of a batch.
RANKS = {name: 0 if name in _NUMBERS else 1 for name in Mandate._fields} | {"rows": 2}
