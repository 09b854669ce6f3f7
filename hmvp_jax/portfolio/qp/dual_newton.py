"""Newton's method on the dual, with a line search. docs/method.md has the derivation.

Split Σ = D + R, with D diagonal. Given an *estimate* v of the weights at which to price R, and a
multiplier for each row, the assets no longer interact. Each one's best weight, its *response*, has
a closed form. The dual function is the Lagrangian at the response. It is concave in v and the
multipliers, and at its maximum the response equals the estimate.

A Newton step is the exact solve on the assets that the response leaves free. So once the response
has the right assets on their kinks, a full step lands on the optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import add_rows, dot, fold
from hmvp_jax.backend.compat import while_loop
from hmvp_jax.covariance.dense import Cholesky
from hmvp_jax.covariance.diagonal import Scaling
from hmvp_jax.portfolio.qp import kkt
from hmvp_jax.portfolio.qp.gram import Tally, empty_tally
from hmvp_jax.portfolio.qp.optimality import check_optimal, row_noise, snapped
from hmvp_jax.portfolio.qp.program import Program
from hmvp_jax.portfolio.qp.response import FIRST_DIAGONAL_SHARE, Guess, best_response, diagonal_part

# Goldstein's conditions: a step achieves between these shares of the rise that its slope promises.
LEAST_SHARE, MOST_SHARE = 0.25, 0.75
MOST_TRIALS = 24
# A Levenberg-Marquardt term keeps the multipliers' step short where few assets are free to meet the
# rows. It is a strength times the largest gap, up to a tenth of the portfolio, so it vanishes at
# the optimum. A full step weakens it, and a short one strengthens it.
LEAST_STRENGTH, FIRST_STRENGTH, MOST_STRENGTH = 0.03, 8.0, 1000.0
WEAKENING, LARGEST_GAP = 4.0, 0.1


class _Prices(NamedTuple):
    """A point of the dual, with the products that the next step needs of it."""

    estimate: Array
    multipliers: Array
    exposures: Array  # Of the estimate less the centre, to each of the columns.
    residual_risk: Array  # H (estimate - centre) / scale.


class _Iterate(NamedTuple):
    prices: _Prices
    slopes: Array  # Of the risk and the rows' linear parts, at these prices.
    response: Array
    is_response: Array  # False for the weights of a warm start, which are only a guess.
    diagonal_share: Array
    strength: Array
    tally: Tally | None
    was_free: Array  # In the last step.
    independent: Array  # Whether that step's rows were, on those assets.
    optimal: Array
    merit: Array  # 1 for each point that was optimal, and 1 more if its rows held closely.
    steps: Array


class _Direction(NamedTuple):
    """A Newton step, and how the Lagrangian changes along it while the weights stay put."""

    target: _Prices
    side: Array  # For a row: +1 at its upper limit, -1 at its lower limit, 0 if slack.
    gaps: Array  # The slope in the multipliers.
    slope: Array  # The slope in the estimate, times its change Δv.
    curvature: Array  # Δvᵀ R Δv.
    indefinite: Array  # Whether the step shows that R is. D is then halved.
    free: Array
    independent: Array
    tally: Tally | None


def maximise(p: Program, guess: Guess, most_steps: Array, unsearched: Array) -> tuple[Guess, Array]:
    """The last point, and whether it is optimal.

    If ``unsearched``, D is large and every step is full. That is the primal-dual active-set method.
    It can cycle, but near the optimum it serves where the response would be lost in rounding.
    """
    of_centre = p.exposures(p.centre)

    def diagonal_at(share: Array) -> Array:
        return jnp.where(unsearched, 1 + p.curvature, diagonal_part(p, share))

    def unfinished(now: _Iterate) -> Array:
        return (now.steps < most_steps) & (now.merit < 2) & jnp.isfinite(now.prices.multipliers[0])

    def step(now: _Iterate) -> _Iterate:
        direction = _newton_direction(p, diagonal_at(now.diagonal_share), of_centre, now)
        # A smaller D makes a new dual function, whose values cannot be compared with the old one's.
        share = jnp.where(direction.indefinite, now.diagonal_share / 2, now.diagonal_share)
        full = unsearched | direction.indefinite | ~now.is_response
        length, prices, slopes, response, *_ = _line_search(
            p, diagonal_at(share), now, direction, full
        )
        weights, gradient = prices.estimate, slopes + p.smooth_slope(prices.estimate)
        values = p.row_values(weights, exposures=prices.exposures + of_centre)
        values = p.softened(values, prices.multipliers)
        optimal, closely = check_optimal(p, weights, prices.multipliers, gradient, values)
        change = jnp.where(length == 1, 1 / WEAKENING, jnp.minimum(1 / length, WEAKENING) ** 0.5)
        return _Iterate(
            prices=prices,
            slopes=slopes,
            response=response,
            is_response=jnp.array(True),
            diagonal_share=share,
            strength=jnp.clip(now.strength * change, LEAST_STRENGTH, MOST_STRENGTH),
            tally=direction.tally,
            was_free=direction.free,
            independent=direction.independent,
            optimal=optimal,
            merit=now.merit + jnp.where(optimal, jnp.where(closely, 2, 1), 0),
            steps=now.steps + 1,
        )

    prices, no, none = (
        _prices_at(p, guess.estimate, guess.multipliers),
        jnp.array(False),
        jnp.int32(0),
    )
    start = _Iterate(
        prices=prices,
        slopes=_slopes(p, prices),
        response=guess.weights,
        is_response=guess.is_response,
        diagonal_share=jnp.full_like(p.size, FIRST_DIAGONAL_SHARE),
        strength=jnp.full_like(p.size, FIRST_STRENGTH),
        tally=empty_tally(p.residual, p.columns),
        was_free=p.held,
        independent=no,
        optimal=no,
        merit=none,
        steps=none,
    )
    last = while_loop(unfinished, step, start, (p, most_steps, unsearched))
    multipliers = last.prices.multipliers
    weights = snapped(p, last.prices.estimate, multipliers)
    regular = last.independent & (p.is_free(weights, multipliers) >= last.was_free).all()
    return Guess(weights, multipliers, weights, no, regular), last.optimal


def _prices_at(p: Program, estimate: Array, multipliers: Array) -> _Prices:
    active = estimate - p.centre
    return _Prices(
        estimate, multipliers, p.exposures(active), p.residual.multiply(active) / p.scale
    )


def _slopes(p: Program, prices: _Prices) -> Array:
    of_columns = p.factor_prices(prices.exposures) + dot(prices.multipliers, p.mix)
    return prices.residual_risk + p.combine(of_columns)


def _newton_direction(p: Program, diagonal: Array, of_centre: Array, now: _Iterate) -> _Direction:
    """To the optimum of the problem in which the response's kinks and binding rows all hold."""
    here, weights = now.prices, now.response
    there = _prices_at(p, weights, here.multipliers)
    margin = row_noise(p, weights)
    values = p.row_values(weights, exposures=there.exposures + of_centre)
    values = p.softened(values, here.multipliers)
    side = _binding_side(p, here.multipliers, values, margin / 8)
    gaps = jnp.where(side == 0, 0, values - p.row_targets(side))
    # Rounding must not read as a disagreement between rows that repeat each other.
    gaps = jnp.where(jnp.abs(gaps) <= margin / 8, 0, gaps)

    # The Lagrangian's gradient at the response. Its factors' part stays in the space of factors.
    free, signs = p.is_free(weights, here.multipliers), jnp.sign(p.offsets(weights))
    gradient = now.slopes + there.residual_risk - here.residual_risk
    gradient += p.smooth_slope(weights) + p.l1_slope(here.multipliers, signs)
    of_factors = p.factor_prices(there.exposures - here.exposures)
    system = kkt.reduce(
        p, free, p.impact_curvature(weights), signs, -gradient, -of_factors, now.tally
    )
    if p.softness is not None:
        identity = jnp.eye(p.n_rows, dtype=margin.dtype)
        system = system._replace(schur=system.schur + p.softness * identity)
    change, independent = _multiplier_step(p, system, now, side, gaps, margin)
    estimate = _kept_on_kinks(
        p, weights, weights + system.weights_for(change), here.multipliers, margin
    )
    target = _prices_at(p, estimate, here.multipliers + change)

    moved = target.estimate - here.estimate
    on_assets = target.residual_risk - here.residual_risk - diagonal * moved
    on_factors = p.factor_prices(target.exposures - here.exposures)

    # (weights - here)ᵀ R (target - here), and the same with the target on both sides.
    from_assets = fold(sums=[(weights - here.estimate) * on_assets, moved * on_assets])
    from_factors = dot(
        jnp.stack([there.exposures, target.exposures]) - here.exposures[None], on_factors
    )
    slope, curvature = (a + b for a, b in zip(from_assets, from_factors, strict=True))
    indefinite = now.is_response & ((curvature < 0) | (slope + dot(change, gaps) < 0))
    return _Direction(
        target, side, gaps, slope, curvature, indefinite, free, independent, system.tally
    )


