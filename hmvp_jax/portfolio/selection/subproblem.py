"""Solve a program on the assets of one selection, as a small program of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.covariance.entries import among
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.objective import objective
from hmvp_jax.portfolio.qp import exact
from hmvp_jax.portfolio.qp.goals import program_at, take_aim
from hmvp_jax.portfolio.qp.program import Program
from hmvp_jax.portfolio.qp.response import Guess
from hmvp_jax.portfolio.qp.standard_form import magnitudes
from hmvp_jax.portfolio.qp.uniqueness import Found
from hmvp_jax.portfolio.selection.sides import Rules, held_first
from hmvp_jax.portfolio.solution import Status

# A submatrix is dense. With more assets than this it is quicker to keep the covariance's structure,
# and to hold the other assets at 0.
MOST_SUBMATRIX = 256


class Candidate(NamedTuple):
    """A selection with its best weights. A lower ``merit`` is better, and infinity is no use."""

    sides: Array
    weights: Array
    multipliers: Array
    tolerance: Array  # Of risk, at which a goal is met. Unused without one.
    merit: Array


class Subproblems(NamedTuple):
    """What the subproblems of one search share. All of it is constant.

    With a ``softness`` above 0, the rows and any limit on volatility may be broken at a quadratic
    penalty. Every selection then has a merit, and the search can work its way to a feasible one.
    """

    program: Program
    mandate: Mandate
    rules: Rules
    definite: Array
    with_benchmark: Array  # Each asset's covariance with the benchmark.
    unit: Array  # Of merit, in the caller's objective.
    softness: Array

    @property
    def n_slots(self) -> int:
        return self.mandate.n_slots(len(self.program.gain))

    def program_at(self, tolerance: Array) -> Program:
        p = self.program
        if self.mandate.has_goal:
            p = program_at(p, self.mandate, tolerance)
        return p.damped_for(self.definite)._replace(softness=self.softness)

    def objective_unit(self, at: Candidate) -> Array:
        """The change in the caller's objective for a unit change in the program's, near ``at``."""
        p = self.program_at(at.tolerance)
        if self.mandate.risk_free is None:
            return p.objective_unit
        variance = p.variance(at.weights)
        return p.objective_unit * jax.lax.rsqrt(jnp.where(variance > 0, variance, p.scale))

    def merit(self, weights: Array) -> Array:
        p = self.program
        values = p.row_values(weights)
        broken = jnp.square(values - jnp.clip(values, p.row_lower, p.row_upper)).sum()
        if (most := self.mandate.max_volatility) is not None:
            broken += jnp.square(p.size * jnp.maximum(jnp.sqrt(p.variance(weights)) / most - 1, 0))
        penalty = jnp.where(self.softness > 0, broken / self.softness / 2, 0)
        return objective(p, self.mandate, weights) / self.unit + penalty

    def solve(self, start: Candidate, wanted: Array) -> Candidate:
        """The best weights for ``start.sides``, from its other fields as a guess."""
        lower, upper = self.rules.bounds(start.sides)

        def solve_at(tolerance: Array, guess: Guess) -> Found:
            p = self.program_at(tolerance)._replace(lower=lower, upper=upper)
            slots, small = self.on_slots(p, start.sides)
            part = guess._replace(weights=guess.weights[slots], estimate=guess.estimate[slots])
            part, status = exact.attempt(small, part, wanted)
            whole = jnp.zeros_like(guess.weights).at[slots].set(part.weights)
            return Found(part._replace(weights=whole, estimate=whole), status, jnp.array(True))

        weights, no = jnp.clip(start.weights, lower, upper), jnp.array(False)
        guess, tolerance = Guess(weights, start.multipliers, weights, no, no), start.tolerance
        if self.mandate.has_goal:
            found, (tolerance, _) = take_aim(self.program, self.mandate, solve_at, guess, tolerance)
        else:
            found = solve_at(tolerance, guess)
        weights = jnp.clip(found.guess.weights, lower, upper)
        merit = self.merit(weights)
        usable = ((found.status == Status.OK) | (self.softness > 0)) & jnp.isfinite(merit)
        sides = jnp.where(weights == 0, 0, start.sides)
        merit = jnp.where(usable & wanted, merit, jnp.inf)
        return Candidate(sides, weights, found.guess.multipliers, tolerance, merit)

    def on_slots(self, p: Program, sides: Array) -> tuple[Array, Program]:
        """Some assets that include all those held, and ``p`` with the others fixed at 0."""
        if self.n_slots > MOST_SUBMATRIX or self.n_slots == len(sides):
            return jnp.arange(len(sides), dtype=jnp.int32), p
        slots = held_first(sides, self.n_slots)
        covariance, variances = among(p.covariance, slots), p.variances[slots]
        # The others' distances from their breakpoints use up part of any limit on turnover.
        used = dot(p.sums, jnp.abs(p.breakpoints).at[:, slots].set(0).sum(axis=1))
        return slots, p.own_terms_of(slots)._replace(
            covariance=covariance,
            centre=jnp.zeros_like(variances),
            gain=p.gain[slots] + self.with_benchmark[slots] / p.scale,
            columns=p.columns[slots],
            few_columns=p.few_columns[slots],
            row_lower=p.row_lower - used,
            row_upper=p.row_upper - used,
            held=p.held[slots],
            variances=variances,
            damping=p.damping[slots],
            magnitudes=magnitudes(covariance, variances, p.scale),
        )
