"""The solution of a program whose limits and kinks are replaced by a logarithmic barrier.

No weight rests on a bound, so every weight has a derivative that is not zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.portfolio.qp.barrier import interior_point
from hmvp_jax.portfolio.qp.barrier.boxed import Boxed, inward
from hmvp_jax.portfolio.qp.barrier.interior_point import Iterate, least_gap
from hmvp_jax.portfolio.qp.implicit import implicit_root
from hmvp_jax.portfolio.qp.optimality import noise_at, row_noise
from hmvp_jax.portfolio.qp.program import Optimum, Program
from hmvp_jax.portfolio.solution import Status, first_of

MAX_STEPS = 120


class Point(NamedTuple):
    variables: Array
    multipliers: Array
    prices: Array


class Centre(NamedTuple):
    weights: Array
    point: Point


def first_guess(program: Program) -> Centre:
    boxed = Boxed.of(program)
    return _centre(boxed, interior_point.start(boxed))


def find(program: Program, _: Centre, wanted: Array) -> tuple[Centre, Array]:
    """Always from the start, since a point close to its bounds is a poor one to begin at."""
    boxed, steps = Boxed.of(program), jnp.where(wanted, MAX_STEPS, 0)

    def done(iterate: Iterate) -> Array:
        return _is_centred(boxed, iterate)

    last = interior_point.advance(boxed, interior_point.start(boxed), steps, done)
    status = first_of((last.infeasible, Status.INFEASIBLE), (~done(last), Status.NOT_CONVERGED))
    return _centre(boxed, last), status


def near(constant: Program, centre: Centre, _: Array) -> Callable[[Program], Optimum]:
    """The optimum as a function of the program: where the Lagrangian's gradient is zero."""
    boxed = Boxed.of(constant)
    found = centre.point._replace(prices=jnp.where(centre.point.prices > 0, centre.point.prices, 1))
    stiffness = jnp.where(boxed.barred, found.prices**2 / least_gap(constant), 0)

    total, impact = stiffness.sum(axis=0), constant.impact_curvature(centre.weights)

    def step(rhs: Point) -> Point:
        pull = rhs.variables - inward(stiffness * rhs.prices).sum(axis=0)
        moves, multipliers = boxed.respond(found.multipliers, total, impact, pull, rhs.multipliers)
        return Point(moves, multipliers, -stiffness * (rhs.prices + inward(moves)))

    def optimum(p: Program) -> Optimum:
        point = implicit_root(jax.grad(lambda z: _lagrangian(p, z)), found, step, jnp.array(True))
        weights = boxed.weights(_within(Boxed.of(p), point.variables))

        def value(lower: Array, upper: Array) -> Array:
            return _lagrangian(p._replace(lower=lower, upper=upper), point)

        return Optimum(weights, point.multipliers, *jax.grad(value, (0, 1))(p.lower, p.upper))

    return optimum


def _lagrangian(p: Program, point: Point) -> Array:
    """Up to a constant. A price stands for barrier / distance, as a tiny distance has no digits."""
    boxed = Boxed.of(p)
    variables, prices = _within(boxed, point.variables), jnp.where(boxed.barred, point.prices, 1)
    weights, parts = boxed.weights(variables), boxed.split(variables)[0]
    smooth = p.variance(weights) / p.scale / 2 + dot(p.ridge * weights / 2 - p.gain, weights)
    l1_terms = (p.l1_weights[:, None] * boxed.signs * parts[None]).sum()
    smooth += jnp.sum(p.impact_cost(weights))
    logs = (least_gap(p) * jnp.log(prices) - prices * boxed.clearances(variables)).sum()
    springs = (boxed.relaxation(point.multipliers) ** 2).sum() / boxed.elasticity / 2
    return smooth + l1_terms + logs - springs - dot(point.multipliers, boxed.row_gaps(variables))


def _within(boxed: Boxed, variables: Array) -> Array:
    return jnp.where(boxed.movable, variables, boxed.box[0])


def _centre(boxed: Boxed, iterate: Iterate) -> Centre:
    variables = jnp.clip(iterate.variables, *boxed.box)
    return Centre(boxed.weights(variables), Point(variables, iterate.multipliers, iterate.prices))


def _is_centred(boxed: Boxed, now: Iterate) -> Array:
    p, weights = boxed.program, boxed.weights(now.variables)
    margin = row_noise(p, jnp.abs(boxed.split(now.variables)[0]).sum(axis=0))
    noise = jnp.tile(noise_at(p, weights, now.multipliers).gradient, boxed.signs.shape[1])
    noise = jnp.append(noise, jnp.full_like(now.multipliers, noise.max()))
    force = boxed.slopes(now.variables, now.multipliers) - inward(now.prices).sum(axis=0)
    balanced = jnp.abs(force) <= noise + p.tolerance * now.prices.sum(axis=0)
    wanted = least_gap(p) / now.prices
    off = jnp.abs(boxed.clearances(now.variables) - wanted) + jnp.abs(now.distances - wanted)
    clear = off <= margin + p.tolerance * wanted
    # A row may yield by no more than the barrier alone can push it.
    relaxation = boxed.relaxation(now.multipliers)
    closed = jnp.abs(boxed.row_gaps(now.variables) + relaxation) <= margin
    closed &= (jnp.abs(relaxation) <= margin) | (
        relaxation * now.multipliers <= boxed.barred.size * least_gap(p)
    )
    return balanced.all(where=boxed.movable) & clear.all(where=boxed.barred) & closed.all()
