"""A plain matrix behind the covariance interface."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from hmvp_jax.arrays import as_floats, check_shape, dot
from hmvp_jax.covariance.base import Covariance, rounding_margin
from hmvp_jax.errors import InputError, Labels, name_assets
from hmvp_jax.labels import column_labels, positions

# Files often keep six digits, which can round the two triangles apart.
ASYMMETRY_FROM_ROUNDING = 1e-5


class Cholesky(NamedTuple):
    lower: Array
    diagonal: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        lower = jnp.linalg.cholesky(matrix)
        # The pivots keep a failure's NaN. The factor does not, so a masked gradient stays finite.
        safe = jnp.where(jnp.isnan(lower), jnp.eye(len(matrix), dtype=matrix.dtype), lower)
        return cls(safe, jnp.diagonal(lower))

    def solve(self, rhs: Array) -> Array:
        return cho_solve((self.lower, True), rhs)

    def pivots(self) -> Array:
        return self.diagonal**2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseCovariance(Covariance):
    matrix: Array

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:-1]

    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def _multiply(self, vector: Array) -> Array:
        return (dot(self.matrix, vector) + dot(vector, self.matrix)) / 2

    def _decompose(self) -> Cholesky:
        factors = Cholesky.of(self.matrix)
        refused = asymmetric(self.matrix).any(axis=1)
        return factors._replace(diagonal=jnp.where(refused, jnp.nan, factors.diagonal))

    def _logdet(self) -> Array:
        return jnp.log(Cholesky.of(self.matrix).pivots()).sum()

    def _assemble(self) -> Array:
        return self.matrix

    def _restrict(self, free: Array, shift: Array) -> Self:
        kept = jnp.outer(free, free) | jnp.eye(self.n_assets, dtype=bool)
        return type(self)(jnp.where(kept, self.matrix, 0) + jnp.diag(shift))

    def _pairs(self) -> Array:
        return jnp.column_stack(jnp.triu_indices(self.n_assets, 1))

    def _shares(self, weights: Array) -> list[Array]:
        return [dot(weights, self._multiply(weights))[None]]

    def _explain(self, labels: Labels) -> str | None:
        return explain_entries(self.matrix, labels)

    def _pivots_at_failure(self) -> Array:
        # Cholesky does not say where it failed, so repeat the elimination until it does.
        matrix = np.array(self.matrix)
        ratios, variances = np.ones(len(matrix), matrix.dtype), matrix.diagonal().copy()
        for i in range(len(matrix)):
            matrix[i:, i] -= matrix[i:, :i] @ matrix[i, :i]
            ratios[i] = matrix[i, i] / variances[i]
            if ratios[i] <= rounding_margin(matrix.dtype):
                break
            matrix[i:, i] /= np.sqrt(matrix[i, i])
        return jnp.asarray(ratios * variances)

    def _place(self, asset: int) -> tuple[Any, str]:
        earlier = np.abs(self.matrix[asset, :asset] / np.sqrt(self.diagonal()[:asset]))
        return [*np.argsort(-earlier)[:1], asset], ""


def asymmetric(matrix: Array) -> Array:
    """The entries that differ from their mirror image by more than rounding."""
    volatility = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    return jnp.abs(matrix - matrix.T) > ASYMMETRY_FROM_ROUNDING * jnp.outer(volatility, volatility)


def explain_entries(matrix: Array, labels: Labels) -> str | None:
    """Why a concrete matrix is not even symmetric and finite, if it is not."""
    for broken, cause in (
        (~jnp.isfinite(matrix), "has a NaN or infinite entry for"),
        (asymmetric(matrix), "is not symmetric: its triangles differ for"),
    ):
        if broken.any():
            return f"{cause} {name_assets(np.unique(np.argwhere(broken)[0]), labels)}"
    return None


def as_matrix(table: Any) -> tuple[Array, Labels]:
    """A square array and its labels. A DataFrame's rows are put in the order of its columns."""
    labels = column_labels(table)
    (matrix,) = as_floats(table)
    size = matrix.shape[-1] if matrix.ndim else 1
    meaning = "as many rows as columns. For a batch, use `min_variance_batch`"
    check_shape("covariance", matrix, (size, size), meaning)
    if size == 0:
        raise InputError("The covariance has no assets.")
    if labels is not None and list(table.index) != list(range(size)):
        matrix = matrix[np.array(positions("The covariance's rows", list(table.index), labels))]
    return matrix, labels


def as_covariance(value: Any) -> Covariance:
    if isinstance(value, Covariance):
        return value
    matrix, labels = as_matrix(value)
    return DenseCovariance(matrix)._with_labels(labels)
