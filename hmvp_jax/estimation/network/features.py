"""What the network sees of a window. Nothing depends on the assets' order or the returns' unit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot, take
from hmvp_jax.backend.compat import make_room_to_compile
from hmvp_jax.estimation.factors import (
    chance_correlation,
    noise_edge,
    or_one,
    period_weights,
    presence_of,
    regress,
    standardise,
    unit_series,
)
from hmvp_jax.estimation.screening import flaws
from hmvp_jax.estimation.shrinkage import Shrinkage
from hmvp_jax.estimation.spectrum import principal_components

MOST_COMPONENTS = 32
# In periods: for the components, and for the recent views of each asset.
HALF_LIFE, RECENT_HALF_LIVES = 250, (5, 20, 60)
DAMPING = 0.5
WIDEST = 4  # Features are cut off here, so that a window unlike any in training does no harm.


class Statistics(NamedTuple):
    loadings: Array  # (assets, components), for standardised returns.
    shifts: Array  # (assets, components, 3): how they differ lately, in calm, and after a lag.
    remainders: Array  # The share of each asset's variance that no component explains.
    volatilities: Array  # With the components' weights on the periods.
    sample_variances: Array
    excluded: Array
    of_assets: Array  # A row of features for each; the same for the next.
    of_components: Array
    strengths: Array  # The log of each eigenvalue over the most that noise explains.
    of_window: Array  # The features that end every row.
    noise: Array  # The size of a correlation that chance explains.


class Residuals(NamedTuple):
    """A series of unit length for each asset, so that products are correlations."""

    plain: Array
    robust: Array  # With its outliers pulled in.


class EdgeStatistics(NamedTuple):
    features: Array
    correlations: Array  # Of the residuals at the ends of each edge.


def component_capacity(periods: int, assets: int) -> int:
    return max(min(MOST_COMPONENTS, periods - 2, assets - 1), 1)


@partial(jax.jit, static_argnames="capacity")
def describe(returns: Array, capacity: int) -> tuple[Statistics, Residuals]:
    """Empty periods and excluded assets change nothing."""
    make_room_to_compile()
    excluded = flaws(jax.lax.stop_gradient(returns)).any(axis=0)
    observed = ~jnp.isnan(returns) & ~excluded[None]
    returns, seen = jnp.where(observed, returns, 0), observed.astype(returns.dtype)
    present, usable = seen.max(axis=1), seen.max(axis=0)
    n_assets, length = or_one(usable.sum()), or_one(present.sum())

    def across(values: Array) -> Array:
        return dot(values, usable)[..., None] / n_assets

    def over(weights: Array, values: Array) -> Array:
        return dot(weights, seen * values) / or_one(dot(weights, seen))

    settings = Shrinkage(decay=jnp.log(2) * length / HALF_LIFE, damping=DAMPING)
    weights, ages, n_periods = period_weights(returns, observed, settings)
    scores, volatilities = standardise(returns, seen * weights[:, None])
    root = jnp.sqrt(weights)[:, None]
    eigenvalues, components = principal_components(scores * root, capacity)
    rank = jnp.arange(capacity, dtype=returns.dtype)
    real = (rank < jnp.maximum(jnp.minimum(n_assets - 1, length - 2), 1)) & (eigenvalues > 1e-4)
    eigenvalues, components = jnp.maximum(eigenvalues, 1e-4), jnp.where(real[None], components, 0)
    loadings = regress(scores * root, observed, components, n_assets / n_periods / eigenvalues)
    upright = jnp.where(loadings.sum(axis=0, keepdims=True) < 0, -1, 1).astype(returns.dtype)
    loadings, series = loadings * upright, components * upright * present[:, None] / root

    def without(share: Array) -> Array:
        return seen * (scores - dot(series * share.astype(series.dtype)[None], loadings.T))

    presence = presence_of(eigenvalues, n_assets, n_periods, Shrinkage())
    specific, residuals = without(rank == 0), without(presence)
    recent = jnp.stack([present * 0.5 ** (ages * length / life) for life in RECENT_HALF_LIVES])
    market = series[:, 0]
    views = recent[1], present / (1 + market**2) ** 2, jnp.where(market < 0, present, 0)
    shifts = [_slopes(view, series, specific, seen) - loadings.at[:, 0].set(0) for view in views]
    lagged = dot(specific[1:].T, (weights[:, None] * series)[:-1])

    plain, sample = standardise(returns, seen)
    turbulence = (plain**2).sum(axis=1) / or_one(seen.sum(axis=1))
    level, own = over(weights, specific**2), over(weights, residuals**2)
    betas = loadings[:, 0] * volatilities
    per_asset = jnp.vstack(
        [
            _log(over(recent, specific**2) / or_one(level)[None]),
            _log(over(recent[:2], residuals**2) / or_one(own)[None]),
            3 * _log(over(weights, jnp.abs(specific)) / jnp.sqrt(or_one(level))),
            _log(over(weights, specific**4) / or_one(level) ** 2) / 2,
            2 * jnp.log(volatilities),
            4 * jnp.log(sample / volatilities),
            _log(level) + 2 * jnp.log(volatilities),
            2 * _log(own / or_one(level)),
            2 * betas / or_one(across(jnp.abs(betas))),
            4 * loadings[:, 0],
            5 * jnp.stack([shift[:, 0] for shift in (*shifts, lagged)]),
            5 * dot(weights[1:], specific[1:] * specific[:-1]) / or_one(level),
            over(weights, jnp.tanh(specific / jnp.sqrt(or_one(level))[None]))
            * jnp.sqrt(n_periods)
            * 3,
            over(weights, returns) / volatilities * jnp.sqrt(n_periods) / 2,
            2 * _log(seen.sum(axis=0) / length),
        ]
    )
    whole = jnp.stack(
        [
            jnp.clip(jnp.log(n_assets / n_periods), -3.5, 2) / 1.5,
            jnp.clip(jnp.log(n_periods / 130), -1.3, 1.3),
            jnp.clip(jnp.log(n_assets / 60), -1.7, 1.8),
            2 * jnp.log(eigenvalues[0] / n_assets) + 2,
            *_log(dot(recent[:2], turbulence) / or_one(recent[:2].sum(axis=1))),
        ]
    )

    edge = noise_edge(eigenvalues, n_assets, n_periods)
    strengths, squares = jnp.log(eigenvalues / edge), loadings**2
    per_component = jnp.vstack(
        [
            jnp.minimum(strengths, 2),
            jnp.log1p(rank) - 1.5,
            (rank == 0).astype(rank.dtype),
            _log(n_assets * (squares**2).sum(axis=0) / or_one(squares.sum(axis=0) ** 2) / 3),
            _log(dot(weights, series**4) / 3) / 2,
            _log(dot(recent[:2], series**2) / or_one(recent[:2].sum(axis=1))[:, None]),
            5 * dot(weights[1:], series[1:] * series[:-1]),
        ]
    )

    statistics = Statistics(
        loadings=loadings,
        shifts=jnp.where(real[None, :, None], jnp.stack([*shifts[:2], lagged], axis=-1), 0),
        remainders=over(weights, without(real) ** 2),
        volatilities=volatilities,
        sample_variances=sample**2,
        excluded=excluded,
        of_assets=_features(per_asset - across(per_asset), whole),
        of_components=_features(per_component, whole),
        strengths=strengths,
        of_window=whole,
        noise=chance_correlation(n_assets, n_periods),
    )
    robust = jnp.tanh(residuals / jnp.sqrt(or_one(own))[None])
    return statistics, Residuals(unit_series(residuals * root), unit_series(robust * root))


@jax.jit
def describe_edges(seen: Statistics, residuals: Residuals, pairs: Array) -> EdgeStatistics:
    """``pairs`` are the assets on each edge."""
    plain, robust = (
        (take(series, pairs[:, 0]) * take(series, pairs[:, 1])).sum(axis=1) for series in residuals
    )
    per_edge = jnp.stack([plain / seen.noise, 3 * plain, robust / seen.noise])
    return EdgeStatistics(_features(per_edge, seen.of_window), plain)


def _slopes(weights: Array, series: Array, values: Array, seen: Array) -> Array:
    """Of each asset's ``values`` on each series alone. A ridge steadies those with few periods."""
    weights = weights[:, None] / or_one(weights.sum())
    return dot(values.T, weights * series) / (dot(seen.T, weights * series**2) + 0.02)


def _features(own: Array, whole: Array) -> Array:
    rows = jnp.hstack([own.T, jnp.broadcast_to(whole, (own.shape[1], len(whole)))])
    return jnp.clip(rows, -WIDEST, WIDEST)


def _log(values: Array) -> Array:
    return jnp.log(values + 1e-3)
