"""Every constrained problem in one standard form, scaled so that tolerances are relative.

    minimise    ½ xᵀ Σ x / scale + ½ Σᵢ ridgeᵢ wᵢ² - gainᵀ w + Σₖᵢ tollsₖᵢ |wᵢ - anchorsₖᵢ|
    subject to  lower ≤ w ≤ upper,    row_lower ≤ rows w + sums d ≤ row_upper

Here x = w - centre, and dₖ = Σᵢ |wᵢ - anchorsₖᵢ|: turnover if the anchor is what is held, and gross
exposure if it is zero. A limit on dₖ is a toll whose size is the row's multiplier.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot, is_float, worth_keeping
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.portfolio.mandate import Mandate


class Program(NamedTuple):
    covariance: Covariance
    centre: Array
    ridge: Array
    gain: Array
    tolls: Array  # (anchors, assets). There are as few anchors as the mandate needs, often none.
    anchors: Array
    lower: Array
    upper: Array
    rows: Array
    sums: Array  # (rows, anchors).
    row_lower: Array
    row_upper: Array
    barrier: Array | None  # The strength of the logarithms that stand in for limits, if any do.
    held: Array  # False for excluded assets, whose bounds are both zero.
    scale: Array
    typical_variance: Array
    size: Array  # A typical total weight.
    row_norms: Array  # What each of the caller's rows was divided by.
    objective_unit: Array  # What the caller's objective was divided by.
    damping: Array  # Added to a singular Σ / scale to take a step, and never to judge one.

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.gain.dtype).eps)

    @property
    def tolerance(self) -> float:
        """Relative error that rounding can explain: near 3e-13 in float64, 3e-6 in float32."""
        return float(self.eps**0.8 * (1 + len(self.gain) ** 0.5 / 32))

    @property
    def curvature(self) -> Array:
        return self.covariance.diagonal() / self.scale + self.ridge + self.damping

    @property
    def equalities(self) -> Array:
        return self.row_lower == self.row_upper

    def damped_for(self, definite: Array) -> Self:
        """If Σ is definite, only the variances that are lost in rounding need any damping."""
        return self._replace(damping=jnp.where(definite, 0, self.damping)).damped_below(self.eps)

    def damped_below(self, share: Array | float) -> Self:
        """With damping for the assets whose variance is under this share of a typical one."""
        least = share * self.typical_variance
        slight = jnp.where(self.covariance.diagonal() < least, least / self.scale, 0)
        return self._replace(damping=jnp.maximum(self.damping, slight))

    def variance(self, weights: Array) -> Array:
        return dot(weights - self.centre, self.covariance.multiply(weights - self.centre))

    def gradient(self, weights: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient in the weights, without the bounds and the tolls."""
        risk = self.covariance.multiply(weights - self.centre) / self.scale
        return risk + self.ridge * weights - self.gain + dot(multipliers, self.rows)

    def all_tolls(self, multipliers: Array) -> Array:
        return self.tolls + dot(multipliers, self.sums)[:, None]

    def toll_slope(self, multipliers: Array, signs: Array) -> Array:
        """The rest of that gradient, for weights on these sides of the anchors."""
        return (self.all_tolls(multipliers) * signs).sum(axis=0)

    def row_values(self, weights: Array, signs: Array | None = None) -> Array:
        """With ``signs``, linear in the weights, and exact on those sides of the anchors."""
        offsets = weights - self.anchors
        distances = jnp.abs(offsets) if signs is None else signs * offsets
        return dot(self.rows, weights) + dot(self.sums, distances.sum(axis=1))

    def row_slopes(self, signs: Array) -> Array:
        return self.rows + dot(self.sums, signs)

    def gradient_noise(self, weights: Array, multipliers: Array) -> Array:
        """The size below which an entry of the gradient cannot be told from zero."""
        absolute = jax.tree.map(lambda x: jnp.abs(x) if is_float(x) else x, self.covariance)
        risk = absolute.multiply(jnp.abs(weights) + jnp.abs(self.centre)) / self.scale
        terms = risk + jnp.abs(self.ridge * weights) + jnp.abs(self.gain) + self.tolls.sum(axis=0)
        terms += self.damping * self.size  # A portfolio may have no risk at all.
        # Multipliers that cancel each other can be huge, and must not excuse a poor solution.
        from_rows = dot(jnp.abs(multipliers), jnp.abs(self.rows) + self.sums.sum(axis=1)[:, None])
        return self.tolerance * (terms + jnp.minimum(from_rows, terms.max() / self.eps**0.25))

    def row_noise(self, weights: Array) -> Array:
        return self.tolerance * jnp.maximum(jnp.abs(weights).sum(), jnp.abs(self.anchors).sum())


class Optimum(NamedTuple):
    """A program's solution, with the price of each row and bound in the program's units."""

    weights: Array
    multipliers: Array
    lower_prices: Array
    upper_prices: Array


