"""Every constrained problem in one standard form, scaled so that tolerances are relative.

    minimise    ½ xᵀ Σ x / scale + Σᵢ costᵢ(wᵢ),    where x = w - centre
    subject to  lower ≤ w ≤ upper,    row_lower ≤ rows w + sums d ≤ row_upper

    costᵢ(w) = ½ ridgeᵢ w² - gainᵢ w + impactᵢ |w - previousᵢ|^1.5
               + Σₖ l1_weightsₖᵢ |w - breakpointsₖᵢ|

Here dₖ = Σᵢ |wᵢ - breakpointsₖᵢ| is a *distance*: turnover if the breakpoints are what is held, and
gross exposure if they are zero. A limit on dₖ adds its multiplier to the L1 weights. An asset's
*kinks* are its bounds and its breakpoints, and it is *free* if it is on none of them.

With Σ = B F Bᵀ + H, the loadings B and the rows share one matrix of ``columns``. So one product
gives a portfolio's exposures and its rows' values, and a band on an exposure costs no more.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import add_rows, dot, inner
from hmvp_jax.covariance.factor import FactorModel, count_factors
from hmvp_jax.covariance.interface import Covariance


class Magnitudes(NamedTuple):
    """Constants for each asset, from which rounding errors are bounded with no product."""

    residual_volatility: Array  # √(Hᵢᵢ / scale).
    correlated: Array  # The sizes of its correlations in H, summed, with the 1 on the diagonal.
    common_volatility: Array  # From the factors, as if they were uncorrelated.


class Program(NamedTuple):
    covariance: Covariance
    centre: Array
    ridge: Array
    gain: Array
    l1_weights: Array  # (distances, assets). There are as few as the mandate needs, often none.
    breakpoints: Array
    impact: Array | None  # It is measured from the last of the breakpoints.
    lower: Array
    upper: Array
    columns: Array  # (assets, columns): the loadings, then the caller's own rows.
    few_columns: Array  # For the budget and a target. They are apart so that B need not be copied.
    mix: Array  # (rows, all columns), such that rows = mix [columns, few_columns]ᵀ.
    sums: Array  # (rows, distances).
    row_lower: Array
    row_upper: Array
    barrier: Array | None  # The strength of the logarithms that stand in for limits, if any do.
    held: Array  # False for excluded and tracked assets, whose bounds are both zero.
    scale: Array
    variances: Array  # As if the factors were uncorrelated. They serve only as sizes.
    typical_variance: Array
    typical_curvature: Array
    size: Array  # A typical total weight.
    row_norms: Array  # What each of the caller's rows was divided by.
    objective_unit: Array  # What the caller's objective was divided by.
    damping: Array  # Added to a singular Σ / scale to take a step, and never to judge one.
    magnitudes: Magnitudes
    # A row may miss its limit by this times its multiplier. Only the dual method's steps read it.
    softness: Array | None = None

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.gain.dtype).eps)

    @property
    def tolerance(self) -> float:
        """Relative error that rounding can explain: near 3e-13 in float64, 3e-6 in float32."""
        return float(self.eps**0.8 * (1 + len(self.gain) ** 0.5 / 32))

    @property
    def residual(self) -> Covariance:
        """H. A covariance without factors is all residual."""
        model = self.covariance
        return model.residual if isinstance(model, FactorModel) else model

    @property
    def n_factors(self) -> int:
        return count_factors(self.covariance)

    @property
    def n_rows(self) -> int:
        return len(self.mix)

    @property
    def rows(self) -> Array:
        """(rows, assets), written out. The solver's steps have no need of it."""
        return dot(self.mix, jnp.hstack([self.columns, self.few_columns]).T)

    @property
    def curvature(self) -> Array:
        return self.variances / self.scale + self.ridge + self.damping

    @property
    def equalities(self) -> Array:
        return self.row_lower == self.row_upper

    def with_rows(self, rows: Array) -> Self:
        """With these rows, written out, in place of its own."""
        columns = jnp.hstack([self.columns[:, : self.n_factors], rows.T])
        mix = jnp.eye(len(rows), columns.shape[1], self.n_factors, rows.dtype)
        return self._replace(columns=columns, few_columns=self.few_columns[:, :0], mix=mix)

    def own_terms_of(self, assets: Array) -> Self:
        """With only these assets' costs and bounds. The covariance and the rows stay whole."""
        return self._replace(
            ridge=self.ridge[assets],
            gain=self.gain[assets],
            l1_weights=self.l1_weights[:, assets],
            breakpoints=self.breakpoints[:, assets],
            impact=None if self.impact is None else self.impact[assets],
            lower=self.lower[assets],
            upper=self.upper[assets],
        )

    def damped_for(self, definite: Array) -> Self:
        """If Σ is definite, only the variances that are lost in rounding need any damping."""
        return self._replace(damping=jnp.where(definite, 0, self.damping)).damped_below(self.eps)

    def damped_below(self, share: Array | float) -> Self:
        """With damping for the assets whose variance is under this share of a typical one."""
        least = share * self.typical_variance
        slight = jnp.where(self.variances < least, least / self.scale, 0)
        return self._replace(damping=jnp.maximum(self.damping, slight))

    def variance(self, weights: Array) -> Array:
        return dot(weights - self.centre, self.covariance.multiply(weights - self.centre))

    def exposures(self, weights: Array) -> Array:
        """To each of the columns."""
        return jnp.append(inner(self.columns, weights), inner(self.few_columns, weights))

    def combine(self, amounts: Array) -> Array:
        """The sum of these amounts of the columns."""
        many, few = jnp.split(amounts, [self.columns.shape[1]])
        return dot(self.columns, many) + add_rows(self.few_columns.T * few[:, None])

    def factor_prices(self, exposures: Array) -> Array:
        """F exposures / scale, and 0 for the columns that are not loadings."""
        if not isinstance(self.covariance, FactorModel):
            return jnp.zeros_like(exposures)
        prices = self.covariance.covary(exposures[: self.n_factors]) / self.scale
        return jnp.pad(prices, (0, len(exposures) - self.n_factors))

    def gradient(self, weights: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient in the weights, without the bounds and the L1 terms."""
        active = weights - self.centre
        prices = self.factor_prices(self.exposures(active)) + dot(multipliers, self.mix)
        risk_and_rows = self.residual.multiply(active) / self.scale + self.combine(prices)
        return risk_and_rows + self.smooth_slope(weights)

    def smooth_slope(self, weights: Array) -> Array:
        """The slope of each asset's cost, without the L1 terms."""
        slope = self.ridge * weights - self.gain
        if self.impact is None:
            return slope
        return slope + 1.5 * self.impact * jnp.sign(self._trades(weights)) * self._roots(weights)

    def impact_cost(self, weights: Array) -> Array | float:
        if self.impact is None:
            return 0.0
        return self.impact * jnp.abs(self._trades(weights)) * self._roots(weights)

    def impact_curvature(self, weights: Array) -> Array | float:
        """0 for an asset that is not traded. It is on a kink, and has no curvature to speak of."""
        if self.impact is None:
            return 0.0
        return jnp.where(self._trades(weights) == 0, 0, 0.75 * self.impact / self._roots(weights))

    def _trades(self, weights: Array) -> Array:
        return weights - self.breakpoints[-1]

    def _roots(self, weights: Array) -> Array:
        """√|trade|, but 1 for no trade, where the derivative would be infinite."""
        trades = self._trades(weights)
        return jnp.sqrt(jnp.where(trades == 0, 1, jnp.abs(trades)))

    def offsets(self, weights: Array) -> Array:
        """(distances, assets): each weight less each of its breakpoints."""
        return weights[None] - self.breakpoints

    def all_l1_weights(self, multipliers: Array) -> Array:
        return self.l1_weights + dot(multipliers, self.sums)[:, None]

    def l1_slope(self, multipliers: Array, signs: Array) -> Array:
        """The rest of the gradient, for weights on these sides of the breakpoints."""
        return add_rows(self.all_l1_weights(multipliers) * signs)

    def signs_beside(self, weights: Array) -> tuple[Array, Array]:
        """The side of each breakpoint that is just above ``weights``, and the side just below."""
        one, points, at = jnp.ones((), weights.dtype), self.breakpoints, weights[None]
        return jnp.where(at >= points, one, -one), jnp.where(at > points, one, -one)

    def kinked(self, multipliers: Array) -> Array:
        """The breakpoints at which something is charged."""
        charged = self.all_l1_weights(multipliers) > 0
        return charged if self.impact is None else charged.at[-1].max(self.impact > 0)

    def is_free(self, weights: Array, multipliers: Array) -> Array:
        on_breakpoint = ((weights[None] == self.breakpoints) & self.kinked(multipliers)).any(axis=0)
        return (weights != self.lower) & (weights != self.upper) & ~on_breakpoint

    def row_values(
        self, weights: Array, signs: Array | None = None, exposures: Array | None = None
    ) -> Array:
        """With ``signs``, linear in the weights, and exact on those sides of the breakpoints."""
        offsets = self.offsets(weights)
        distances = jnp.abs(offsets) if signs is None else signs * offsets
        exposures = self.exposures(weights) if exposures is None else exposures
        return dot(self.mix, exposures) + dot(self.sums, distances.sum(axis=1))

    def softened(self, row_values: Array, multipliers: Array) -> Array:
        """The values that soft rows compare with their limits."""
        return row_values if self.softness is None else row_values - self.softness * multipliers

    def row_slopes(self, signs: Array) -> Array:
        return self.rows + dot(self.sums, signs)

    def row_targets(self, side: Array) -> Array:
        """The upper limit where ``side`` is positive, and the lower where it is negative."""
        return jnp.where(side > 0, self.row_upper, jnp.where(side < 0, self.row_lower, 0))


class Optimum(NamedTuple):
    """A program's solution, with the price of each row and bound in the program's units."""

    weights: Array
    multipliers: Array
    lower_prices: Array
    upper_prices: Array
