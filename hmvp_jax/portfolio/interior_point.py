"""The safeguard: a primal-dual interior-point method, which cannot cycle.

It brings the active-set method close enough to finish, or finds a proof of infeasibility.
Each weight is split into a part below its anchor and a part above, and each row gets a variable
for its value. All are then variables in a box, and eliminating them leaves ``newton_step``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import dot
from hmvp_jax.compat import while_loop
from hmvp_jax.portfolio.newton import newton_step
from hmvp_jax.portfolio.program import Program, proves_infeasible


class Iterate(NamedTuple):
    variables: Array  # The parts below, the parts above, then the rows' values.
    multipliers: Array
    distances: Array  # (2, variables): to the lower and the upper ends of the box.
    prices: Array  # (2, variables): the multipliers of those ends.
    last_length: Array
    infeasible: Array


def weights_of(program: Program, iterate: Iterate) -> Array:
    return _split(program, iterate.variables)[0].sum(axis=0)


def start(program: Program) -> Iterate:
    box, walls = _box(program)
    variables = jnp.clip(jnp.zeros_like(box[0]), box[0], box[1])
    size, force = _units(program)
    distances = jnp.where(walls, jnp.maximum(_inward(variables - box), size), 1)
    prices = jnp.where(walls, size * force / distances, 0)
    multipliers = jnp.zeros_like(program.row_lower)
    return Iterate(
        variables, multipliers, distances, prices, jnp.zeros_like(size), jnp.array(False)
    )


def advance(program: Program, iterate: Iterate, steps: Array) -> Iterate:
    def unfinished(state: tuple[Iterate, Array]) -> Array:
        return (state[1] < steps) & ~state[0].infeasible

    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        return _step(program, state[0]), state[1] + 1

    return while_loop(unfinished, step, (iterate, jnp.array(0)), (program, steps))[0]


def _step(p: Program, now: Iterate) -> Iterate:
    """Newton's step toward the point where every distance times its price equals ``target``."""
    box, walls = _box(p)
    size, force = _units(p)
    gap = (now.distances * now.prices).sum() / jnp.maximum(walls.sum(), 1)
    centring = jnp.clip((1 - now.last_length) ** 2, 0.03, 0.5)
    target = jnp.maximum(centring * gap, p.eps**1.25 * size * force)
    drift = jnp.where(walls, _inward(now.variables - box) - now.distances, 0)

    weights = weights_of(p, now)
    gradient = p.gradient(weights, now.multipliers)
    slopes = jnp.concatenate([gradient - p.toll, gradient + p.toll, -now.multipliers])
    pull = (
        _inward(jnp.where(walls, (target - now.prices * drift) / now.distances, 0)).sum(0) - slopes
    )
    stiffness = jnp.maximum((now.prices / now.distances).sum(axis=0), p.eps**2)
    give = jnp.where(box[0] < box[1], 1 / stiffness, 0)
    moves, multipliers = _direction(p, now, give, pull)

    distances = jnp.where(walls, _inward(jnp.stack([moves, moves])) + drift, 0)
    prices = jnp.where(walls, (target - now.prices * distances) / now.distances - now.prices, 0)
    shrinking = jnp.where(walls, jnp.maximum(-distances / now.distances, -prices / now.prices), 0)
    length = 1 / jnp.maximum(shrinking.max() / 0.99, 1)
    steps = moves, multipliers, distances, prices
    moved = [x + length * dx for x, dx in zip(now[:4], steps, strict=True)]
    infeasible = proves_infeasible(p, multipliers) | proves_infeasible(p, moved[1])
    sound = jnp.stack([jnp.isfinite(x).all() for x in moved]).all()
    following = Iterate._make([*moved, length, infeasible])
    return jax.tree.map(lambda new, old: jnp.where(sound, new, old), following, now)


def _direction(p: Program, now: Iterate, give: Array, pull: Array) -> tuple[Array, Array]:
    """Solve ``move = give * (pull - change in slope)`` for all the variables together."""
    (part_give, row_give), (part_pull, row_pull) = _split(p, give), _split(p, pull)
    total = part_give.sum(axis=0)
    free = total > 0
    total = jnp.where(free, total, 1)
    shares = part_give / total
    row_gap = _split(p, now.variables)[1] - dot(p.rows, weights_of(p, now))
    force, gap = (shares * part_pull).sum(axis=0), row_gap + row_give * row_pull
    every_row = jnp.ones(len(p.rows), bool)
    weights, multipliers = newton_step(p, free, every_row, force, gap, 1 / total, row_give)
    parts = shares * weights + part_give * shares[::-1] * (part_pull - part_pull[::-1])
    values = jnp.where(row_give > 0, dot(p.rows, weights) - row_gap, 0)
    return jnp.append(parts, values), multipliers


def _box(p: Program) -> tuple[Array, Array]:
    """The (2, variables) ends of the box, and which of them are walls to keep clear of."""
    # Without a toll there is nothing to split, so the part above stays at zero.
    split = jnp.where(p.toll > 0, jnp.clip(p.anchor, p.lower, p.upper), p.upper)
    above = jnp.where(p.toll > 0, p.upper - split, 0)
    lower = jnp.concatenate([p.lower, jnp.zeros_like(above), p.row_lower])
    upper = jnp.concatenate([split, above, p.row_upper])
    box = jnp.stack([lower, upper])
    return box, jnp.isfinite(box) & (lower < upper)


def _units(p: Program) -> tuple[Array, Array]:
    """A typical weight and a typical gradient, to start from and to measure progress by."""
    return p.size, jnp.maximum(p.size, (jnp.abs(p.gain) + p.toll).max())


def _split(p: Program, values: Array) -> tuple[Array, Array]:
    parts, rows = jnp.split(values, [2 * len(p.lower)])
    return parts.reshape(2, -1), rows


def _inward(values: Array) -> Array:
    """Sign a (2, variables) array so that positive points into the box from either end."""
    return jnp.stack([values[0], -values[1]])