def standard_form(covariance: Covariance, mandate: Mandate) -> Program:
    m, zeros = mandate, jnp.zeros(covariance.n_assets, covariance.dtype)
    held = zeros == 0 if m.excluded is None else ~m.excluded

    def given(value: Array | None, default: float = 0) -> Array:
        return zeros + (default if value is None else value)

    def bound(value: Array | None, default: float, tighter: Callable[..., Array]) -> Array:
        own = value is not None and value.size > 1
        return jnp.where(held, given(value, default), tighter(value, 0) if own else 0)

    returns, previous = jnp.where(held, given(m.expected_returns), 0), given(m.previous)
    centre, toll, ridge = -m.at_risk(zeros), given(m.proportional_cost), 2 * given(m.quadratic_cost)
    aversion = 2 if m.risk_aversion is None else m.risk_aversion
    gain = ridge * previous + (0 if m.risk_aversion is None else returns)
    gain = gain if m.push is None else gain - aversion * m.push

    # Each anchor and its toll, by the name of the limit on the distance from it.
    kinks = {} if m.max_gross is None else {"max_gross": (zeros, zeros)}
    if m.max_turnover is not None or m.proportional_cost is not None:
        kinks["max_turnover"] = previous, toll
    stacked = jnp.array(list(kinks.values()), zeros.dtype).reshape(len(kinks), 2, len(zeros))
    rows, row_lower, row_upper = _rows(m, returns)
    sums = [[kind == name for name in kinks] for kind in m.row_kinds]
    norms = jax.lax.stop_gradient(jnp.abs(rows).max(axis=1))
    norms = jnp.where(norms > 0, norms, 1)

    lower, upper = bound(m.lower, -jnp.inf, jnp.fmax), bound(m.upper, jnp.inf, jnp.fmin)
    row_lower, row_upper = row_lower / norms, row_upper / norms
    limits = jnp.append(lower, row_lower), jnp.append(upper, row_upper)
    size = _typical_total(*limits, jnp.maximum(jnp.abs(previous), jnp.abs(centre)))

    # The gradient is near the size of the weights, whether risk or return has the larger part.
    variances = covariance.diagonal()
    typical = worth_keeping(_typical_variance(jax.lax.stop_gradient(variances), held))
    scale = jnp.maximum(typical, (jnp.abs(gain) + toll).max() / aversion / size)
    scale = worth_keeping(jax.lax.stop_gradient(jnp.where(scale < jnp.inf, scale, typical)))
    unit = scale * aversion
    # Under s times this barrier, the objective is off by about s times one asset's part in it.
    own = variances * size**2 + (
        0 if m.risk_aversion is None else jnp.abs(returns) * size / aversion
    )
    barrier = own.mean(where=held) / scale / held.sum().astype(zeros.dtype)
    return Program(
        covariance=covariance,
        centre=centre,
        ridge=ridge / unit,
        gain=gain / unit,
        tolls=stacked[:, 1] / unit,
        anchors=stacked[:, 0],
        lower=lower,
        upper=upper,
        rows=rows / norms[:, None],
        sums=jnp.array(sums, zeros.dtype),
        row_lower=row_lower,
        row_upper=row_upper,
        barrier=None if m.smoothing is None else m.smoothing * barrier,
        held=held,
        scale=scale,
        typical_variance=typical,
        size=jax.lax.stop_gradient(size),
        row_norms=norms,
        objective_unit=unit,
        damping=jnp.finfo(zeros.dtype).eps ** 0.5 * (typical + jnp.abs(variances)) / scale,
    )


def _rows(m: Mandate, returns: Array) -> tuple[Array, ...]:
    """The linear part and the two limits of each of the mandate's ``row_kinds``."""

    def one(row: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
        return row[None], lower[None], upper[None]

    invested = m.budget if m.max_cash is None else m.budget - m.max_cash
    blocks = [one(jnp.ones_like(returns), invested, m.budget)]
    if m.rows is not None and m.row_lower is not None and m.row_upper is not None:
        blocks.append((m.rows, m.row_lower, m.row_upper))
    if m.target_return is not None:
        blocks.append(one(returns, m.target_return, m.target_return))
    for most in (m.max_gross, m.max_turnover):
        if most is not None:
            blocks.append(one(jnp.zeros_like(returns), jnp.full_like(most, -jnp.inf), most))
    return tuple(map(jnp.concatenate, zip(*blocks, strict=True)))


def _typical_variance(variances: Array, held: Array) -> Array:
    """A geometric mean, which assets with next to no risk must not drag down."""

    def mean_above(least: Array | float) -> Array:
        counted = held & (variances > least)
        total, count = jnp.where(counted, jnp.stack([logs, jnp.ones_like(logs)]), 0).sum(axis=1)
        return jnp.exp(total / count)

    logs = jnp.log(variances)
    return mean_above(mean_above(0) * jnp.finfo(variances.dtype).eps ** 0.5)


def _typical_total(lower: Array, upper: Array, holdings: Array) -> Array:
    """The most that a limit or a holding forces. If all allow 0: the nearest limit, or 1."""
    forced = jnp.maximum(jnp.abs(jnp.clip(0, lower, upper)).max(), holdings.max())
    nearest = jnp.minimum(*(jnp.where(x == 0, jnp.inf, jnp.abs(x)) for x in (lower, upper))).min()
    return jnp.where(forced > 0, forced, jnp.where(nearest < jnp.inf, nearest, 1))
