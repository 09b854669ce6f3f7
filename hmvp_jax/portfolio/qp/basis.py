"""Of the limits that bind, an independent set whose prices have the right signs.

Ten caps of 10% fill the budget, so one more limit binds than is independent. The optimality
conditions are then singular, and the multipliers are not unique. As in the simplex method, each
row takes a *move* as its pivot: buying or selling an asset, or letting go of a row. A move of a
free asset costs nothing. If a row has none, the multipliers slide until the cheapest move costs
nothing too, and its limit no longer counts. No other price changes sign on the way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.compat import varying_like
from hmvp_jax.portfolio.qp.active_set import Guess, at_kink, signs_beside
from hmvp_jax.portfolio.qp.program import Program


class Basis(NamedTuple):
    multipliers: Array
    free: Array
    signs: Array  # The side of each anchor that a free asset moves on.
    side: Array  # For a row: +1 or -1 for the limit that holds it, 0 if none counts.
    mixes: Array  # Combinations of the rows, each of which has its pivot to itself.
    reduced: Array  # The rows so combined.
    pivots: Array  # Each combination's asset; past the end if it only lets a row go.


def choose_basis(p: Program, guess: Guess) -> Basis:
    n, m = len(p.gain), len(p.rows)
    weights, multipliers, active = guess.weights, guess.multipliers, guess.side != 0
    free = ~at_kink(p, weights, guess.side)
    above, below = signs_beside(p, weights)
    gradient, identity = p.gradient(weights, multipliers), jnp.eye(m, dtype=weights.dtype)

    # The columns are buying each asset and lowering each row, then the opposite moves.
    def moves(signs: Array) -> tuple[Array, Array]:
        slopes = jnp.where(active[:, None], p.row_slopes(signs), 0)
        cost = jnp.where(free, 0, gradient + p.toll_slope(multipliers, signs))
        return jnp.hstack([slopes, identity]), jnp.append(cost, multipliers)

    tableau, costs = (jnp.hstack([a, -b]) for a, b in zip(moves(above), moves(below), strict=True))
    side = jnp.where(p.equalities, 0, guess.side)
    allowed = jnp.concatenate([weights < p.upper, side > 0, weights > p.lower, side < 0])
    # A nearly riskless asset must be a pivot, or it would swamp every row that it is in.
    ease = jnp.pad(jnp.where(free, jax.lax.rsqrt(p.curvature), 0), (0, n + 2 * m))
    noise = p.tolerance * (jnp.abs(costs).max() + p.size)

    def pivot(state: Any, row: Array) -> tuple[Any, Array]:
        tableau, costs, allowed = state
        sizes = jnp.abs(tableau[row])
        usable = allowed & (sizes > p.tolerance * sizes[n : n + m].sum())
        merit = jnp.where(ease > 0, sizes * ease, -(jnp.abs(costs) + noise) / sizes)
        # A row with no move at all repeats the others, or does not bind.
        move = jnp.where(usable.any(), jnp.where(usable, merit, -jnp.inf).argmax(), n + row)
        unit = tableau[row] / tableau[row, move]
        tableau = (tableau - jnp.outer(tableau[:, move], unit)).at[row].set(unit)
        taken = jnp.arange(len(costs)) % (n + m) == move % (n + m)
        return (tableau, costs - costs[move] * unit, allowed & ~taken), move

    start = varying_like((tableau, costs, allowed), (p, guess))
    (tableau, costs, _), chosen = jax.lax.scan(pivot, start, jnp.arange(m), unroll=m == 1)
    bought, sold = (jnp.arange(len(costs)) == chosen[:, None]).any(axis=0).reshape(2, -1)
    freed, dropped = jnp.split(bought | sold, [n])
    multipliers = jnp.where(dropped, 0, costs[n : n + m])
    side = jnp.where(p.equalities, jnp.where(multipliers < 0, -1, 1), guess.side)
    orientation = jnp.where(chosen < n + m, 1, -1)[:, None].astype(weights.dtype)
    return Basis(
        multipliers=multipliers,
        free=free | freed,
        signs=jnp.where(sold[:n], below, above),
        side=jnp.where(dropped, 0, side),
        mixes=orientation * tableau[:, n : n + m],
        reduced=orientation * jnp.where(sold[:n], -tableau[:, n + m : -m], tableau[:, :n]),
        pivots=chosen % (n + m),
    )
