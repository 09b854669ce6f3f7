"""The exact solution of a program: find what binds, and differentiate on a basis."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot, take, worth_keeping
from hmvp_jax.backend.compat import while_loop
from hmvp_jax.portfolio.qp import active_set, interior_point
from hmvp_jax.portfolio.qp.active_set import Guess
from hmvp_jax.portfolio.qp.basis import Basis, choose_basis
from hmvp_jax.portfolio.qp.boxed import Boxed
from hmvp_jax.portfolio.qp.newton import implicit_root, newton_step
from hmvp_jax.portfolio.qp.program import Optimum, Program
from hmvp_jax.portfolio.solution import Status, first_of

MAX_ROUNDS = 6
INTERIOR_STEPS_PER_ROUND = 20


class _Round(NamedTuple):
    number: Array
    iterate: interior_point.Iterate
    guess: Guess
    optimal: Array


def find(program: Program, guess: Guess, wanted: Array) -> tuple[Guess, Array]:
    """Rounds of active-set steps. From the second on, interior-point steps give the start."""
    boxed = Boxed.of(program)

    def unfinished(now: _Round) -> Array:
        return wanted & ~now.optimal & ~now.iterate.infeasible & (now.number < MAX_ROUNDS)

    def one_round(now: _Round) -> _Round:
        # Under vmap a finished portfolio still runs its rounds, so it is given no steps.
        wanted = unfinished(now)
        steps = jnp.where(wanted & (now.number > 0), INTERIOR_STEPS_PER_ROUND, 0)
        iterate = interior_point.advance(boxed, now.iterate, steps)
        near = active_set.guess_near(program, boxed.weights(iterate.variables), iterate.multipliers)
        guess = jax.tree.map(lambda a, b: jnp.where(now.number > 0, a, b), near, now.guess)
        # A nearly riskless asset can swamp the rows that it is in, so each round damps it more.
        share = program.eps ** (1 - now.number.astype(program.size.dtype) / MAX_ROUNDS / 2)
        damped = program.damped_below(share)
        searched = active_set.search(damped, guess, wanted & ~iterate.infeasible)
        return _Round(now.number + 1, iterate, *searched)

    start = _Round(jnp.array(0), interior_point.start(boxed), guess, jnp.array(False))
    last = while_loop(unfinished, one_round, start, (program, wanted))
    return last.guess, first_of(
        (last.iterate.infeasible, Status.INFEASIBLE), (~last.optimal, Status.NOT_CONVERGED)
    )


def near(constant: Program, guess: Guess, refine: Array) -> Callable[[Program], Optimum]:
    """The optimum as a function of the program, at ``constant``, where ``guess`` is optimal.

    On a fixed basis the optimality conditions are linear in the weights and the multipliers, and
    their matrix is that of ``newton_step``. So a derivative costs one more solve.
    """
    basis = worth_keeping(choose_basis(constant, guess))
    free, active = basis.free, basis.side != 0
    holders, signs = worth_keeping(_holders(constant, guess.weights, basis))

    def step(rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        # The rows take up the force on their pivots first, so that no large terms cancel.
        force, gap = rhs
        taken, counted = take(force, basis.pivots), basis.pivots < len(force)
        force, gap = force - dot(taken, basis.reduced), dot(basis.mixes, gap)
        weights, rest = newton_step(constant, basis.reduced, free, counted, force, gap)
        return weights, jnp.where(active, dot(taken + rest, basis.mixes), 0)

    def optimum(p: Program) -> Optimum:
        kinks = jnp.where(holders, jnp.vstack([p.lower, p.upper, p.anchors]), 0).sum(axis=0)

        def filled(point: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            weights, multipliers = jnp.where(free, point[0], kinks), jnp.where(active, point[1], 0)
            slope = p.gradient(weights, multipliers) + p.toll_slope(multipliers, signs)
            return weights, multipliers, slope

        def conditions(point: tuple[Array, Array]) -> tuple[Array, Array]:
            weights, _, slope = filled(point)
            shortfall = p.row_values(weights, signs) - active_set.row_targets(p, basis.side)
            return jnp.where(free, slope, 0), jnp.where(active, shortfall, 0)

        root = implicit_root(conditions, (guess.weights, basis.multipliers), step, refine)
        weights, multipliers, slope = filled(root)
        return Optimum(weights, multipliers, *jnp.where(holders[:2], slope, 0))

    return optimum


def _holders(p: Program, weights: Array, basis: Basis) -> tuple[Array, Array]:
    """Which one of its two bounds and its anchors holds each asset, and its side of the others.

    A weight on a bound counts as held by it, even if the bound's price is zero.
    """
    above, below = active_set.signs_beside(p, weights)
    gradient, y = p.gradient(weights, basis.multipliers), basis.multipliers
    on_lower, on_upper = ~basis.free & (weights == p.lower), ~basis.free & (weights == p.upper)
    at_lower = on_lower & (~on_upper | (gradient + p.toll_slope(y, above) >= 0))
    at_upper = on_upper & ~at_lower
    # Of anchors that coincide, those are passed whose tolls still leave the slope negative.
    here = ~basis.free & ~on_lower & ~on_upper & (weights == p.anchors)
    rises = jnp.where(here, 2 * p.all_tolls(y), 0).cumsum(axis=0)
    passed = (gradient + p.toll_slope(y, below) + rises < 0) & (here.cumsum(axis=0) < here.sum(0))
    at_anchor = here & ~passed & ((here & ~passed).cumsum(axis=0) == 1)
    signs = jnp.where(basis.free, basis.signs, jnp.where(at_lower | passed, above, below))
    return jnp.vstack([at_lower, at_upper, at_anchor]), signs
