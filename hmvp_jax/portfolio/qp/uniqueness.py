"""Find a program's optimum, and make sure that it is the only one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.backend.arrays import worth_keeping
from hmvp_jax.backend.compat import while_loop
from hmvp_jax.portfolio.qp import active_set, exact, smoothed
from hmvp_jax.portfolio.qp.program import Optimum, Program
from hmvp_jax.portfolio.solution import Status

NUDGES = 4
HUGE = 30  # Gross exposure, over a typical total weight.


class Method(NamedTuple):
    """A way to solve programs. Each has its own type of guess, with the field ``weights``."""

    first_guess: Callable[[Program], Any]
    find: Callable[[Program, Any, Array], tuple[Any, Array]]
    near: Callable[[Program, Any, Array], Callable[[Program], Optimum]]


EXACT = Method(active_set.first_guess, exact.find, exact.near)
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
        return worth_keeping(_search(self, constant.damped_for(self.definite), guess))

    def near(self, constant: Program, found: Found) -> Callable[[Program], Optimum]:
        """The optimum as a differentiable function of the program, at ``constant``."""
        # A failure's last guess may not be finite, and would leak into a masked gradient.
        solved = found.status == Status.OK
        guess = jax.tree.map(lambda x: jnp.where(solved, x, jnp.zeros_like(x)), found.guess)
        return self.method.near(constant.damped_for(self.definite), guess, self.doubtful)


def _search(solver: Solver, p: Program, guess: Any) -> Found:
    """Solve, and then check a suspect solution by solving again with other gains.

    If the covariance is doubtful, the gains are nudged. Weights that the limits settle hardly
    move; if others are as good, they slide along to those. If the weights are huge, their rounding
    could hide a conflict among the limits, so the limits must also be met with no gains at all.
    """
    (method, wanted, _, doubtful), trials = solver, jnp.arange(NUDGES + 3)
    # Any numbers do that no combination of assets is likely to cancel.
    patterns = np.random.default_rng(0).uniform(-1, 1, (NUDGES // 2, len(p.gain)))
    nudges = jnp.asarray(np.pad(np.vstack([patterns, -patterns]), ((1, 1), (0, 0))), p.gain.dtype)
    strength = p.eps**0.5 * p.typical_variance / p.scale

    def unfinished(state: tuple[Found, Array]) -> Array:
        return wanted & (state[1] < trials[-1])

    def solve(state: tuple[Found, Array]) -> tuple[Found, Array]:
        found, trial = state
        first, tame = trial == 0, trial > NUDGES
        typical = jnp.maximum(jnp.abs(found.guess.weights).max(), p.size / len(p.gain))
        gain = jnp.where(tame, 0, p.gain + strength * typical * nudges[trial])
        guess, status = method.find(p._replace(gain=gain), found.guess, unfinished(state))
        moved = jnp.abs(guess.weights - found.guess.weights).max()
        stays = (status == Status.OK) & (moved <= p.eps**0.25 * typical)
        found = Found(
            jax.tree.map(lambda new, old: jnp.where(first, new, old), guess, found.guess),
            jnp.where(first | tame, status, found.status),
            found.steady & (first | tame | stays),
        )
        huge = (len(p.rows) > 1) & (jnp.abs(found.guess.weights).sum() > HUGE * p.size)
        due = jnp.where(trials <= NUDGES, doubtful & found.steady, huge)
        due = (due & (found.status == Status.OK) & (trials > trial)).at[-1].set(True)
        return found, trials[due.argmax()]

    start = Found(guess, jnp.int32(Status.NOT_CONVERGED), jnp.array(True)), trials[0]
    return while_loop(unfinished, solve, start, (p, wanted, doubtful))[0]
