"""Σ⁻¹ as a differentiable map, and the verdict on whether it exists."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import by_column
from hmvp_jax.backend.compat import make_room_to_compile
from hmvp_jax.backend.failures import frozen_unless
from hmvp_jax.backend.platforms import repeat_while
from hmvp_jax.covariance.interface import Covariance, Factorisation
from hmvp_jax.schur.lanes import in_lanes


def rounding_margin(dtype: Any) -> float:
    """The share of a variance below which a pivot cannot be told from zero."""
    return 64 * float(jnp.finfo(dtype).eps)


class Inverse(NamedTuple):
    """On the ``free`` assets, and 0 elsewhere. ``margin`` is the least pivot over its variance."""

    covariance: Covariance
    free: Array | None
    factorisation: Factorisation
    margin: Array

    @property
    def exists(self) -> Array:
        return self.margin > rounding_margin(self.margin.dtype)

    def multiply(self, rhs: Array, lean: bool = False) -> Array:
        """Σ⁻¹ rhs, unchecked. Since dx = Σ⁻¹ (d rhs - dΣ x), a derivative is one more solve."""
        forward = self.factorisation.solve_lean if lean else self.factorisation.solve
        covariance, rhs = frozen_unless(self.exists, (self.covariance, rhs))

        def mask(vector: Array) -> Array:
            return vector if self.free is None else jnp.where(self.free, vector, 0)

        def solve(vector: Array) -> Array:
            return jax.lax.custom_linear_solve(
                lambda x: mask(covariance.multiply(mask(x))),
                vector,
                lambda _, b: forward(b),
                lambda _, b: self.factorisation.solve_lean(b),
                symmetric=True,
            )

        return by_column(solve, rhs)


@jax.jit
def invert(covariance: Covariance, free: Array | None = None) -> Inverse:
    make_room_to_compile()
    constant = jax.lax.stop_gradient(covariance)
    factorisation = constant.ldl(free)
    margin = in_lanes(_least_ratio)(factorisation.pivots(), constant.diagonal())
    return Inverse(covariance, free, factorisation, margin)


def definiteness(
    covariance: Covariance, variances: Array, shift: Array
) -> tuple[Array, Array, Array]:
    """An ``Inverse``'s margin, whether it exists, and whether it does once ``shift`` is added."""
    State = tuple[Array, Array]
    least = rounding_margin(covariance.dtype)

    def unfinished(state: State) -> Array:
        return ~(state[0][0] > least)

    def factorise(state: State) -> State:  # In a loop, so that it is compiled once.
        margins, tries = state
        added = jnp.where(tries > 0, shift, 0)
        margin = _least_ratio(covariance.pivots(added), variances + added)
        return margins.at[tries].set(margin), tries + 1

    start = jnp.zeros(2, covariance.dtype), jnp.array(0)
    margins, _ = repeat_while(unfinished, factorise, start, 2, (covariance, shift))
    return margins[0], margins[0] > least, (margins > least).any()


def _least_ratio(pivots: Array, variances: Array) -> Array:
    ratios = pivots / jnp.abs(variances)
    # On a CPU, `min` over many rows takes a sixth of the whole solve. Folding first does not.
    while len(ratios) > 8:
        rows = -(-len(ratios) // 8)
        starts = [min(k * rows, len(ratios) - rows) for k in range(8)]
        ratios = reduce(jnp.minimum, (ratios[start : start + rows] for start in starts))
    return ratios.min(axis=0)
