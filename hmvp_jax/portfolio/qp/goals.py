"""A limit on volatility, or the best Sharpe ratio: each is met at one risk tolerance t = 1/γ.

While the same limits bind, the variance is a + b t² and the excess return is c + b t. So
variance - σ² is linear in t², and t · excess - variance is linear in t. The secant method finds
the root of either exactly, once two of its points lie on the right stretch of the frontier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot, worth_keeping
from hmvp_jax.backend.compat import while_loop
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.qp.program import Program
from hmvp_jax.portfolio.qp.standard_form import standard_form
from hmvp_jax.portfolio.qp.uniqueness import Found, Solver
from hmvp_jax.portfolio.solution import Status, first_of

MAX_STEPS = 80
STRIDE = 16  # The most that t grows or shrinks by in a step, so that the last guess still helps.


class Aim(NamedTuple):
    tolerance: Array
    binds: Array  # False if even the highest return is within the limit on volatility.


class _Trial(NamedTuple):
    number: Array
    found: Found
    aim: Aim
    miss: Array
    following: Array
    bracket: Array
    done: Array


def find_goal(solver: Solver, p: Program, mandate: Mandate) -> tuple[Found, Aim]:
    """The solution at the goal's tolerance. It has no derivative."""

    def solve(tolerance: Array, guess: Any) -> Found:
        return solver.search(program_at(p, mandate, tolerance), guess)

    guess, start = solver.method.first_guess(p), first_tolerance(p, mandate)
    return worth_keeping(take_aim(p, mandate, solve, guess, start))


def at_goal(solver: Solver, plain: Program, mandate: Mandate, found: Found, aim: Aim) -> Program:
    """The program at the goal's tolerance, which moves with the inputs so that the goal holds."""
    optimum_of = solver.near(
        program_at(*jax.lax.stop_gradient((plain, mandate)), aim.tolerance), found
    )

    def condition(tolerance: Array) -> Array:
        off, _ = _miss(
            plain, mandate, optimum_of(program_at(plain, mandate, tolerance)).weights, tolerance
        )
        return jnp.where(aim.binds, off, tolerance - aim.tolerance)

    def divide(linear: Callable[[Array], Array], rhs: Array) -> Array:
        slope = linear(jnp.ones_like(rhs))
        return rhs / jnp.where(slope == 0, jnp.inf, slope)  # At a corner, t moves no weight.

    tolerance = jax.lax.custom_root(condition, aim.tolerance, lambda _, t: t, divide)
    return program_at(plain, mandate, tolerance)


def program_at(p: Program, mandate: Mandate, tolerance: Array) -> Program:
    return standard_form(p.covariance, mandate.replace(risk_aversion=1 / tolerance))


def _miss(p: Program, mandate: Mandate, weights: Array, tolerance: Array) -> tuple[Array, Array]:
    """Negative while the tolerance is too low for the goal; and the variance, to judge that by."""
    variance = p.variance(weights)
    if mandate.push is not None:
        variance += dot(mandate.push, weights - p.centre)
    if mandate.max_volatility is not None:
        return variance - mandate.max_volatility**2, variance
    # Against a benchmark, a bet has the same ratio at any size. The tilt chooses the largest.
    tilt = 1 + p.eps ** (2 / 3)
    return tolerance * excess_return(p, mandate, weights) - tilt * variance, variance


def excess_return(p: Program, mandate: Mandate, weights: Array) -> Array:
    """After costs, over the benchmark if there is one, and over the risk-free rate on the rest."""
    excess = dot(mandate.known_returns, weights - p.centre) - mandate.costs(weights)
    if mandate.risk_free is None:
        return excess
    return excess - mandate.risk_free * (mandate.budget - p.centre.sum())


def first_tolerance(p: Program, mandate: Mandate) -> Array:
    """Where return and risk weigh about the same."""
    assert mandate.expected_returns is not None
    pull = jnp.abs(mandate.expected_returns).max(where=p.held, initial=0)
    return p.size * p.typical_variance / jnp.where(pull > 0, pull, 1)


def take_aim(
    p: Program, mandate: Mandate, solve: Callable[[Array, Any], Found], guess: Any, start: Array
) -> tuple[Found, Aim]:
    """Find the goal's tolerance from ``start``, where ``solve`` takes a tolerance and a guess."""
    first, limited = first_tolerance(p, mandate), mandate.max_volatility is not None
    power = 2 if limited else 1

    def unfinished(now: _Trial) -> Array:
        return ~now.done & (now.number < MAX_STEPS)

    def step(last: _Trial) -> _Trial:
        t = last.following
        found = solve(t, last.found.guess)
        off, variance = _miss(p, mandate, found.guess.weights, t)
        low, high = bracket = jnp.where(jnp.stack([off < 0, off >= 0]), t, last.bracket)
        met = (jnp.abs(off) <= p.tolerance * variance) | (high - low <= 4 * p.eps * t)
        # Beyond these, either risk or return is lost in the rounding of the other.
        beyond = jnp.where(off < 0, t / first, first / t) > p.eps**-0.5
        if limited:
            beyond &= jnp.abs(off - last.miss) <= p.eps**0.5 * (variance + jnp.abs(off))
        slack = beyond & ~met & (off < 0) & limited
        status = first_of(
            (found.status != Status.OK, found.status), (beyond & ~met & ~slack, Status.INFEASIBLE)
        )

        run = (last.aim.tolerance / t) ** power - 1
        secant = t * (1 - off * run / (last.miss - off)) ** (1 / power)
        stalled = (jnp.abs(off) > jnp.abs(last.miss) / 2) & (low > 0) & (high < jnp.inf)
        halved = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), 0)
        following = jnp.where((low < secant) & (secant < high) & ~stalled, secant, halved)
        following = jnp.clip(following, t / STRIDE, t * STRIDE)
        done = met | beyond | (status != Status.OK)
        found = found._replace(status=status)
        return _Trial(last.number + 1, found, Aim(t, ~slack), off, following, bracket, done)

    no, bracket = jnp.array(False), jnp.array([0, jnp.inf], first.dtype)
    unsolved = Found(guess, jnp.int32(Status.NOT_CONVERGED), no)
    untried = _Trial(jnp.array(0), unsolved, Aim(start, no), jnp.nan * start, start, bracket, no)
    last = while_loop(unfinished, step, untried, (p, mandate))
    status = jnp.where(last.done, last.found.status, jnp.int32(Status.NOT_CONVERGED))
    return last.found._replace(status=status), last.aim