def _binding_side(p: Program, multipliers: Array, values: Array, margin: Array) -> Array:
    """A row binds if it is an equality, has a price, or is broken."""
    broken = jnp.sign(values - jnp.clip(values, p.row_lower - margin, p.row_upper + margin))
    return jnp.where(p.equalities, 1, jnp.where(multipliers == 0, broken, jnp.sign(multipliers)))


def _multiplier_step(
    p: Program, system: kkt.Reduced, now: _Iterate, side: Array, gaps: Array, margin: Array
) -> tuple[Array, Array]:
    """The change in the multipliers, and whether the rows were far from dependent."""
    # A gap within the tolerance is closed if that is easy, but is not worth a long step.
    largest = jnp.abs(gaps).max()
    shortfall = jnp.where(largest <= margin, p.tolerance**0.5, largest / p.size).clip(
        max=LARGEST_GAP
    )
    proximal = now.strength * shortfall / p.typical_curvature
    proximal += p.eps**0.75 * (jnp.abs(jnp.diagonal(system.schur)) + 1) + 8 * system.rounding

    def solve(active: Array) -> tuple[Array, Array]:
        schur = kkt.on_active_rows(system.schur, active)
        factor = (
            Cholesky.of(schur + jnp.diag(proximal))
            if p.n_rows > 1
            else Scaling(schur[0] + proximal)
        )
        rhs = jnp.where(active, system.excess + gaps, 0)
        change = factor.solve(rhs)
        change += factor.solve(rhs - dot(schur, change))  # Where the rows settle it, undo the bias.
        least_pivots = jnp.maximum(100 * proximal, p.eps**0.25 * jnp.diagonal(schur))
        return change, (factor.pivots() > least_pivots).all(where=active)

    change, independent = solve(side != 0)
    if p.n_rows == 1:
        return change, independent
    # A row that would come in with a price of the wrong sign stays out.
    wrong = ~p.equalities & (now.prices.multipliers == 0) & (side * change < 0)
    return solve((side != 0) & ~wrong)


