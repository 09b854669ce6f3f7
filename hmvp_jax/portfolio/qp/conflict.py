"""Which of an infeasible program's limits are in conflict: drop each that the proof can spare."""

from collections import deque
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from hmvp_jax.covariance.diagonal import Diagonal
from hmvp_jax.portfolio.qp.feasibility import plainly_infeasible
from hmvp_jax.portfolio.qp.program import Program
from hmvp_jax.portfolio.qp.standard_form import magnitudes
from hmvp_jax.portfolio.qp.uniqueness import EXACT
from hmvp_jax.portfolio.solution import Status

# For each kind of limit. Any that are left untried stay in the conflict, which is still one.
MAX_TRIALS = 100


class Conflict(NamedTuple):
    rows: NDArray[np.bool_]
    lower: NDArray[np.bool_]
    upper: NDArray[np.bool_]


def find_conflict(program: Program) -> Conflict | None:
    """None if the limits can be met, so that it is the goal that is out of reach."""
    p, zeros = program, jnp.zeros_like(program.gain)
    # Feasibility does not depend on the objective, so the simplest will do.
    simplest = Diagonal(zeros + p.scale)
    bare = p._replace(covariance=simplest).with_rows(p.rows)
    bare = bare._replace(centre=zeros, ridge=zeros, gain=zeros, l1_weights=0 * p.l1_weights)
    bare = bare._replace(barrier=None, impact=None, damping=zeros, variances=simplest.variances)
    bare = bare._replace(magnitudes=magnitudes(simplest, simplest.variances, p.scale))
    limited = np.isfinite(p.row_lower) | np.isfinite(p.row_upper)
    kept = Conflict(limited, np.isfinite(p.lower), np.isfinite(p.upper))
    if not _is_infeasible(bare, kept):
        return None
    for limits in kept:
        blocks = deque([np.flatnonzero(limits)])
        for _ in range(MAX_TRIALS):
            if not blocks:
                break
            limits[block := blocks.popleft()] = False
            if len(block) and not _is_infeasible(bare, kept):
                limits[block] = True
                blocks += np.array_split(block, 2) if len(block) > 1 else []
    return kept


@jax.jit
def _is_infeasible(p: Program, kept: Conflict) -> Array:
    p = p._replace(
        lower=jnp.where(kept.lower, p.lower, -jnp.inf),
        upper=jnp.where(kept.upper, p.upper, jnp.inf),
        row_lower=jnp.where(kept.rows, p.row_lower, -jnp.inf),
        row_upper=jnp.where(kept.rows, p.row_upper, jnp.inf),
    )
    plainly = plainly_infeasible(p)
    return plainly | (EXACT.find(p, EXACT.first_guess(p), ~plainly)[1] == Status.INFEASIBLE)
