"""Of the limits that bind, an independent set whose prices have the right signs.

Ten caps of 10% fill the budget, so one more limit binds than is independent. The optimality
conditions are then singular, and the multipliers are not unique. As in the simplex method, each
row takes a *move* as its pivot: buying or selling an asset, or letting go of a row. A move of a
free asset costs nothing. If a row has none, the multipliers slide until the cheapest move costs
nothing too, and its limit no longer counts. No other price changes sign on the way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import choose, dot
from hmvp_jax.backend.platforms import repeat_while
from hmvp_jax.portfolio.qp.program import Program
from hmvp_jax.portfolio.qp.response import Guess


class Basis(NamedTuple):
    multipliers: Array
    free: Array
    signs: Array  # The side of each breakpoint that a free asset moves on.
    side: Array  # For a row: +1 or -1 for the limit that holds it, 0 if none counts.
    mixes: Array  # Combinations of the rows, each of which has its pivot to itself.
    counted: Array  # The combinations that hold. The others only let a row go.
    pivots: Array  # Each combination's asset; past the end if it has none.


def choose_basis(p: Program, guess: Guess) -> Basis:
    """Mostly what binds is a basis already, and then a CPU takes no pivot."""
    # A nearly riskless asset must be a pivot, or it would swamp every row that it is in.
    regular = guess.regular & (p.curvature > p.eps**0.25 * p.typical_variance / p.scale).all()
    found = _what_binds(p, guess)
    pivoted = _by_pivoting(p, guess.weights, found, ~regular)
    return choose(regular, found, pivoted)


def _what_binds(p: Program, guess: Guess) -> Basis:
    weights, multipliers = guess.weights, guess.multipliers
    side = jnp.where(p.equalities & (multipliers == 0), 1, jnp.sign(multipliers))
    return Basis(
        multipliers=multipliers,
        free=p.is_free(weights, multipliers),
        signs=p.signs_beside(weights)[0],
        side=side,
        mixes=jnp.eye(p.n_rows, dtype=weights.dtype),
        counted=side != 0,
        pivots=jnp.full(p.n_rows, len(weights), jnp.int32),
    )


def reduced_rows(p: Program, basis: Basis) -> Array:
    """The rows as ``mixes`` combines them, with exact zeros in each other's pivots."""
    rows = dot(basis.mixes, jnp.where(basis.side[:, None] != 0, p.row_slopes(basis.signs), 0))
    return rows.at[:, basis.pivots].set(jnp.eye(p.n_rows, dtype=rows.dtype), mode="drop")


class _Tableau(NamedTuple):
    """As in the revised simplex method, only the ``mixes`` are kept, and a row is made as needed.

    The moves are buying each asset and lowering each row, and then the opposite ones.
    """

    mixes: Array
    costs: Array  # Of each move.
    allowed: Array
    chosen: Array  # Each row's move.
    waiting: Array  # The rows that bind, and have no move yet.


def _by_pivoting(p: Program, weights: Array, found: Basis, wanted: Array) -> Basis:
    n, m = len(p.gain), p.n_rows
    multipliers, free, active = found.multipliers, found.free, found.side != 0
    beside, gradient = p.signs_beside(weights), p.gradient(weights, multipliers)
    buying, selling = (jnp.where(free, 0, gradient + p.l1_slope(multipliers, s)) for s in beside)
    costs = jnp.concatenate([buying, multipliers, -selling, -multipliers])
    side = jnp.where(p.equalities, 0, found.side)
    allowed = jnp.concatenate([weights < p.upper, side > 0, weights > p.lower, side < 0])
    ease = jnp.pad(jnp.where(free, jax.lax.rsqrt(p.curvature), 0), (0, n + 2 * m))
    noise = p.tolerance * (jnp.abs(costs).max() + p.size)

    def effects_on(mix: Array) -> Array:
        """Of every move, on one combination of the rows."""
        binding = jnp.where(active, mix, 0)
        linear = p.combine(dot(binding, p.mix))
        up, down = (linear + dot(dot(binding, p.sums), signs) for signs in beside)
        return jnp.concatenate([up, mix, -down, -mix])

    def effects_of(move: Array) -> Array:
        """Of one move, on every row."""
        opposite, place = jnp.divmod(move, n + m)
        asset = jnp.minimum(place, n - 1)
        signs = jnp.where(opposite, beside[1][:, asset], beside[0][:, asset])
        in_columns = jnp.append(p.columns[asset], p.few_columns[asset])
        of_asset = jnp.where(active, dot(p.mix, in_columns) + dot(p.sums, signs), 0)
        effects = jnp.where(place < n, of_asset, found.mixes[jnp.maximum(place - n, 0)])
        return jnp.where(opposite, -effects, effects)

    def pivot(now: _Tableau) -> _Tableau:
        row = now.waiting.argmax()
        effects = effects_on(mix := now.mixes[row])
        sizes = jnp.abs(effects)
        usable = now.allowed & (sizes > p.tolerance * jnp.abs(mix).sum())
        merit = jnp.where(ease > 0, sizes * ease, -(jnp.abs(now.costs) + noise) / sizes)
        best = jnp.where(usable, merit, -jnp.inf).argmax()
        # A row with no move at all repeats the others.
        move = jnp.where(usable[best], best, n + row).astype(jnp.int32)
        unit = mix / effects[move]
        return _Tableau(
            mixes=(now.mixes - jnp.outer(dot(now.mixes, effects_of(move)), unit)).at[row].set(unit),
            costs=now.costs - now.costs[move] * (effects / effects[move]),
            allowed=now.allowed.reshape(2, -1).at[:, move % (n + m)].set(False).ravel(),
            chosen=now.chosen.at[row].set(move),
            waiting=now.waiting.at[row].set(False),
        )

    start = _Tableau(
        found.mixes, costs, allowed, n + jnp.arange(m, dtype=jnp.int32), active & wanted
    )
    last = repeat_while(lambda now: now.waiting.any(), pivot, start, m, (p, found, wanted))
    bought, sold = jnp.zeros(len(costs), bool).at[last.chosen].set(True).reshape(2, -1)
    freed, dropped = jnp.split(bought | sold, [n])
    multipliers = jnp.where(dropped, 0, last.costs[n : n + m])
    side = jnp.where(p.equalities & (multipliers < 0), -1, jnp.where(p.equalities, 1, found.side))
    return Basis(
        multipliers=multipliers,
        free=free | freed,
        signs=jnp.where(sold[None, :n], beside[1], beside[0]),
        side=jnp.where(dropped, 0, side),
        mixes=jnp.where(last.chosen[:, None] < n + m, last.mixes, -last.mixes),
        counted=last.chosen % (n + m) < n,
        pivots=last.chosen % (n + m),
    )
