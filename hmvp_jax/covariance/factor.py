"""Common factors plus a structured residual, solved exactly by Woodbury's identity."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hmvp_jax.arrays import as_floats, check_shape, dot, is_float
from hmvp_jax.covariance.base import (
    Covariance,
    Factors,
    by_column,
    check_single,
    factorise,
    failure,
    solve,
)
from hmvp_jax.covariance.dense import Cholesky, as_covariance
from hmvp_jax.errors import Labels, name_assets
from hmvp_jax.labels import align

_PARTS = ("loadings", "residual", "excluded")


class Woodbury(NamedTuple):
    """Σ⁻¹ = H⁻¹ - H⁻¹ B (I + Bᵀ H⁻¹ B)⁻¹ Bᵀ H⁻¹."""

    residual: Factors
    solved_loadings: Array
    capacitance: Cholesky

    def solve(self, rhs: Array) -> Array:
        exposure = self.capacitance.solve(dot(rhs, self.solved_loadings))
        return self.residual.solve(rhs) - dot(self.solved_loadings, exposure)

    def pivots(self) -> Array:
        # The identity cancels digits where these are small beside the total variances, and it
        # needs H positive definite. So they are the ones to check.
        return self.residual.pivots()


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False)
class FactorCovariance(Covariance):
    """Σ = B Bᵀ + H, the model for real assets. One reduction of H serves k + 1 solves.

    Args:
        loadings: B, of shape (assets, factors), for factors of unit variance.
        residual: H, a positive definite covariance; usually a hierarchical one.

    Attributes:
        excluded: From ``estimate_covariance``, true for assets without a usable history.
            Every optimiser gives them weight 0. Otherwise None.
    """

    loadings: Array
    residual: Covariance
    excluded: Array | None

    def __init__(self, loadings: ArrayLike, residual: Covariance | ArrayLike) -> None:
        covariance = as_covariance(residual)
        check_single(covariance)
        labels = covariance.labels
        if hasattr(loadings, "columns"):
            table: Any = loadings
            labels = labels or tuple(table.index)
            loadings = align("loadings", table.T, labels).T
        (matrix,) = as_floats(loadings)
        size = covariance.n_assets
        check_shape("loadings", matrix, (size, None), f"({size}, factors): a row per asset")
        dtype = jnp.promote_types(matrix.dtype, covariance.dtype)
        covariance = jax.tree.map(lambda x: x.astype(dtype) if is_float(x) else x, covariance)
        vars(self).update(loadings=matrix.astype(dtype), residual=covariance, excluded=None)
        self._with_labels(labels)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _PARTS], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Any]) -> Self:
        return cls._from_parts(*parts)

    @classmethod
    def _from_parts(cls, loadings: Array, residual: Covariance, excluded: Array | None) -> Self:
        # JAX rebuilds pytrees from batches and placeholders, which the checks would refuse.
        covariance = object.__new__(cls)
        vars(covariance).update(loadings=loadings, residual=residual, excluded=excluded)
        return covariance

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.loadings.shape[:-1]

    def diagonal(self) -> Array:
        return self.residual.diagonal() + (self.loadings**2).sum(axis=-1)

    def _multiply(self, vector: Array) -> Array:
        return self.residual._multiply(vector) + dot(self.loadings, dot(vector, self.loadings))

    def _capacitance(self, solved_loadings: Array) -> Cholesky:
        identity = jnp.eye(self.loadings.shape[1], dtype=self.dtype)
        return Cholesky.of(identity + dot(self.loadings.T, solved_loadings))

    def _decompose(self) -> Woodbury:
        residual = self.residual._decompose()
        solved_loadings = by_column(residual.solve, self.loadings)
        return Woodbury(residual, solved_loadings, self._capacitance(solved_loadings))

    def _solve_once(self, columns: Array) -> Array:
        # One sweep for the loadings and the columns together: less to compile, and less to run.
        together = self.residual._solve_once(jnp.hstack([self.loadings, columns]))
        solved_loadings, solved = jnp.split(together, [self.loadings.shape[1]], axis=1)
        exposures = self._capacitance(solved_loadings).solve(dot(self.loadings.T, solved))
        return solved - dot(solved_loadings, exposures)

    def _logdet(self) -> Array:
        capacitance = self._capacitance(solve(factorise(self.residual), self.loadings))
        return self.residual._logdet() + jnp.log(capacitance.pivots()).sum()

    def _assemble(self) -> Array:
        return self.residual._assemble() + dot(self.loadings, self.loadings.T)

    def _restrict(self, free: Array, shift: Array) -> Self:
        loadings = jnp.where(free[:, None], self.loadings, 0)
        return self._from_parts(loadings, self.residual._restrict(free, shift), None)

    def _pairs(self) -> Array:
        return self.residual._pairs()

    def _shares(self, weights: Array) -> list[Array]:
        return [*self.residual._shares(weights), dot(weights, self.loadings) ** 2]

    def _loadings(self) -> Array:
        return self.loadings

    def _excluded(self) -> Array | None:
        return self.residual._excluded() if self.excluded is None else self.excluded

    def _explain(self, labels: Labels) -> str | None:
        broken = np.flatnonzero(~np.isfinite(self.loadings).all(axis=1))
        if len(broken):
            return f"has NaN or infinite loadings for {name_assets(broken, labels)}"
        if not factorise(self.residual).positive_definite:
            opening = "needs a valid residual, but this one " if self.loadings.size else ""
            return opening + failure(self.residual, labels)
        return None

    def _place(self, asset: int) -> tuple[Any, str]:
        return [asset], ", whose residual variance is negligible"
