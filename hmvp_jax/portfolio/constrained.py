"""A constrained problem from start to end: check it, solve it, and price its limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot, worth_keeping
from hmvp_jax.backend.failures import frozen_unless
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.covariance.inverse import definiteness
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.qp.feasibility import plainly_infeasible, well_posed
from hmvp_jax.portfolio.qp.goals import at_goal, find_goal
from hmvp_jax.portfolio.qp.program import Program
from hmvp_jax.portfolio.qp.standard_form import standard_form
from hmvp_jax.portfolio.qp.uniqueness import Method, Solver
from hmvp_jax.portfolio.shadow_prices import shadow_prices
from hmvp_jax.portfolio.solution import Solution, Status, covariance_status, first_of


class Outcome(NamedTuple):
    """A solution, with what its solve learned about the problem."""

    solution: Solution
    program: Program
    multipliers: Array
    refusal: Array  # The status of the checks before the solve.
    definite: Array
    solved: Array  # The weights are optimal, though others may be as good.


def solve_constrained(covariance: Covariance, mandate: Mandate, method: Method) -> Outcome:
    fixed = jax.lax.stop_gradient(mandate)
    plain = standard_form(jax.lax.stop_gradient(covariance), fixed)
    shift = plain.damping * plain.scale
    margin, definite, semidefinite = worth_keeping(
        definiteness(plain.covariance, plain.variances, shift)
    )
    refusal = first_of(
        (~semidefinite, Status.NOT_POSITIVE_DEFINITE),
        (~well_posed(plain) | ~fixed.in_range, Status.INVALID_INPUT),
        (plainly_infeasible(plain), Status.INFEASIBLE),
    )
    solver = Solver(method, refusal == Status.OK, definite, ~(margin >= plain.eps**0.5))
    if mandate.has_goal:
        found, aim = find_goal(solver, plain, fixed)
    else:
        found, aim = solver.search(plain, method.first_guess(plain)), None

    # The search ran on constants. Derivatives come from here on, and only if it succeeded.
    solved = found.status == Status.OK
    program = plain
    if method.differentiable:
        covariance, mandate = frozen_unless(solved, (covariance, mandate))
        program = standard_form(covariance, mandate)
    if aim is not None:
        program = at_goal(solver, program, mandate, found, aim)
        plain = jax.lax.stop_gradient(program)
    optimum = solver.near(plain, found)(program)

    weights, variance = optimum.weights, program.variance(optimum.weights)
    variance -= jax.lax.stop_gradient(jnp.minimum(variance, 0))  # Rounding, if there is no risk.
    conditioning = covariance_status(plain.variances, margin, weights - program.centre, variance)
    status = first_of(
        (refusal != Status.OK, refusal),
        (found.status == Status.INFEASIBLE, Status.INFEASIBLE),
        (~definite & ~solved, Status.NOT_POSITIVE_DEFINITE),
        (~solved, found.status),
        (~(solver.doubtful & found.steady), conditioning),
    )
    returns = mandate.expected_returns
    solution = Solution(
        weights,
        variance,
        worth_keeping(status),
        shadow_prices(program, mandate, optimum, None if aim is None else aim.binds),
        None if returns is None else dot(jnp.where(program.held, returns, 0), weights),
    )
    return Outcome(solution, program, optimum.multipliers, refusal, definite, solved)
