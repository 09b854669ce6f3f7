"""The exact solution of a program: find what binds, and differentiate on a basis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import choose, dot, take, worth_keeping
from hmvp_jax.backend.compat import while_loop
from hmvp_jax.portfolio.qp import dual_newton, kkt
from hmvp_jax.portfolio.qp.barrier import interior_point
from hmvp_jax.portfolio.qp.barrier.boxed import Boxed
from hmvp_jax.portfolio.qp.basis import Basis, choose_basis, reduced_rows
from hmvp_jax.portfolio.qp.implicit import implicit_root
from hmvp_jax.portfolio.qp.program import Optimum, Program
from hmvp_jax.portfolio.qp.response import Guess, guess_near
from hmvp_jax.portfolio.solution import Status, first_of

# The dual method may take this many steps, and one more for each row. An ordinary mandate takes
# five to fifteen. One that is nearly a linear program takes about one for each row.
DUAL_STEPS = 30
MAX_ROUNDS = 6
INTERIOR_STEPS_PER_ROUND, POLISHING_STEPS = 20, 12


class _Round(NamedTuple):
    number: Array
    iterate: interior_point.Iterate
    guess: Guess
    optimal: Array


def find(program: Program, guess: Guess, wanted: Array) -> tuple[Guess, Array]:
    """The dual method. If it fails, rounds of interior-point steps, each polished by it.

    Both share one loop, so that the dual method is compiled once.
    """
    boxed = Boxed.of(program)

    def unfinished(now: _Round) -> Array:
        return wanted & ~now.optimal & ~now.iterate.infeasible & (now.number < MAX_ROUNDS)

    def one_round(now: _Round) -> _Round:
        # Under vmap a finished portfolio still runs its rounds, so it is given no steps.
        wanted, fallen_back = unfinished(now), now.number > 0
        steps = jnp.where(wanted & fallen_back, INTERIOR_STEPS_PER_ROUND, 0)
        iterate = interior_point.advance(boxed, now.iterate, steps)
        near = guess_near(program, boxed.weights(iterate.variables), iterate.multipliers)
        guess = choose(fallen_back, near, now.guess)
        # A nearly riskless asset can swamp the rows that it is in, so each round damps it more.
        share = program.eps ** (1 - now.number.astype(program.size.dtype) / MAX_ROUNDS / 2)
        steps = jnp.where(fallen_back, POLISHING_STEPS, DUAL_STEPS + program.n_rows)
        steps = jnp.where(wanted & ~iterate.infeasible, steps, 0)
        unsearched = now.number % 2 == 1  # Where rounding misleads one way, the other gets a turn.
        found = dual_newton.maximise(program.damped_below(share), guess, steps, unsearched)
        return _Round(now.number + 1, iterate, *found)

    start = _Round(jnp.array(0), interior_point.start(boxed), guess, jnp.array(False))
    last = while_loop(unfinished, one_round, start, (program, wanted))
    return last.guess, first_of(
        (last.iterate.infeasible, Status.INFEASIBLE), (~last.optimal, Status.NOT_CONVERGED)
    )


def attempt(program: Program, guess: Guess, wanted: Array) -> tuple[Guess, Array]:
    """``find`` with no fallback."""
    steps = jnp.where(wanted, DUAL_STEPS + program.n_rows, 0)
    found, optimal = dual_newton.maximise(program, guess, steps, jnp.array(False))
    return found, first_of((~optimal, Status.NOT_CONVERGED))


def as_found(constant: Program, guess: Guess, _: Array) -> Callable[[Program], Optimum]:
    """``near`` with no derivative."""
    weights, basis = guess.weights, choose_basis(constant, guess)
    holders, signs = _holders(constant, weights, basis)
    slope = constant.gradient(weights, basis.multipliers) + constant.l1_slope(
        basis.multipliers, signs
    )
    return lambda _: Optimum(weights, basis.multipliers, *jnp.where(holders[:2], slope, 0))


def near(constant: Program, guess: Guess, refine: Array) -> Callable[[Program], Optimum]:
    """The optimum as a function of the program, at ``constant``, where ``guess`` is optimal.

    On a fixed basis the optimality conditions are equations in the weights and the multipliers, and
    their Jacobian is the KKT matrix. So a derivative costs one more solve.
    """
    basis = worth_keeping(choose_basis(constant, guess))
    free, active = basis.free, basis.side != 0
    holders, signs = worth_keeping(_holders(constant, guess.weights, basis))

    def step(rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        # The rows take up the force on their pivots first, so that no large terms cancel.
        (force, gap), rows = rhs, reduced_rows(constant, basis)
        taken, stiffness = take(force, basis.pivots), constant.impact_curvature(guess.weights)
        force, gap = force - dot(taken, rows), dot(basis.mixes, gap)
        linear = constant.with_rows(rows)._replace(sums=constant.sums[:, :0])
        weights, rest = kkt.solve(linear, free, basis.counted, stiffness, signs[:0], force, gap)
        return weights, jnp.where(active, dot(taken + rest, basis.mixes), 0)

    def optimum(p: Program) -> Optimum:
        kinks = jnp.where(holders, jnp.vstack([p.lower, p.upper, p.breakpoints]), 0).sum(axis=0)

        def filled(point: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            weights, multipliers = jnp.where(free, point[0], kinks), jnp.where(active, point[1], 0)
            slope = p.gradient(weights, multipliers) + p.l1_slope(multipliers, signs)
            return weights, multipliers, slope

        def conditions(point: tuple[Array, Array]) -> tuple[Array, Array]:
            weights, _, slope = filled(point)
            shortfall = p.row_values(weights, signs) - p.row_targets(basis.side)
            return jnp.where(free, slope, 0), jnp.where(active, shortfall, 0)

        root = implicit_root(conditions, (guess.weights, basis.multipliers), step, refine)
        weights, multipliers, slope = filled(root)
        return Optimum(weights, multipliers, *jnp.where(holders[:2], slope, 0))

    return optimum


def _holders(p: Program, weights: Array, basis: Basis) -> tuple[Array, Array]:
    """Which one of its two bounds and its breakpoints holds each asset, and its side of the others.

    A weight on a bound counts as held by it, even if the bound's price is zero.
    """
    above, below = p.signs_beside(weights)
    gradient, y = p.gradient(weights, basis.multipliers), basis.multipliers
    on_lower, on_upper = ~basis.free & (weights == p.lower), ~basis.free & (weights == p.upper)
    at_lower = on_lower & (~on_upper | (gradient + p.l1_slope(y, above) >= 0))
    at_upper = on_upper & ~at_lower
    # Of breakpoints that coincide, those are passed whose L1 terms leave the slope negative.
    here = (~basis.free & ~on_lower & ~on_upper)[None] & (weights[None] == p.breakpoints)
    rises = jnp.where(here, 2 * p.all_l1_weights(y), 0).cumsum(axis=0)
    is_last = here.cumsum(axis=0) == here.sum(axis=0, keepdims=True)
    passed = ((gradient + p.l1_slope(y, below))[None] + rises < 0) & ~is_last
    at_breakpoint = here & ~passed & ((here & ~passed).cumsum(axis=0) == 1)
    of_held = jnp.where(at_lower[None] | passed, above, below)
    signs = jnp.where(basis.free[None], basis.signs, of_held)
    return jnp.vstack([at_lower, at_upper, at_breakpoint]), signs
