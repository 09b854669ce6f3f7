"""The optimality conditions, and the errors in them that rounding can explain.

They alone decide whether a solve succeeded, whatever method found the point.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import add_rows, dot, fold
from hmvp_jax.portfolio.qp.program import Program


class Noise(NamedTuple):
    """The sizes below which something cannot be told from zero."""

    gradient: Array  # For each asset.
    rows: Array  # For a row's distance from its limit.
    most_multipliers: Array  # Larger ones that cancel would swamp the gradient with their rounding.


def check_optimal(
    p: Program, weights: Array, multipliers: Array, gradient: Array, row_values: Array
) -> tuple[Array, Array]:
    """Whether the limits hold, only rows that bind have a price, and no trade would pay.

    And whether the rows also hold well within their tolerance.
    """
    noise = noise_at(p, weights, multipliers)
    above, below = (gradient + p.l1_slope(multipliers, s) for s in p.signs_beside(weights))
    # Written so that NaN fails.
    no_purchase = (weights == p.upper) | (above >= -noise.gradient)
    no_sale = (weights == p.lower) | (below <= noise.gradient)
    inside = (p.lower <= weights) & (weights <= p.upper) & jnp.isfinite(gradient + noise.gradient)
    of_assets = fold(alls=[no_purchase & no_sale, inside])
    moderate = jnp.abs(multipliers) <= noise.most_multipliers
    rows_hold = partial(_rows_hold, p, multipliers, row_values)
    within, well_within = fold(alls=[rows_hold(noise.rows) & moderate, rows_hold(noise.rows / 4)])
    return of_assets[0] & of_assets[1] & within, well_within


def _rows_hold(p: Program, multipliers: Array, values: Array, margin: Array) -> Array:
    inside = (p.row_lower - margin <= values) & (values <= p.row_upper + margin)
    return inside & ((multipliers == 0) | (jnp.abs(values - p.row_targets(multipliers)) <= margin))


def row_noise(p: Program, weights: Array) -> Array:
    gross, held = fold(sums=[jnp.abs(weights), add_rows(jnp.abs(p.breakpoints))])
    return p.tolerance * jnp.maximum(gross, held)


def noise_at(p: Program, weights: Array, multipliers: Array) -> Noise:
    """The tolerance times a bound on the sizes of a sum's terms, by Hölder's inequality."""
    residual, correlated, common = p.magnitudes
    sizes = jnp.abs(weights) + jnp.abs(p.centre)
    own = jnp.abs(p.ridge * weights) + jnp.abs(p.gain) + add_rows(p.l1_weights)
    own += p.damping * p.size  # A portfolio may have no risk at all.
    if p.impact is not None:
        # Near no trade, the square root magnifies the rounding of the weight itself.
        larger = jnp.maximum(jnp.abs(weights), jnp.abs(p.breakpoints[-1]))
        roots = jnp.sqrt(jnp.abs(weights - p.breakpoints[-1]) + p.tolerance * larger)
        own += p.impact * (roots + jnp.where(roots > 0, larger / roots, 0))
    in_residual, in_common, largest_risk, largest_own, largest_volatility = fold(
        sums=[residual * sizes, common * sizes], maxima=[residual * sizes, own, residual + common]
    )
    terms = (
        own + residual * jnp.minimum(correlated * largest_risk, in_residual) + common * in_common
    )
    largest = largest_own + largest_volatility * (in_residual + in_common)
    # Multipliers that cancel each other can be huge, and must not excuse a poor solution.
    from_rows = 2 * jnp.sqrt(dot(multipliers, multipliers))
    gradient = p.tolerance * (terms + jnp.minimum(from_rows, largest / p.eps**0.25))
    return Noise(gradient, row_noise(p, weights), p.tolerance * largest / p.eps**1.25)


def snapped(p: Program, weights: Array, multipliers: Array) -> Array:
    """Optimal weights, with any that rounding left just short of a kink put on it.

    Where the limits leave only one point, the last weight to be settled needs this.
    """
    margin, nearby = row_noise(p, weights), weights
    breakpoints = jnp.where(
        p.kinked(multipliers), jnp.clip(p.breakpoints, p.lower[None], p.upper[None]), jnp.inf
    )
    for kink in (*breakpoints, p.lower, p.upper):
        nearby = jnp.where(jnp.abs(weights - kink) <= margin, kink, nearby)
    nearby = jnp.where(p.is_free(weights, multipliers), nearby, weights)
    harmless = jnp.abs(nearby - weights).sum() <= 2 * margin
    harmless &= _rows_hold(p, multipliers, p.row_values(nearby), margin).all()
    return jnp.where(harmless, nearby, weights)
