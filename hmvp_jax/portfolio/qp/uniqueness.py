"""Find a program's optimum, and make sure that it is the only one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.backend.arrays import choose, worth_keeping
from hmvp_jax.backend.compat import while_loop
from hmvp_jax.portfolio.qp import exact, response
from hmvp_jax.portfolio.qp.barrier import smoothed
from hmvp_jax.portfolio.qp.program import Optimum, Program
from hmvp_jax.portfolio.solution import Status, first_of

NUDGES = 4
NO_GAINS, DONE = NUDGES + 1, NUDGES + 2  # Trial 0 is the problem as given; 1 to NUDGES are nudged.


class Method(NamedTuple):
    """A way to solve programs. Each has its own type of guess, with the field ``weights``."""

    first_guess: Callable[[Program], Any]
    find: Callable[[Program, Any, Array], tuple[Any, Array]]
    near: Callable[[Program, Any, Array], Callable[[Program], Optimum]]
    differentiable: bool = True


EXACT = Method(response.first_guess, exact.find, exact.near)
ATTEMPT = Method(response.first_guess, exact.attempt, exact.as_found, differentiable=False)
SMOOTHED = Method(smoothed.first_guess, smoothed.find, smoothed.near)


class Found(NamedTuple):
    guess: Any
    status: Array
    steady: Array  # Whether the weights stayed put when they were nudged.


class Solver(NamedTuple):
    """A method, and what is known about the problem before it starts."""

    method: Method
    wanted: Array  # False if the problem was refused.
    definite: Array
    doubtful: Array  # The covariance is singular, or nearly.

    def search(self, constant: Program, guess: Any) -> Found:
        search = _attempt if self.method is ATTEMPT else _search
        return worth_keeping(search(self, constant.damped_for(self.definite), guess))

    def near(self, constant: Program, found: Found) -> Callable[[Program], Optimum]:
        """The optimum as a differentiable function of the program, at ``constant``."""
        # A failure's last guess may not be finite, and would leak into a masked gradient.
        solved = found.status == Status.OK
        guess = jax.tree.map(lambda x: jnp.where(solved, x, jnp.zeros_like(x)), found.guess)
        return self.method.near(constant.damped_for(self.definite), guess, self.doubtful)


def _attempt(solver: Solver, p: Program, guess: Any) -> Found:
    """Solve once, and give up on a suspect solution."""
    guess, status = solver.method.find(p, guess, solver.wanted & ~solver.doubtful)
    return Found(
        guess,
        first_of((_is_huge(p, guess.weights), Status.NOT_CONVERGED), (jnp.array(True), status)),
        jnp.array(True),
    )


def _is_huge(p: Program, weights: Array) -> Array:
    """From 24 times a typical total weight in float32, and from 1,350 times in float64."""
    total = jnp.maximum(p.size, jnp.abs(p.breakpoints).sum())
    return (p.n_rows > 1) & (jnp.abs(weights).sum() > p.eps**-0.2 * total)


def _search(solver: Solver, p: Program, guess: Any) -> Found:
    """Solve, and then check a suspect solution by solving again with other gains.

    If the covariance is doubtful, the gains are nudged. Weights that the limits settle hardly
    move; if others are as good, they slide along to those. If the weights are huge, their rounding
    could hide a conflict among the limits, so the limits must also be met with no gains at all.
    """
    # Any numbers do that no combination of assets is likely to cancel.
    patterns = np.random.default_rng(0).uniform(-1, 1, (NUDGES // 2, len(p.gain)))
    nudges = jnp.asarray(np.pad(np.vstack([patterns, -patterns]), ((1, 1), (0, 0))), p.gain.dtype)
    strength = p.eps**0.5 * p.typical_variance / p.scale

    def unfinished(state: tuple[Found, Array]) -> Array:
        return solver.wanted & (state[1] < DONE)

    def solve(state: tuple[Found, Array]) -> tuple[Found, Array]:
        found, trial = state
        as_given, nudged = trial == 0, (trial > 0) & (trial < NO_GAINS)
        typical = jnp.maximum(jnp.abs(found.guess.weights).max(), p.size / len(p.gain))
        program = p._replace(gain=p.gain + strength * typical * nudges[trial])
        program, guess = _limits_alone_if(trial == NO_GAINS, program, found.guess)
        guess, status = solver.method.find(program, guess, unfinished(state))
        moved = jnp.abs(guess.weights - found.guess.weights).max()
        stays = (status == Status.OK) & (moved <= p.eps**0.25 * typical)
        found = Found(
            choose(as_given, guess, found.guess),
            jnp.where(nudged, found.status, status),
            found.steady & (stays | ~nudged),
        )
        return found, _next_trial(p, trial, found, solver.doubtful)

    start = Found(guess, jnp.int32(Status.NOT_CONVERGED), jnp.array(True)), jnp.int32(0)
    return while_loop(unfinished, solve, start, (p, solver.wanted, solver.doubtful))[0]


def _limits_alone_if(wanted: Array, p: Program, guess: Any) -> tuple[Program, Any]:
    """An easy objective in place of the gains, and a start that is not huge."""
    ridge = wanted.astype(p.ridge.dtype)
    easy = p._replace(
        gain=jnp.where(wanted, 0, p.gain),
        ridge=p.ridge + ridge,
        typical_curvature=p.typical_curvature + ridge,
    )
    return easy, jax.tree.map(lambda x: jnp.where(wanted, jnp.zeros_like(x), x), guess)


def _next_trial(p: Program, trial: Array, found: Found, doubtful: Array) -> Array:
    """Nudge while uniqueness is in doubt. Then, if the weights are huge, try the limits alone."""
    huge = _is_huge(p, found.guess.weights)
    following = jnp.where(huge & (trial < NO_GAINS), NO_GAINS, DONE)
    following = jnp.where(doubtful & found.steady & (trial < NUDGES), trial + 1, following)
    return jnp.where(found.status == Status.OK, following, DONE).astype(trial.dtype)
