"""A primal-dual interior-point method, which cannot cycle.

It brings the dual method close enough to finish, or finds a proof of infeasibility. With a
barrier of fixed strength, it finds the smoothed solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import choose
from hmvp_jax.backend.compat import while_loop
from hmvp_jax.portfolio.qp.barrier.boxed import Boxed, inward
from hmvp_jax.portfolio.qp.feasibility import proves_infeasible
from hmvp_jax.portfolio.qp.program import Program


class Iterate(NamedTuple):
    variables: Array
    multipliers: Array
    distances: Array  # (2, variables): to the lower and the upper ends of the box.
    prices: Array  # (2, variables): the multipliers of those ends.
    last_length: Array
    infeasible: Array


def start(boxed: Boxed) -> Iterate:
    p, barred = boxed.program, boxed.barred
    variables = jnp.clip(0, *boxed.box)
    distances = jnp.where(barred, jnp.maximum(boxed.clearances(variables), p.size), 1)
    prices = jnp.where(barred, p.size**2 / distances, 0)
    multipliers = jnp.zeros_like(p.row_lower)
    return Iterate(
        variables, multipliers, distances, prices, jnp.zeros_like(p.size), jnp.array(False)
    )


def advance(
    boxed: Boxed, iterate: Iterate, steps: Array, done: Callable[[Iterate], Array] | None = None
) -> Iterate:
    def unfinished(state: tuple[Iterate, Array]) -> Array:
        wanted = (state[1] < steps) & ~state[0].infeasible
        return wanted if done is None else wanted & ~done(state[0])

    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        return _step(boxed, state[0]), state[1] + 1

    return while_loop(unfinished, step, (iterate, jnp.array(0)), (boxed, steps))[0]


def least_gap(p: Program) -> Array:
    """Where the method stops lowering each distance times its price."""
    if p.barrier is None:
        return p.eps**1.25 * p.size**2
    return jnp.maximum(p.barrier, p.eps**0.75 * p.size**2 / len(p.gain))


def _step(boxed: Boxed, now: Iterate) -> Iterate:
    """Newton's step toward the point where every distance times its price equals ``target``."""
    p, barred = boxed.program, boxed.barred
    gap = (now.distances * now.prices).sum() / jnp.maximum(barred.sum(), 1).astype(p.size.dtype)
    centring = jnp.clip((1 - now.last_length) ** 2, 0.03, 0.5)
    target = jnp.maximum(centring * gap, least_gap(p))
    drift = jnp.where(barred, boxed.clearances(now.variables) - now.distances, 0)

    repulsion = inward(jnp.where(barred, (target - now.prices * drift) / now.distances, 0))
    pull = repulsion.sum(axis=0) - boxed.slopes(now.variables, now.multipliers)
    stiffness = (now.prices / now.distances).sum(axis=0)
    # The impact's slope over the trade, since with its curvature the trade would swing about zero.
    impact = 2 * p.impact_curvature(boxed.weights(now.variables))
    gaps = boxed.row_gaps(now.variables) + boxed.relaxation(now.multipliers)
    moves, multipliers = boxed.respond(now.multipliers, stiffness, impact, pull, gaps)

    distances = jnp.where(barred, inward(moves) + drift, 0)
    prices = jnp.where(barred, (target - now.prices * distances) / now.distances - now.prices, 0)
    shrinking = jnp.where(barred, jnp.maximum(-distances / now.distances, -prices / now.prices), 0)
    length = 1 / jnp.maximum(shrinking.max() / 0.99, 1)
    steps = moves, multipliers, distances, prices
    moved = [x + length * dx for x, dx in zip(now[:4], steps, strict=True)]
    # The multipliers of an infeasible problem grow along a proof. One row alone gives the sharpest.
    directions = jnp.stack([multipliers, moved[1], _largest_alone(moved[1])])
    infeasible = jax.vmap(proves_infeasible, (None, 0))(p, directions).any()
    sound = (length > 0) & jnp.isfinite(multipliers).all()
    following = Iterate._make([*moved, length, infeasible])
    return choose(sound, following, now)


def _largest_alone(multipliers: Array) -> Array:
    return jnp.where(jnp.abs(multipliers) == jnp.abs(multipliers).max(), multipliers, 0)
