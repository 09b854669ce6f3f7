"""Each asset's best weight at given prices, and the guesses that the dual method starts from."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import add_rows, fold
from hmvp_jax.backend.compat import varying_like
from hmvp_jax.portfolio.qp.program import Program

# D starts with at least this share of each residual variance. The safe share is rarely known, and
# one that is needlessly small costs many steps.
FIRST_DIAGONAL_SHARE = 0.5
# An optimum has about this share of the common risk of a portfolio that is spread over all assets.
FIRST_SHARE_OF_RISK = 0.3
SPARE_HALVINGS = 6  # Beyond log₂ n, which resolves a first price to about one asset's weight.


class Guess(NamedTuple):
    """Weights, of which some are exactly on kinks, with a multiplier for each row.

    If ``is_response``, they are the response to the ``estimate``. Else the two are equal.
    If they are ``regular``, the rows that bind are known to be independent on the free assets.
    """

    weights: Array
    multipliers: Array
    estimate: Array
    is_response: Array
    regular: Array


def diagonal_part(p: Program, least_share: Array | float) -> Array:
    """The D of Σ / scale = D + R. With a ``least_share`` of 0, R is sure to be semidefinite."""
    share = jnp.maximum(2 - p.magnitudes.correlated, least_share)  # By diagonal dominance.
    least = p.eps**0.5 * p.typical_variance / p.scale  # A response divides rounding errors by D.
    return jnp.maximum(share * p.magnitudes.residual_volatility**2, least)


def best_response(p: Program, diagonal: Array, pull: Array, multipliers: Array) -> Array:
    """The weights that minimise ½ D w² - pull w + cost(w) within their bounds, one by one.

    Between breakpoints the L1 terms have a constant slope. The optimum is that of the lowest
    stretch, unless that passes a breakpoint; then it is the breakpoint or the optimum beyond it.
    """
    l1_weights, optimum_at = p.all_l1_weights(multipliers), _smooth_optimum(p, diagonal, pull)
    weights = optimum_at(-add_rows(l1_weights))
    for point in p.breakpoints:
        beyond = add_rows(jnp.where(p.breakpoints <= point[None], l1_weights, -l1_weights))
        weights = jnp.minimum(weights, jnp.maximum(point, optimum_at(beyond)))
    return jnp.clip(weights, p.lower, p.upper)


def _smooth_optimum(p: Program, diagonal: Array, pull: Array) -> Callable[[Array], Array]:
    """From the slope of the L1 terms to the weight at which the whole slope is zero."""
    curvature, pull = diagonal + p.ridge, pull + p.gain
    if p.impact is None:
        return lambda slope: (pull - slope) / curvature
    previous, impact = p.breakpoints[-1], 1.5 * p.impact

    def with_impact(slope: Array) -> Array:
        # For r = √|trade|, the slope is zero where curvature r² + impact r = |force|.
        force = pull - slope - curvature * previous
        divisor = impact + jnp.sqrt(impact**2 + 4 * curvature * jnp.abs(force))
        root = jnp.where(force == 0, 0, 2 * jnp.abs(force) / divisor)
        return previous + jnp.sign(force) * root**2

    return with_impact


def first_guess(p: Program) -> Guess:
    """Price the budget and any limit on a distance, one at a time, by bisection."""
    spread = jnp.where(p.lower < p.upper, 1 / p.curvature, 0)
    total_spread, in_centre, least_curvature = fold(sums=[spread, p.centre], maxima=[-p.curvature])
    uninvested = jnp.clip(0, p.row_lower[0], p.row_upper[0]) - in_centre
    active = FIRST_SHARE_OF_RISK * uninvested * spread / jnp.maximum(total_spread, p.eps)
    estimate, diagonal = p.centre + active, diagonal_part(p, FIRST_DIAGONAL_SHARE)
    pull = diagonal * estimate - p.covariance.multiply(active) / p.scale
    reach = sum(
        fold(maxima=[jnp.abs(pull + p.gain), add_rows(p.l1_weights)]), -p.size * least_curvature
    )
    halvings = math.ceil(math.log2(len(pull))) + SPARE_HALVINGS

    def respond(multipliers: Array) -> Array:
        return best_response(p, diagonal, pull - multipliers[0], multipliers)

    def price_row(multipliers: Array, row: Array) -> tuple[Array, None]:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            weights = respond(multipliers.at[row].set(middle))
            distance = add_rows(p.sums[row][:, None] * jnp.abs(p.offsets(weights)))
            invested, moved = fold(sums=[weights, distance])
            value = jnp.where(row == 0, invested, moved)
            too_low = value > jnp.where(middle > 0, p.row_upper[row], p.row_lower[row])
            return jnp.where(too_low, middle, ends[0]), jnp.where(too_low, ends[1], middle)

        ends = varying_like((jnp.where(row == 0, -reach, 0), reach), p)
        return multipliers.at[row].set(
            jnp.clip(0, *jax.lax.fori_loop(0, halvings, halve, ends))
        ), None

    # Limits on distances are the last rows. Any other row there has no distance, and stays at 0.
    last_rows = range(max(p.n_rows - len(p.breakpoints), 1), p.n_rows)
    order = jnp.array([0, *last_rows, 0] if last_rows else [0])
    zeros = varying_like(jnp.zeros_like(p.row_lower), p)
    multipliers = jax.lax.scan(price_row, zeros, order, unroll=len(order) == 1)[0]
    multipliers = jnp.where((p.sums.sum(axis=1) > 0).at[0].set(True), multipliers, 0)
    return Guess(respond(multipliers), multipliers, estimate, jnp.array(True), jnp.array(False))


def guess_near(p: Program, weights: Array, multipliers: Array) -> Guess:
    """Read the kinks and the binding rows off a nearly optimal point, by a short gradient step."""
    pushed = p.row_values(weights) + multipliers
    binds = p.equalities | (pushed >= p.row_upper) & (multipliers > 0)
    binds |= (pushed <= p.row_lower) & (multipliers < 0)
    diagonal, slopes = 1 + p.curvature, p.gradient(weights, multipliers) - p.smooth_slope(weights)
    multipliers = jnp.where(binds, multipliers, 0)
    landed = best_response(p, diagonal, diagonal * weights - slopes, multipliers)
    return Guess(landed, multipliers, landed, jnp.array(False), jnp.array(False))
