"""The interface that every covariance type offers, and all that the optimisers see."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hmvp_jax.arrays import as_floats, check_shape, is_concrete, nan_unless
from hmvp_jax.compilation import make_room_to_compile
from hmvp_jax.covariance.lanes import in_lanes
from hmvp_jax.errors import InputError, Labels, NotPositiveDefiniteError, name_assets
from hmvp_jax.limits import MAX_DENSE_ASSETS, check_limit


class Factors(Protocol):
    """A decomposition's arrays. They are constants: nothing differentiates through them."""

    def solve(self, rhs: Array) -> Array:
        """Σ⁻¹ rhs, for one vector."""

    def pivots(self) -> Array:
        """Each asset's variance given the assets eliminated before it."""


def rounding_margin(dtype: Any) -> float:
    """The share of a variance below which a pivot cannot be told from zero."""
    return 64 * float(jnp.finfo(dtype).eps)


class Covariance(ABC):
    """A symmetric positive definite matrix, stored by its structure. A pytree."""

    #: Asset names, if it was built from a labelled table. Transformations drop them.
    labels: Labels = None

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """(*batch, assets), where a batch comes from building the covariance under ``vmap``."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Each asset's variance."""

    @abstractmethod
    def _multiply(self, vector: Array) -> Array: ...

    @abstractmethod
    def _decompose(self) -> Factors: ...

    @abstractmethod
    def _logdet(self) -> Array: ...

    @abstractmethod
    def _assemble(self) -> Array: ...

    @abstractmethod
    def _restrict(self, free: Array, shift: Array) -> Self:
        """The same structure, with the assets that are not ``free`` cut loose from all the
        others and ``shift`` added to the diagonal. Every constraint comes down to this."""

    @abstractmethod
    def _pairs(self) -> Array:
        """The (pairs, 2) assets that have a covariance. ``n_assets`` marks an empty slot."""

    @abstractmethod
    def _shares(self, weights: Array) -> list[Array]:
        """wᵀ Σ w as non-negative parts: an array per level, with an entry per cluster."""

    def _loadings(self) -> Array | None:
        return None

    def _solve_once(self, columns: Array) -> Array:
        """Σ⁻¹ columns, when the factors will not be needed again. It has no derivative."""
        return by_column(self._decompose().solve, columns)

    def _excluded(self) -> Array | None:
        """The assets that no portfolio may hold, if any."""
        return None

    def _explain(self, labels: Labels) -> str | None:
        """A cause of failure that only this type can name."""
        return None

    def _pivots_at_failure(self) -> Array:
        return factorise(self).factors.pivots()

    def _place(self, asset: int) -> tuple[Any, str]:
        """The assets eliminated together with this one, and where, for a message."""
        return [asset], ""

    def _with_labels(self, labels: Labels) -> Self:
        object.__setattr__(self, "labels", labels)
        return self

    @property
    def n_assets(self) -> int:
        return self._shape[-1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(jnp.result_type(*jax.tree.leaves(self)))

    def matvec(self, x: ArrayLike) -> Array:
        """Σ x, for x of shape (assets,) or (assets, columns)."""
        return _matvec(self, _as_columns(self, "x", x))

    def factorise(self) -> "Factorisation":
        """Factorise once, to solve for any number of right-hand sides."""
        factorisation = factorise(self)
        if is_concrete(factorisation) and not factorisation.positive_definite:
            raise not_positive_definite(self)
        return factorisation

    def solve(self, b: ArrayLike) -> Array:
        """Σ⁻¹ b, for b of shape (assets,) or (assets, columns)."""
        return self.factorise().solve(b)

    def logdet(self) -> Array:
        """log det Σ, from the pivots."""
        return nan_unless(self.factorise().positive_definite, _logdet(self))

    def to_dense(self) -> Array:
        """The (assets, assets) matrix."""
        check_limit(self.n_assets, MAX_DENSE_ASSETS, "assets for a dense matrix")
        check_single(self)
        return self._assemble()


class Factorisation(NamedTuple):
    """A covariance with its factors. ``margin`` is the least ratio of a pivot to its variance."""

    covariance: Covariance
    factors: Factors
    margin: Array

    @property
    def positive_definite(self) -> Array:
        return self.margin > rounding_margin(self.margin.dtype)

    def solve(self, b: ArrayLike) -> Array:
        """Σ⁻¹ b. Under a transformation it is NaN if Σ is not positive definite."""
        return _checked_solve(self, _as_columns(self.covariance, "b", b))


@jax.jit
def factorise(covariance: Covariance) -> Factorisation:
    """Factorise, and leave the verdict to the caller."""
    make_room_to_compile()
    check_single(covariance)
    constant = jax.lax.stop_gradient(covariance)
    factors = constant._decompose()
    margin = in_lanes(_least_ratio)(factors.pivots(), constant.diagonal())
    return Factorisation(covariance, factors, margin)


def solve(factorisation: Factorisation, rhs: Array) -> Array:
    """Σ⁻¹ rhs with no check. Since dx = Σ⁻¹ (d rhs - dΣ x), a derivative is one more solve."""
    covariance, factors, _ = factorisation

    def solve_vector(vector: Array) -> Array:
        solution: Array = jax.lax.custom_linear_solve(
            covariance._multiply, vector, lambda _, b: factors.solve(b), symmetric=True
        )
        return solution

    return by_column(solve_vector, rhs)


def by_column(function: Callable[[Array], Array], array: Array) -> Array:
    return function(array) if array.ndim == 1 else jax.vmap(function, 1, 1)(array)


def check_single(covariance: Covariance) -> None:
    """Refuse a batch where one covariance is expected."""
    if len(covariance._shape) > 1:
        raise InputError("This is a batch of covariances. Use `min_variance_batch` or `jax.vmap`.")


def not_positive_definite(covariance: Covariance) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(f"The covariance {failure(covariance, covariance.labels)}.")


def failure(covariance: Covariance, labels: Labels) -> str:
    """What is wrong with a concrete covariance that failed, and for which assets."""
    if cause := covariance._explain(labels):
        return cause
    variances = np.asarray(covariance.diagonal())
    if len(broken := np.flatnonzero(~np.isfinite(covariance.matvec(np.zeros_like(variances))))):
        return f"has NaN or infinite entries for {name_assets(broken, labels)}"
    if len(broken := np.flatnonzero(variances <= 0)):
        assets = name_assets(broken, labels)
        return f"is not positive definite: the variance is zero or negative for {assets}"
    ratios = np.asarray(covariance._pivots_at_failure()) / variances
    asset = int(np.argmin(np.where(np.isfinite(ratios), ratios, np.inf)))
    together, place = covariance._place(asset)
    where = name_assets(together, labels) + place
    if ratios[asset] < -np.sqrt(rounding_margin(ratios.dtype)):
        return (
            f"is not positive definite: it is indefinite at {where}. "
            "The covariances there are too large for the variances"
        )
    return (
        f"is not positive definite: it is singular in {ratios.dtype} at {where}. "
        "Remove assets that repeat others, or estimate the covariance with shrinkage"
    )


def _least_ratio(pivots: Array, variances: Array) -> Array:
    ratios = pivots / jnp.abs(variances)
    # On a CPU, `min` over many rows takes a sixth of the whole solve. Folding first does not.
    while len(ratios) > 8:
        rows = -(-len(ratios) // 8)
        starts = [min(k * rows, len(ratios) - rows) for k in range(8)]
        ratios = reduce(jnp.minimum, (ratios[start : start + rows] for start in starts))
    return ratios.min(axis=0)


def _as_columns(covariance: Covariance, name: str, value: ArrayLike) -> Array:
    (array,) = as_floats(value)
    shape = (covariance.n_assets, None)[: max(array.ndim, 1)]
    check_shape(name, array, shape, f"a row for each of {covariance.n_assets} assets")
    return array.astype(covariance.dtype)


@jax.jit
def _matvec(covariance: Covariance, x: Array) -> Array:
    check_single(covariance)
    return by_column(covariance._multiply, x)


@jax.jit
def _logdet(covariance: Covariance) -> Array:
    return covariance._logdet()


@jax.jit
def _checked_solve(factorisation: Factorisation, rhs: Array) -> Array:
    return nan_unless(factorisation.positive_definite, solve(factorisation, rhs))
