"""From a covariance and a mandate to a ``Program``. Each term gets its meaning here."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.backend.arrays import dot, fold, inner, is_float, worth_keeping
from hmvp_jax.covariance.factor import FactorModel
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.qp.program import Magnitudes, Program


def standard_form(covariance: Covariance, mandate: Mandate) -> Program:
    m, zeros = mandate, jnp.zeros(covariance.n_assets, covariance.dtype)
    known = zeros == 0 if m.excluded is None else ~m.excluded
    held = known if m.tracked is None else known & ~m.tracked

    def given(value: Array | None, default: float = 0) -> Array:
        return zeros + (default if value is None else value)

    def bound(value: Array | None, default: float, tighter: Callable[..., Array]) -> Array:
        own = value is not None and value.size > 1
        ends = jnp.where(known, given(value, default), tighter(value, 0) if own else 0)
        return ends if m.tracked is None else jnp.where(m.tracked, 0, ends)

    returns, previous = zeros if m.expected_returns is None else m.known_returns, given(m.previous)
    centre, ridge = -m.at_risk(zeros), 2 * given(m.quadratic_cost)
    aversion = 2 if m.risk_aversion is None else m.risk_aversion
    # The fee on a short position is c max(-w, 0) = c |w| / 2 - c w / 2.
    half_fee, proportional = given(m.short_cost) / 2, given(m.proportional_cost)
    gain = ridge * previous + half_fee + (0 if m.risk_aversion is None else returns)
    gain = gain if m.push is None else gain - aversion * m.push

    # Each distance's breakpoints and L1 weights, by the name of the limit on it.
    distances = {}
    if m.given().keys() & {"max_gross", "short_cost"}:
        distances["max_gross"] = zeros, half_fee
    if m.given().keys() & {"max_turnover", "proportional_cost", "impact_cost"}:
        distances["max_turnover"] = previous, proportional
    stacked = jnp.array(list(distances.values()), zeros.dtype).reshape(-1, 2, len(zeros))
    sums = [[kind == name for name in distances] for kind in m.row_kinds]

    columns, few_columns, mix, row_lower, row_upper = _rows(covariance, m, returns, centre)
    in_rows = columns if m.row_lower is not None else columns[:1]
    largest = jnp.append(jnp.abs(in_rows).max(axis=0), jnp.abs(few_columns).max(axis=0))
    norms = jax.lax.stop_gradient(dot(jnp.abs(mix), largest))
    norms = jnp.where(norms > 0, norms, 1)
    mix, row_lower, row_upper = mix / norms[:, None], row_lower / norms, row_upper / norms
    lower, upper = bound(m.lower, -jnp.inf, jnp.fmax), bound(m.upper, jnp.inf, jnp.fmin)
    limits = jnp.append(lower, row_lower), jnp.append(upper, row_upper)
    holdings = jnp.maximum(jnp.abs(previous), jnp.abs(centre))
    # A barrier's strength moves with the size. Nothing else depends on it but tolerances.
    size = _typical_total(*limits, holdings, differentiable=m.smoothing is not None)

    # The gradient is near the size of the weights, whether risk or return has the larger part.
    variances = jax.lax.stop_gradient(covariance).variance_sizes()
    typical = worth_keeping(_typical_variance(variances, held))
    scale = jnp.maximum(typical, (jnp.abs(gain) + proportional).max() / aversion / size)
    scale = worth_keeping(jax.lax.stop_gradient(jnp.where(scale < jnp.inf, scale, typical)))
    unit = scale * aversion
    # Under s times this barrier, the objective is off by about s times one asset's part in it.
    own = covariance.diagonal() * size**2
    if m.risk_aversion is not None:
        own += jnp.abs(returns) * size / aversion
    barrier = own.mean(where=held) / scale / held.sum().astype(zeros.dtype)
    return Program(
        covariance=covariance,
        centre=centre,
        ridge=ridge / unit,
        gain=gain / unit,
        l1_weights=stacked[:, 1] / unit,
        breakpoints=stacked[:, 0],
        impact=None if m.impact_cost is None else given(m.impact_cost) / unit,
        lower=lower,
        upper=upper,
        columns=columns,
        few_columns=few_columns,
        mix=mix,
        sums=jnp.array(sums, zeros.dtype),
        row_lower=row_lower,
        row_upper=row_upper,
        barrier=None if m.smoothing is None else m.smoothing * barrier,
        held=held,
        scale=scale,
        variances=variances,
        typical_variance=typical,
        typical_curvature=typical / scale
        + (0 if m.quadratic_cost is None else ridge.mean() / unit),
        size=jax.lax.stop_gradient(size),
        row_norms=norms,
        objective_unit=unit,
        damping=jnp.finfo(zeros.dtype).eps ** 0.5 * (typical + jnp.abs(variances)) / scale,
        magnitudes=magnitudes(jax.lax.stop_gradient(covariance), variances, scale),
    )


def _rows(covariance: Covariance, m: Mandate, returns: Array, centre: Array) -> tuple[Array, ...]:
    """The columns, and the mix of them and the two limits for each of ``m.row_kinds``."""
    no_columns = returns[:, None][:, :0]
    loadings = covariance.loadings if isinstance(covariance, FactorModel) else no_columns
    own = no_columns if m.rows is None else m.rows.T
    target = no_columns if m.target_return is None else returns[:, None]
    columns = jnp.hstack([loadings, own])
    few_columns = jnp.hstack([target, jnp.ones_like(returns)[:, None]])
    n_linear = columns.shape[1]
    pick: Any = np.eye(n_linear + few_columns.shape[1], dtype=returns.dtype)

    def one(mix: Any, lower: Array, upper: Array) -> tuple[Array, ...]:
        return mix[None], lower[None], upper[None]

    blocks = [one(pick[-1], m.budget if m.max_cash is None else m.budget - m.max_cash, m.budget)]
    if m.row_lower is not None and m.row_upper is not None:
        mix, offsets = pick[loadings.shape[1] : n_linear], jnp.zeros_like(m.row_lower)
        if m.row_mix is not None:
            mix = dot(m.row_mix, pick[:n_linear])
        if m.row_active is not None:
            offsets = m.row_active * dot(mix[:, :n_linear], inner(columns, centre))
        blocks.append((mix, m.row_lower + offsets, m.row_upper + offsets))
    if m.target_return is not None:
        blocks.append(one(pick[-2], m.target_return, m.target_return))
    for most in (m.max_gross, m.max_turnover):
        if most is not None:
            blocks.append(one(0 * pick[0], jnp.full_like(most, -jnp.inf), most))
    return columns, few_columns, *map(jnp.concatenate, zip(*blocks, strict=True))


def magnitudes(covariance: Covariance, variances: Array, scale: Array) -> Magnitudes:
    residual = covariance.residual if isinstance(covariance, FactorModel) else covariance
    own = jnp.abs(residual.diagonal())
    inverse = jnp.where(own > 0, jax.lax.rsqrt(own), 0)
    absolute = jax.tree.map(lambda x: jnp.abs(x) if is_float(x) else x, residual)
    return Magnitudes(
        residual_volatility=jnp.sqrt(own / scale),
        correlated=inverse * absolute.multiply(inverse),
        common_volatility=jnp.sqrt(jnp.maximum(variances - own, 0) / scale),
    )


def _typical_variance(variances: Array, held: Array) -> Array:
    """A geometric mean, which assets with next to no risk must not drag down."""

    def mean_above(least: Array | float) -> Array:
        counted = held & (variances > least)
        total, count = fold(sums=[jnp.where(counted, logs, 0), counted.astype(logs.dtype)])
        return jnp.exp(total / count)

    logs = jnp.log(variances)
    return mean_above(mean_above(0) * jnp.finfo(variances.dtype).eps ** 0.5)


def _typical_total(lower: Array, upper: Array, holdings: Array, differentiable: bool) -> Array:
    """The most that a limit or a holding forces. If all allow 0: the nearest limit, or 1."""
    forced = jnp.maximum(
        jnp.abs(jnp.clip(0, lower, upper)), jnp.pad(holdings, (0, len(lower) - len(holdings)))
    )
    distances = jnp.minimum(*(jnp.where(x == 0, jnp.inf, jnp.abs(x)) for x in (lower, upper)))
    if differentiable:
        most, negated_nearest = forced.max(), -distances.min()
    else:
        most, negated_nearest = fold(maxima=jax.lax.stop_gradient([forced, -distances]))
    return jnp.where(most > 0, most, jnp.where(negated_nearest > -jnp.inf, -negated_nearest, 1))
