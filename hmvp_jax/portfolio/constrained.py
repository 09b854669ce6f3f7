"""A constrained problem from start to end: check it, solve it, and price its limits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import dot, worth_keeping
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.covariance.inverse import definiteness
from hmvp_jax.portfolio import goals
from hmvp_jax.portfolio.feasibility import plainly_infeasible, well_posed
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.prices import shadow_prices
from hmvp_jax.portfolio.program import Program, standard_form
from hmvp_jax.portfolio.result import Solution, Status, covariance_status, first_of
from hmvp_jax.portfolio.search import EXACT, SMOOTHED, Found, search


def solve_constrained(covariance: Covariance, mandate: Mandate) -> Solution:
    method = EXACT if mandate.smoothing is None else SMOOTHED
    fixed = jax.lax.stop_gradient((covariance, mandate))
    plain = standard_form(*fixed)
    margin, definite, semidefinite = definiteness(fixed[0], plain.damping * plain.scale)
    doubtful = ~(margin >= plain.eps**0.5)
    status = first_of(
        (~semidefinite, Status.NOT_POSITIVE_DEFINITE),
        (~well_posed(plain) | ~fixed[1].in_range, Status.INVALID_INPUT),
        (plainly_infeasible(plain), Status.INFEASIBLE),
    )

    def program_at(tolerance: Array | None, covariance: Covariance, mandate: Mandate) -> Program:
        aimed = mandate if tolerance is None else mandate._replace(risk_aversion=1 / tolerance)
        return standard_form(covariance, aimed).damped_for(definite)

    def solve(tolerance: Array | None, guess: Any) -> Found:
        return search(method, program_at(tolerance, *fixed), guess, status == Status.OK, doubtful)

    if mandate.has_goal:
        found, aim = worth_keeping(
            goals.take_aim(plain, fixed[1], solve, method.first_guess(plain))
        )
    else:
        found, aim = worth_keeping(solve(None, method.first_guess(plain))), None
    # A failure's last guess may not be finite, and would leak into a masked gradient.
    solved = (status == Status.OK) & (found.status == Status.OK)
    guess = jax.tree.map(lambda x: jnp.where(solved, x, jnp.zeros_like(x)), found.guess)
    tolerance = None if aim is None else aim.tolerance
    optimum_of = method.near(program_at(tolerance, *fixed), guess, doubtful)

    def miss_at(tolerance: Array) -> Array:
        program = program_at(tolerance, covariance, mandate)
        return goals.miss(program, mandate, optimum_of(program).weights, tolerance)[0]

    program = program_at(aim and goals.tolerance_near(aim, miss_at), covariance, mandate)
    weights = (optimum := optimum_of(program)).weights
    variance = program.variance(weights)
    variance -= jax.lax.stop_gradient(jnp.minimum(variance, 0))  # Rounding, if there is no risk.
    conditioning = covariance_status(covariance, margin, weights - program.centre, variance)
    status = first_of(
        (status != Status.OK, status),
        (found.status == Status.INFEASIBLE, Status.INFEASIBLE),
        (~definite & ~(solved & found.steady), Status.NOT_POSITIVE_DEFINITE),
        (~solved, found.status),
        (~(doubtful & found.steady), conditioning),
    )
    returns = mandate.expected_returns
    return Solution(
        weights,
        variance,
        status,
        shadow_prices(program, mandate, optimum, aim),
        None if returns is None else dot(jnp.where(program.held, returns, 0), weights),
    )