def _kept_on_kinks(
    p: Program, start: Array, end: Array, multipliers: Array, margin: Array
) -> Array:
    """``end``, but on a kink if it is past it by no more than rounding."""
    breakpoints = jnp.where(p.kinked(multipliers), p.breakpoints, jnp.inf)
    for kink in (*breakpoints, p.lower, p.upper):
        passed = (start > kink) != (end > kink)
        end = jnp.where(passed & (jnp.abs(end - kink) <= margin / 8), kink, end)
    return end


class _Trial(NamedTuple):
    length: Array
    prices: _Prices
    slopes: Array
    response: Array
    too_short: Array  # The longest length that was,
    too_long: Array  # and the shortest that was.
    accepted: Array
    number: Array


def _line_search(
    p: Program, diagonal: Array, now: _Iterate, direction: _Direction, full: Array
) -> _Trial:
    """The full step if the dual rises enough, and else a length found by bisection.

    A length is too short if it stops before the kink that spoilt the full step, since the next step
    would meet the same kink. A multiplier stops at zero if it would change sign. The rise is summed
    from differences, since that of the dual's two values is lost in rounding long before the end.
    """
    here, target = now.prices, direction.target

    def attempt(last: _Trial) -> _Trial:
        length = (last.too_short + last.too_long) / 2
        prices = _Prices(*(b - (1 - length) * (b - a) for a, b in zip(here, target, strict=True)))
        kept = p.equalities | (prices.multipliers * direction.side > 0)
        prices = prices._replace(multipliers=jnp.where(kept, prices.multipliers, 0))
        slopes = _slopes(p, prices)
        pull = diagonal * prices.estimate - slopes
        response = best_response(p, diagonal, pull, prices.multipliers)

        promised = length * direction.slope + dot(
            prices.multipliers - here.multipliers, direction.gaps
        )
        saved = _saving(p, diagonal, pull, prices.multipliers, now.response, response)
        rise = promised - length**2 * direction.curvature / 2 - saved
        if p.softness is not None:
            rise -= p.softness * jnp.square(prices.multipliers - here.multipliers).sum() / 2
        enough = (promised > 0) & (rise >= LEAST_SHARE * promised)
        full_will_do = full | enough | ~(promised > 0)
        accepted = jnp.where(length == 1, full_will_do, enough & (rise <= MOST_SHARE * promised))
        too_short = jnp.where(enough, length, last.too_short)
        too_long = jnp.where(enough, last.too_long, length)
        return _Trial(
            length, prices, slopes, response, too_short, too_long, accepted, last.number + 1
        )

    def unfinished(trial: _Trial) -> Array:
        return ~trial.accepted & (trial.number < MOST_TRIALS)

    zero = jnp.zeros_like(p.size)
    start = _Trial(
        zero, here, now.slopes, now.response, zero, zero + 2, jnp.array(False), jnp.int32(0)
    )
    return while_loop(unfinished, attempt, start, (p, now, direction, full))


def _saving(
    p: Program, diagonal: Array, pull: Array, multipliers: Array, old: Array, new: Array
) -> Array:
    """How much lower the Lagrangian is at the ``new`` response than at the ``old``."""
    smooth = (old - new) * ((diagonal + p.ridge) * (old + new) / 2 - pull - p.gain)
    distances = jnp.abs(p.offsets(old)) - jnp.abs(p.offsets(new))
    saving = smooth + add_rows(p.all_l1_weights(multipliers) * distances)
    saving += p.impact_cost(old) - p.impact_cost(new)
    noise = (
        p.tolerance
        * (jnp.abs(old - new) + p.tolerance * jnp.abs(new))
        * (jnp.abs(pull) + jnp.abs(p.gain))
    )
    saved, rounding = fold(sums=[saving, noise])
    return saved - rounding
