"""The primal-dual active-set method: guess what binds, solve exactly, and correct the guess.

It usually ends in about ten solves, on the exact active set. It can also cycle, so it is given
a fixed number of steps, and only the optimality conditions decide whether it succeeded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.backend.compat import while_loop
from hmvp_jax.portfolio.qp.newton import newton_step
from hmvp_jax.portfolio.qp.program import Program

MAX_STEPS = 30
MANY_ASSETS = 100


class Guess(NamedTuple):
    """A point, and the constraints taken to bind there."""

    weights: Array
    multipliers: Array
    free: Array  # Assets off their bounds and their anchors.
    signs: Array  # For each anchor and asset: +1 above, -1 below, 0 if on it or not yet known.
    side: Array  # For a row: +1 at its upper limit, -1 at its lower limit, 0 if slack.


def first_guess(program: Program) -> Guess:
    """Nothing binds but the equalities, and the floors of assets that add much risk."""
    p = program
    weights = jnp.clip(jnp.zeros_like(p.lower), p.lower, p.upper)
    side, free = p.equalities.astype(weights.dtype), p.lower < p.upper
    if len(free) >= MANY_ASSETS and not len(p.anchors):
        free &= ~((p.lower >= 0) & _unpromising(p))
    signs = jnp.where(free, 0, jnp.sign(weights - p.anchors))
    return Guess(weights, jnp.zeros_like(side), free, signs, side)


def _unpromising(p: Program) -> Array:
    """With much common risk, few assets are held. Guessing the others saves some two steps."""
    spread = p.size / p.curvature / len(p.gain)
    slopes = p.gradient(spread, jnp.zeros_like(p.row_lower))
    mean, square = jnp.stack([slopes, slopes**2]).mean(axis=1)
    common = slopes > 10 * p.curvature * spread
    return common & (slopes > mean - jnp.sqrt(square - mean**2) / 2)


def guess_near(program: Program, weights: Array, multipliers: Array) -> Guess:
    """Read the active set off a nearly optimal point: it is where a gradient step would land."""
    p, length = program, 1 / (1 + program.curvature)
    pushed = p.row_values(weights) + multipliers
    side = _sign(pushed >= p.row_upper, pushed <= p.row_lower, weights)
    side = jnp.where(p.equalities, 1, side)
    stepped = weights - length * p.gradient(weights, multipliers)
    # With tolls it lands on the median of the anchors and of the steps at each slope between them.
    starts = jnp.vstack([jnp.full_like(weights, -jnp.inf), p.anchors])
    slopes = jax.vmap(lambda x: p.toll_slope(multipliers, signs_beside(p, x)[0]))(starts)
    landings = jnp.vstack([p.anchors, stepped - length * slopes])
    median = jnp.sort(landings, axis=0)[len(p.anchors)] if len(p.anchors) else stepped
    landed = jnp.clip(median, p.lower, p.upper)
    free = ~at_kink(p, landed, side)
    signs = jnp.sign(landed - p.anchors)
    return Guess(jnp.where(free, weights, landed), multipliers * jnp.abs(side), free, signs, side)


def search(program: Program, guess: Guess, wanted: Array) -> tuple[Guess, Array]:
    """Correct ``guess`` until it is optimal or the steps run out; also says which happened."""
    State = tuple[Guess, Array, Array]

    def unfinished(state: State) -> Array:
        _, optimal, steps = state
        return wanted & ~optimal & (steps < MAX_STEPS)

    def step(state: State) -> State:
        return *_correct(program, _solve(program, state[0])), state[2] + 1

    start = guess, jnp.array(False), jnp.array(0)
    return while_loop(unfinished, step, start, (program, wanted))[:2]


def row_targets(program: Program, side: Array) -> Array:
    return jnp.where(side > 0, program.row_upper, jnp.where(side < 0, program.row_lower, 0))


def _solve(program: Program, guess: Guess) -> Guess:
    """The optimum if the guess is right. Stepping from the last point also refines it."""
    p = program
    gap = row_targets(p, guess.side) - p.row_values(guess.weights, guess.signs)
    # Rounding must not read as a disagreement between rows that repeat each other.
    gap = jnp.where(jnp.abs(gap) <= p.row_noise(guess.weights) / 8, 0, gap)
    force = -p.gradient(guess.weights, guess.multipliers) - p.toll_slope(
        guess.multipliers, guess.signs
    )
    rows = p.row_slopes(guess.signs)
    weights, multipliers = newton_step(p, rows, guess.free, guess.side != 0, force, gap)
    return guess._replace(
        weights=guess.weights + weights, multipliers=guess.multipliers + multipliers
    )


def _correct(program: Program, solved: Guess) -> tuple[Guess, Array]:
    """The next guess, and whether it is optimal."""
    p = program
    holds = p.equalities | (solved.side * solved.multipliers > 0)
    multipliers = jnp.where(holds, solved.multipliers, 0)
    noise, margin = p.gradient_noise(solved.weights, multipliers), p.row_noise(solved.weights)
    values = p.row_values(solved.weights)
    broken = _sign(values > p.row_upper + margin, values < p.row_lower - margin, values)
    kept = jnp.where(holds, solved.side, 0)
    side = jnp.where(solved.side == 0, broken, kept)

    # Each weight that passed a bound or an anchor, or is within rounding of it, is put on it.
    floor, ceiling = _stretch(p, solved.signs, kept)
    close = jnp.minimum(noise / p.curvature, margin / 2)
    stopped = jnp.where(solved.weights >= ceiling - close, ceiling, solved.weights)
    stopped = jnp.where(solved.weights <= floor + close, floor, stopped)
    weights = jnp.where(solved.free, stopped, solved.weights)

    # Assets are released on the evidence of the solved point, where the multipliers are exact.
    gradient = p.gradient(solved.weights, solved.multipliers)
    buy, sell = _pressures(p, weights, solved.multipliers, gradient, noise)
    free = jnp.where(solved.free, False, buy | sell) | ~at_kink(p, weights, side)
    leaving = jnp.where(free, _sign(buy, sell, weights), 0)
    signs = jnp.where(weights == p.anchors, leaving, jnp.sign(weights - p.anchors))

    # Multipliers that were sent far cancel each other, and their rounding would swamp the gradient.
    # The next solve restores any part of them that is needed.
    swamped = p.eps * jnp.abs(multipliers).sum() > noise.max()
    multipliers = jnp.where(swamped, p.eps**0.5 * multipliers, multipliers)

    # These are the optimality conditions, checked on the very numbers that are returned.
    tight = (multipliers == 0) | (jnp.abs(values - row_targets(p, side)) <= margin)
    rows_met = (broken == 0) & tight & (multipliers == solved.multipliers)
    at_rest = (weights == solved.weights) & ~buy & ~sell & jnp.isfinite(gradient + noise)
    return Guess(weights, multipliers, free, signs, side), rows_met.all() & at_rest.all()


def signs_beside(program: Program, weights: Array) -> tuple[Array, Array]:
    """The side of each anchor that is just above ``weights``, and the side just below."""
    one, anchors = jnp.ones((), weights.dtype), program.anchors
    return jnp.where(weights >= anchors, one, -one), jnp.where(weights > anchors, one, -one)


def at_kink(p: Program, weights: Array, side: Array) -> Array:
    on_anchor = ((weights == p.anchors) & _tolled(p, side)).any(axis=0)
    return (weights == p.lower) | (weights == p.upper) | on_anchor


def _pressures(
    p: Program, weights: Array, multipliers: Array, gradient: Array, noise: Array
) -> tuple[Array, Array]:
    """The assets that it would pay to buy, and to sell, where the bounds allow it."""
    paid = jnp.maximum(multipliers, 0)
    above, below = (p.toll_slope(paid, signs) for signs in signs_beside(p, weights))
    buy = (weights < p.upper) & (gradient + above < -noise)
    sell = (weights > p.lower) & (gradient + below > noise)
    return buy, sell


def _stretch(p: Program, signs: Array, side: Array) -> tuple[Array, Array]:
    """How far each weight can fall and rise before it meets a bound or a toll's anchor."""
    anchors, tolled = jnp.clip(p.anchors, p.lower, p.upper), _tolled(p, side)
    floor = anchors.max(axis=0, where=tolled & (signs > 0), initial=-jnp.inf)
    ceiling = anchors.min(axis=0, where=tolled & (signs < 0), initial=jnp.inf)
    return jnp.maximum(floor, p.lower), jnp.minimum(ceiling, p.upper)


def _tolled(p: Program, side: Array) -> Array:
    return (p.tolls > 0) | (dot(jnp.abs(side), p.sums) > 0)[:, None]


def _sign(positive: Array, negative: Array, like: Array) -> Array:
    return positive.astype(like.dtype) - negative.astype(like.dtype)
