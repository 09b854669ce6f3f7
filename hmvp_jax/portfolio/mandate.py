"""A caller's objective and constraints, checked and turned into arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import as_floats
from hmvp_jax.covariance.base import Covariance
from hmvp_jax.errors import InputError, listing
from hmvp_jax.labels import align
from hmvp_jax.portfolio.linear import LinearConstraints


class Constraints(TypedDict, total=False):
    """The keyword arguments that every optimiser takes. ``min_variance`` describes them."""

    lower: Any
    upper: Any
    budget: Any
    linear: LinearConstraints | Sequence[LinearConstraints] | None
    previous: Any
    proportional_cost: Any
    quadratic_cost: Any


class Mandate(NamedTuple):
    """Everything about a problem but its covariance. None marks what was not asked for."""

    budget: Array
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

    @property
    def only_budget(self) -> bool:
        return all(value is None for value in self[1:])


# The axes of each field for one portfolio. One more makes it a value per portfolio of a batch.
RANKS = dict.fromkeys(Mandate._fields, 1) | {
    "budget": 0,
    "target_return": 0,
    "risk_aversion": 0,
    "rows": 2,
}
_OBJECTIVE = ("expected_returns", "target_return", "risk_aversion")


def build_mandate(covariance: Covariance, **arguments: Any) -> Mandate:
    """Check shapes, align labels and cast to the covariance's dtype."""
    if unknown := set(arguments) - {*Constraints.__annotations__, *_OBJECTIVE}:
        known = listing(Constraints.__annotations__)
        raise TypeError(f"Unknown argument {listing(sorted(unknown))}. Constraints are {known}.")
    given = {"budget": 1.0} | {name: v for name, v in arguments.items() if v is not None}
    _check_combination(set(given))
    fields = _stack_rows(covariance, as_sequence(given.pop("linear", None)))
    for name, value in given.items():
        if RANKS[name]:
            value = align(name, value, covariance.labels)
        fields[name] = _fit(covariance, name, value, (covariance.n_assets,) * RANKS[name])
    return Mandate(**fields)


def as_sequence(linear: Any) -> Sequence[LinearConstraints]:
    parts = [] if linear is None else linear if isinstance(linear, list | tuple) else [linear]
    if not all(isinstance(part, LinearConstraints) for part in parts):
        raise InputError("`linear` takes a LinearConstraints, or a list of them.")
    return parts


def _check_combination(given: set[str]) -> None:
    if given & {"proportional_cost", "quadratic_cost"} and "previous" not in given:
        raise InputError("Trading costs need `previous`, the weights held now.")
    goals = given & {"target_return", "risk_aversion"}
    if len(goals) != ("expected_returns" in given):
        raise InputError(
            "Expected returns go with exactly one of `target_return` and `risk_aversion`."
        )


def _fit(covariance: Covariance, name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """``value`` with ``shape``, or with the covariance's batch axis before it."""
    (array,) = as_floats(value)
    batch = covariance._shape[:-1]
    if array.ndim == 0 and name != "expected_returns":
        array = jnp.broadcast_to(array, shape)
    if batch and shape and array.shape == (*batch, 1):
        array = jnp.broadcast_to(array, batch + shape)
    if array.shape not in (shape, batch + shape):
        allowed = " or ".join(map(str, dict.fromkeys([shape, batch + shape])))
        raise InputError(f"`{name}` has shape {array.shape}, but needs {allowed}.")
    return array.astype(covariance.dtype)


def _stack_rows(covariance: Covariance, parts: Sequence[LinearConstraints]) -> dict[str, Array]:
    pieces: dict[str, list[Array]] = {"rows": [], "row_lower": [], "row_upper": []}
    for part in parts:
        matrix = jnp.atleast_2d(as_floats(align("linear", part.matrix, covariance.labels))[0])
        count = matrix.shape[-2]
        pieces["rows"].append(_fit(covariance, "matrix", matrix, (count, covariance.n_assets)))
        pieces["row_lower"].append(_fit(covariance, "linear.lower", part.lower, (count,)))
        pieces["row_upper"].append(_fit(covariance, "linear.upper", part.upper, (count,)))

    return {name: _stack(arrays, RANKS[name]) for name, arrays in pieces.items() if arrays}


def _stack(arrays: list[Array], rank: int) -> Array:
    """Join along the rows. If one part has a batch axis, all get it."""
    batch = jnp.broadcast_shapes(*(array.shape[:-rank] for array in arrays))
    widened = [jnp.broadcast_to(array, batch + array.shape[-rank:]) for array in arrays]
    return jnp.concatenate(widened, axis=-rank)
