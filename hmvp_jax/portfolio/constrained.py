"""Solve a constrained problem exactly, and differentiate its optimality conditions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import dot, worth_keeping
from hmvp_jax.compat import while_loop
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.covariance.inverse import invert
from hmvp_jax.portfolio import active_set, interior_point
from hmvp_jax.portfolio.active_set import Guess
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.newton import newton_step
from hmvp_jax.portfolio.program import Program, plainly_infeasible, standard_form, well_posed
from hmvp_jax.portfolio.result import (
    ShadowPrices,
    Solution,
    Status,
    covariance_status,
    first_of,
)

MAX_ROUNDS = 6
INTERIOR_STEPS_PER_ROUND = 20


class _Round(NamedTuple):
    number: Array
    iterate: interior_point.Iterate
    guess: Guess
    optimal: Array


def solve_constrained(covariance: Covariance, mandate: Mandate) -> Solution:
    program = standard_form(covariance, mandate)
    constant = jax.lax.stop_gradient(program)
    inverse = invert(constant.covariance)
    status = first_of(
        (~inverse.exists, Status.NOT_POSITIVE_DEFINITE),
        (~well_posed(constant), Status.INVALID_INPUT),
        (plainly_infeasible(constant), Status.INFEASIBLE),
    )
    guess, status = worth_keeping(_search(constant, status))
    weights, multipliers, at_lower, at_upper = _differentiable(program, guess)

    variance = dot(weights, covariance.multiply(weights))
    conditioning = covariance_status(inverse, weights, variance)
    gradient = program.gradient(weights, multipliers)
    above, below = active_set.toll_slopes(program, guess.weights)
    unit = program.objective_unit
    rows = -multipliers * unit / program.row_norms
    prices = ShadowPrices(
        budget=rows[0],
        lower=None if mandate.lower is None else jnp.where(at_lower, gradient + above, 0) * unit,
        upper=None if mandate.upper is None else jnp.where(at_upper, gradient + below, 0) * unit,
        linear=None if mandate.rows is None else rows[1 : 1 + len(mandate.rows)],
        target_return=None if mandate.target_return is None else rows[-1],
    )
    returns = mandate.expected_returns
    return Solution(
        weights,
        variance,
        jnp.where(status == Status.OK, conditioning, status),
        prices,
        None if returns is None else dot(jnp.where(program.held, returns, 0), weights),
    )


def _search(program: Program, status: Array) -> tuple[Guess, Array]:
    """Rounds of active-set steps. From the second on, interior-point steps give the start."""

    def unfinished(now: _Round) -> Array:
        settled = now.optimal | now.iterate.infeasible | (status != Status.OK)
        return ~settled & (now.number < MAX_ROUNDS)

    def one_round(now: _Round) -> _Round:
        # Under vmap a finished portfolio still runs its rounds, so it is given no steps.
        wanted = unfinished(now)
        steps = jnp.where(wanted & (now.number > 0), INTERIOR_STEPS_PER_ROUND, 0)
        iterate = interior_point.advance(program, now.iterate, steps)
        weights = interior_point.weights_of(program, iterate)
        near = active_set.guess_near(program, weights, iterate.multipliers)
        guess = jax.tree.map(lambda a, b: jnp.where(now.number > 0, a, b), near, now.guess)
        searched = active_set.search(program, guess, wanted & ~iterate.infeasible)
        return _Round(now.number + 1, iterate, *searched)

    first = active_set.first_guess(program)
    start = _Round(jnp.array(0), interior_point.start(program), first, jnp.array(False))
    last = while_loop(unfinished, one_round, start, program)
    status = first_of(
        (status != Status.OK, status),
        (last.iterate.infeasible, Status.INFEASIBLE),
        (~last.optimal, Status.NOT_CONVERGED),
    )
    # A failure's last guess may not be finite, and would leak into a masked gradient.
    return jax.tree.map(lambda x: jnp.where(last.optimal, x, jnp.zeros_like(x)), last.guess), status


def _differentiable(program: Program, guess: Guess) -> tuple[Array, Array, Array, Array]:
    """The solution as a function of the program, and the bounds that hold it.

    With the active set fixed, the optimality conditions F(z, θ) = 0 are linear in z = (w, y),
    and ∂F/∂z is the symmetric matrix of ``newton_step``. So dz = -(∂F/∂z)⁻¹ (∂F/∂θ) dθ costs one
    more solve. A weight on a bound counts as held by it, even if the bound's price is zero.
    """
    p, constant = program, jax.lax.stop_gradient(program)
    above, _ = active_set.toll_slopes(constant, guess.weights)
    pushed_down = constant.gradient(guess.weights, guess.multipliers) + above >= 0
    on_lower, on_upper = guess.weights == p.lower, guess.weights == p.upper
    at_lower = on_lower & (pushed_down | ~on_upper)
    at_upper = on_upper & ~at_lower
    free, active = ~active_set.at_kink(constant, guess.weights), guess.side != 0
    kinks = jnp.where(at_lower, p.lower, jnp.where(at_upper, p.upper, p.anchor))
    trade = jnp.sign(guess.weights - constant.anchor)

    def conditions(point: Array) -> Array:
        weights, multipliers = jnp.split(point, [len(free)])
        weights, multipliers = jnp.where(free, weights, kinks), jnp.where(active, multipliers, 0)
        stationarity = p.gradient(weights, multipliers) + p.toll * trade
        shortfall = dot(p.rows, weights) - active_set.row_targets(p, guess.side)
        return jnp.append(jnp.where(free, stationarity, 0), jnp.where(active, shortfall, 0))

    def invert(_: Any, rhs: Array) -> Array:
        force, gap = jnp.split(rhs, [len(free)])
        return jnp.append(*newton_step(constant, free, active, force, gap))

    solve_tangent = partial(jax.lax.custom_linear_solve, solve=invert, symmetric=True)
    found = jnp.append(guess.weights, guess.multipliers)
    point = jax.lax.custom_root(conditions, found, lambda _, z: z, solve_tangent)
    weights, multipliers = jnp.split(point, [len(free)])
    return jnp.where(free, weights, kinks), multipliers, at_lower & p.held, at_upper & p.held
