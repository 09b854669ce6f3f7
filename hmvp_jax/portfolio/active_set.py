"""The primal-dual active-set method: guess what binds, solve exactly, and correct the guess.

It usually ends in about ten solves, on the exact active set. It can also cycle, so it is given
a fixed number of steps, and only ``is_optimal`` decides whether it succeeded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import dot
from hmvp_jax.compat import while_loop
from hmvp_jax.portfolio.newton import newton_step
from hmvp_jax.portfolio.program import Program

MAX_STEPS = 30


class Guess(NamedTuple):
    """A point, and the constraints taken to bind there."""

    weights: Array
    multipliers: Array
    free: Array  # Assets off their bounds and their anchor.
    trade: Array  # For a free asset: +1 above its anchor, -1 below, 0 if not yet known.
    side: Array  # For a row: +1 at its upper limit, -1 at its lower limit, 0 if slack.


def first_guess(program: Program) -> Guess:
    """Nothing binds but the equalities."""
    p = program
    weights = jnp.clip(jnp.zeros_like(p.lower), p.lower, p.upper)
    side = (p.row_lower == p.row_upper).astype(weights.dtype)
    return Guess(weights, jnp.zeros_like(side), p.lower < p.upper, jnp.zeros_like(weights), side)


def guess_near(program: Program, weights: Array, multipliers: Array) -> Guess:
    """Read the active set off a nearly optimal point: it is where a gradient step would land."""
    p = program
    stepped = weights - p.gradient(weights, multipliers) / p.curvature
    reach = p.toll / p.curvature
    landed = p.anchor + jnp.sign(stepped - p.anchor) * jnp.maximum(
        jnp.abs(stepped - p.anchor) - reach, 0
    )
    landed = jnp.clip(landed, p.lower, p.upper)
    free = ~at_kink(p, landed)
    pushed = dot(p.rows, weights) + multipliers
    side = _sign(pushed >= p.row_upper, pushed <= p.row_lower, weights)
    side = jnp.where(p.row_lower == p.row_upper, 1, side)
    trade = jnp.sign(landed - p.anchor)
    return Guess(jnp.where(free, weights, landed), multipliers * jnp.abs(side), free, trade, side)


def search(program: Program, guess: Guess, wanted: Array) -> tuple[Guess, Array]:
    """Correct ``guess`` until it is optimal or the steps run out; also says which happened."""
    State = tuple[Guess, Array, Array, Array]

    def unfinished(state: State) -> Array:
        _, _, optimal, steps = state
        return wanted & ~optimal & (steps < MAX_STEPS)

    def step(state: State) -> State:
        guess, gradient, _, steps = state
        return *_correct(program, _solve(program, guess, gradient)), steps + 1

    gradient = program.gradient(guess.weights, guess.multipliers)
    start = guess, gradient, jnp.array(False), jnp.array(0)
    guess, _, optimal, _ = while_loop(unfinished, step, start, (program, wanted))
    return guess, optimal


def row_targets(program: Program, side: Array) -> Array:
    return jnp.where(side > 0, program.row_upper, jnp.where(side < 0, program.row_lower, 0))


def _solve(program: Program, guess: Guess, gradient: Array) -> Guess:
    """The optimum if the guess is right. Stepping from the last point also refines it."""
    p = program
    gap = row_targets(p, guess.side) - dot(p.rows, guess.weights)
    # Rounding must not read as a disagreement between rows that repeat each other.
    gap = jnp.where(jnp.abs(gap) <= p.row_noise(guess.weights) / 8, 0, gap)
    force = -gradient - p.toll * guess.trade
    weights, multipliers = newton_step(p, guess.free, guess.side != 0, force, gap)
    return guess._replace(
        weights=guess.weights + weights, multipliers=guess.multipliers + multipliers
    )


def _correct(program: Program, solved: Guess) -> tuple[Guess, Array, Array]:
    """The next guess, the gradient there, and whether it is optimal."""
    p = program
    equality = p.row_lower == p.row_upper
    holds = equality | (solved.side * solved.multipliers > 0)
    multipliers = jnp.where(holds, solved.multipliers, 0)
    noise = p.gradient_noise(solved.weights, multipliers)
    weights = _stop_at_kinks(p, solved, noise)
    gradient = p.gradient(weights, multipliers)

    # Assets are released on the evidence of the solved point, where the multipliers are exact.
    buy, sell = _pressures(p, weights, p.gradient(solved.weights, solved.multipliers), noise)
    free = jnp.where(solved.free, ~at_kink(p, weights), buy | sell)
    trade = jnp.where(weights == p.anchor, _sign(buy, sell, weights), jnp.sign(weights - p.anchor))
    values, margin = dot(p.rows, solved.weights), p.row_noise(weights)
    broken = _sign(values > p.row_upper + margin, values < p.row_lower - margin, weights)
    side = jnp.where(solved.side == 0, broken, jnp.where(holds, solved.side, 0))

    guess = Guess(weights, multipliers, free, trade, side)
    return guess, gradient, is_optimal(p, guess, gradient, noise)


def is_optimal(program: Program, guess: Guess, gradient: Array, noise: Array) -> Array:
    """The optimality conditions, for weights within bounds and multipliers of the right sign."""
    p = program
    values, margin = dot(p.rows, guess.weights), p.row_noise(guess.weights)
    feasible = (values <= p.row_upper + margin) & (values >= p.row_lower - margin)
    tight = (guess.multipliers == 0) | (jnp.abs(values - row_targets(p, guess.side)) <= margin)
    buy, sell = _pressures(p, guess.weights, gradient, noise)
    return (feasible & tight).all() & ~(buy | sell).any() & jnp.isfinite(gradient + noise).all()


def toll_slopes(program: Program, weights: Array) -> tuple[Array, Array]:
    """The slopes of the trading cost just above and just below ``weights``."""
    toll, anchor = program.toll, program.anchor
    return jnp.where(weights >= anchor, toll, -toll), jnp.where(weights > anchor, toll, -toll)


def _pressures(p: Program, weights: Array, gradient: Array, noise: Array) -> tuple[Array, Array]:
    """The assets that it would pay to buy, and to sell, where the bounds allow it."""
    above, below = toll_slopes(p, weights)
    buy = (weights < p.upper) & (gradient + above < -noise)
    sell = (weights > p.lower) & (gradient + below > noise)
    return buy, sell


def _stop_at_kinks(p: Program, solved: Guess, noise: Array) -> Array:
    """Put each weight that passed a bound or its anchor, or is within rounding of it, on it."""
    anchor = jnp.clip(p.anchor, p.lower, p.upper)
    floor = jnp.where((p.toll > 0) & (solved.trade > 0), anchor, p.lower)
    ceiling = jnp.where((p.toll > 0) & (solved.trade < 0), anchor, p.upper)
    weights = solved.weights
    close = jnp.minimum(noise / p.curvature, p.row_noise(weights) / 2)
    stopped = jnp.where(weights >= ceiling - close, ceiling, weights)
    return jnp.where(solved.free, jnp.where(weights <= floor + close, floor, stopped), weights)


def at_kink(p: Program, weights: Array) -> Array:
    return (weights == p.lower) | (weights == p.upper) | ((weights == p.anchor) & (p.toll > 0))


def _sign(positive: Array, negative: Array, like: Array) -> Array:
    return positive.astype(like.dtype) - negative.astype(like.dtype)
