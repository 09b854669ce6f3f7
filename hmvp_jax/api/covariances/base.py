"""What every public covariance offers, and the types that have no constructor of their own."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.api.diagnosis.indefinite import not_positive_definite
from hmvp_jax.backend.arrays import by_column, void_unless
from hmvp_jax.backend.compat import is_concrete
from hmvp_jax.checks import check_shape
from hmvp_jax.covariance import by_level
from hmvp_jax.covariance.dense import Dense
from hmvp_jax.covariance.diagonal import Diagonal
from hmvp_jax.covariance.entries import assemble
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.covariance.inverse import Inverse, invert
from hmvp_jax.covariance.partial_hierarchy import Placed
from hmvp_jax.errors import InputError, Labels
from hmvp_jax.frames.axes import NO_NAMES, Axes, Names
from hmvp_jax.limits import MAX_DENSE_ASSETS, check_limit

Kind = TypeVar("Kind", bound=type)


def pytree_without_names(cls: Kind) -> Kind:
    """Names stay out of transformations, so that other names never cause another compilation."""
    own = [part for part in fields(cls) if part.name != "names"]
    static = [part.name for part in own if part.metadata.get("static")]
    arrays = [part.name for part in own if part.name not in static]
    return jax.tree_util.register_dataclass(cls, arrays, static, drop_fields=["names"])


@dataclass(frozen=True, eq=False)
class Labelled(Covariance):
    """A covariance whose methods check and align what they are given."""

    names: Names = field(default=NO_NAMES, kw_only=True, repr=False)

    @property
    def labels(self) -> Labels:
        """The assets' names, if it was built from labelled tables. Transformations drop them."""
        return self.names.assets

    def matvec(self, x: Any) -> Array:
        """Σ x, for x of shape (assets,) or (assets, columns)."""
        check_single(self)
        return _multiply(self, _as_columns(self, self.labels, "x", x))

    def factorise(self) -> "Factorised":
        """Factorise once, to solve for any number of right-hand sides."""
        check_single(self)
        inverse = invert(self)
        if is_concrete(inverse) and not inverse.exists:
            raise not_positive_definite(self, self.names)
        return Factorised(inverse, names=self.names)

    def solve(self, b: Any) -> Array:
        """Σ⁻¹ b, for b of shape (assets,) or (assets, columns)."""
        return self.factorise().solve(b)

    def logdet(self) -> Array:
        """log det Σ, from the pivots."""
        return void_unless(self.factorise().positive_definite, by_level.logdet(self), self)

    def to_dense(self) -> Array:
        """The (assets, assets) matrix."""
        check_limit(self.n_assets, MAX_DENSE_ASSETS, "assets for a dense matrix")
        check_single(self)
        return assemble(self)


@pytree_without_names
@dataclass(frozen=True, eq=False)
class Factorised:
    """A covariance with its factorisation."""

    inverse: Inverse
    names: Names = field(default=NO_NAMES, kw_only=True, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Factorise again when unpickled, since another release may have stored its own form."""
        vars(self).update(state, inverse=invert(state["inverse"].covariance))

    @property
    def positive_definite(self) -> Array:
        return self.inverse.exists

    def solve(self, b: Any) -> Array:
        """Σ⁻¹ b. Under a transformation it is NaN if Σ is not positive definite."""
        return _solve(self.inverse, _as_columns(self.inverse.covariance, self.names.assets, "b", b))


@pytree_without_names
@dataclass(frozen=True, eq=False)
class DenseCovariance(Dense, Labelled):
    """A plain matrix."""


@pytree_without_names
@dataclass(frozen=True, eq=False)
class DiagonalCovariance(Diagonal, Labelled):
    """A factor model's specific variances."""


@pytree_without_names
@dataclass(frozen=True, eq=False)
class PlacedCovariance(Placed, Labelled):
    """An estimated model's residual."""


def check_single(covariance: Covariance) -> None:
    if len(covariance.shape) > 1:
        raise InputError("This is a batch of covariances. Use `min_variance_batch` or `jax.vmap`.")


def _as_columns(covariance: Covariance, labels: Labels, name: str, value: Any) -> Array:
    axes, size = Axes(asset=labels), covariance.n_assets
    table = axes.table(name, value, "asset", "column")
    array = axes.align(name, table, *("asset", "column")[: max(table.values.ndim, 1)])
    check_shape(name, array, (size, None)[: max(array.ndim, 1)], f"a row for each of {size} assets")
    return jnp.asarray(array, covariance.dtype)


@jax.jit
def _multiply(covariance: Covariance, x: Array) -> Array:
    return by_column(covariance.multiply, x)


@jax.jit
def _solve(inverse: Inverse, rhs: Array) -> Array:
    solution = inverse.multiply(rhs, lean=True)  # It may have been factorised on another platform.
    return void_unless(inverse.exists, solution, (inverse.covariance, rhs))
