"""Every constrained problem in one standard form, scaled so that tolerances are relative.

    minimise    ½ wᵀ Q w - gainᵀ w + Σᵢ tollᵢ |wᵢ - anchorᵢ|,    Q = Σ / scale + diag(ridge)
    subject to  lower ≤ w ≤ upper,    row_lower ≤ rows w ≤ row_upper

The budget is the first row. A target return, if there is one, is the last.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import dot, is_float
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.portfolio.mandate import Mandate


class Program(NamedTuple):
    covariance: Covariance
    scale: Array
    ridge: Array
    gain: Array
    toll: Array
    anchor: Array
    lower: Array
    upper: Array
    rows: Array
    row_lower: Array
    row_upper: Array
    held: Array  # False for excluded assets, whose bounds are both zero.
    row_norms: Array  # What each of the caller's rows was divided by.
    objective_unit: Array  # What the caller's objective was divided by.

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.gain.dtype).eps)

    @property
    def tolerance(self) -> float:
        """Relative error that rounding can explain: near 3e-13 in float64, 3e-6 in float32."""
        return float(self.eps**0.8 * (1 + len(self.gain) ** 0.5 / 32))

    @property
    def size(self) -> Array:
        """A typical total weight: the most that any limit or holding forces, else 1."""
        lower, upper = (
            jnp.append(self.lower, self.row_lower),
            jnp.append(self.upper, self.row_upper),
        )
        size = jnp.abs(jnp.append(jnp.clip(0, lower, upper), self.anchor)).max()
        return jnp.where(size > 0, size, 1)

    @property
    def curvature(self) -> Array:
        return self.covariance.diagonal() / self.scale + self.ridge

    def gradient(self, weights: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient in the weights, without the bounds and the tolls."""
        risk = self.covariance.multiply(weights) / self.scale
        return risk + self.ridge * weights - self.gain + dot(multipliers, self.rows)

    def gradient_noise(self, weights: Array, multipliers: Array) -> Array:
        """The size below which an entry of the gradient cannot be told from zero."""
        absolute = jax.tree.map(lambda x: jnp.abs(x) if is_float(x) else x, self)
        terms = absolute.gradient(jnp.abs(weights), 0 * multipliers) + 2 * absolute.gain + self.toll
        # Multipliers that cancel each other can be huge, and must not excuse a poor solution.
        from_rows = dot(jnp.abs(multipliers), absolute.rows)
        noise: Array = terms + jnp.minimum(from_rows, terms.max() / self.eps**0.25)
        return self.tolerance * noise

    def row_noise(self, weights: Array) -> Array:
        return self.tolerance * jnp.abs(weights).sum()


def standard_form(covariance: Covariance, mandate: Mandate) -> Program:
    zeros = jnp.zeros(covariance.n_assets, covariance.dtype)

    def given(value: Array | None, default: float) -> Array:
        return zeros + (default if value is None else value)

    def bound(value: Array | None, default: float, tighter: Callable[..., Array]) -> Array:
        own = value is not None and value.size > 1
        return jnp.where(held, given(value, default), tighter(value, 0) if own else 0)

    held = zeros == 0 if mandate.excluded is None else ~mandate.excluded
    scale = jax.lax.stop_gradient(jnp.exp(jnp.log(covariance.diagonal()).mean(where=held)))
    seeks_return = mandate.risk_aversion is not None
    unit = scale * (2 if mandate.risk_aversion is None else mandate.risk_aversion)

    budget = mandate.budget[None]
    blocks = [(zeros[None] + 1, budget, budget)]
    if mandate.rows is not None and mandate.row_lower is not None and mandate.row_upper is not None:
        blocks.append((mandate.rows, mandate.row_lower, mandate.row_upper))
    returns = jnp.where(held, given(mandate.expected_returns, 0), 0)
    if mandate.target_return is not None:
        blocks.append((returns[None], mandate.target_return[None], mandate.target_return[None]))
    rows, row_lower, row_upper = map(jnp.concatenate, zip(*blocks, strict=True))
    norms = jax.lax.stop_gradient(jnp.abs(rows).max(axis=1))
    norms = jnp.where(norms > 0, norms, 1)

    anchor = given(mandate.previous, 0)
    push = 0 if mandate.push is None else mandate.push / scale
    ridge = 2 * given(mandate.quadratic_cost, 0) / unit
    return Program(
        covariance=covariance,
        scale=scale,
        ridge=ridge,
        gain=ridge * anchor + (returns / unit if seeks_return else 0) - push,
        toll=given(mandate.proportional_cost, 0) / unit,
        anchor=anchor,
        lower=bound(mandate.lower, -jnp.inf, jnp.fmax),
        upper=bound(mandate.upper, jnp.inf, jnp.fmin),
        rows=rows / norms[:, None],
        row_lower=row_lower / norms,
        row_upper=row_upper / norms,
        held=held,
        row_norms=norms,
        objective_unit=unit,
    )


def well_posed(program: Program) -> Array:
    """Whether every number is in its range. Only limits may be infinite."""
    p = program
    finite = jnp.concatenate([p.ridge, p.gain, p.toll, p.anchor, p.rows.ravel()])
    lower, upper = jnp.append(p.lower, p.row_lower), jnp.append(p.upper, p.row_upper)
    signs = (p.ridge >= 0).all() & (p.toll >= 0).all() & (p.objective_unit > 0)
    limits = (lower < jnp.inf).all() & (upper > -jnp.inf).all()
    return jnp.isfinite(finite).all() & jnp.isfinite(p.objective_unit) & signs & limits


def proves_infeasible(program: Program, direction: Array) -> Array:
    """Farkas: this mix of the rows is larger anywhere in the bounds than its limits allow."""
    p = program
    limits = jnp.where(direction > 0, p.row_upper, p.row_lower)
    direction = jnp.where(jnp.isfinite(limits), direction, 0)
    allowed = direction * jnp.where(direction == 0, 0, limits)
    mix, length = dot(direction, p.rows), jnp.abs(direction).sum()
    bounds = jnp.where(mix > 0, p.lower, p.upper)
    # An open bound spoils the proof, unless its coefficient is so small that only an absurd
    # weight could exploit it.
    negligible = jnp.isinf(bounds) & (jnp.abs(mix) <= p.eps**0.5 * length)
    least = mix * jnp.where(negligible, -jnp.sign(mix) * p.size / p.eps**0.25, bounds)
    noise = jnp.abs(least).sum() + jnp.abs(allowed).sum() + length * p.size
    return least.sum() - allowed.sum() > noise * p.tolerance / 4


def plainly_infeasible(program: Program) -> Array:
    """Whether some limits cross, or one row alone is out of the bounds' reach."""
    p = program
    single_rows = jnp.eye(len(p.rows), dtype=p.rows.dtype)
    proofs = jax.vmap(proves_infeasible, (None, 0))(p, jnp.concatenate([single_rows, -single_rows]))
    return (p.lower > p.upper).any() | (p.row_lower > p.row_upper).any() | proofs.any()
