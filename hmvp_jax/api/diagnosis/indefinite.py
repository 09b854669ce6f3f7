"""Why a concrete covariance is not positive definite, and for which assets."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hmvp_jax.backend.compat import at_once
from hmvp_jax.covariance.dense import FILE_ROUNDING, Dense
from hmvp_jax.covariance.edges import OnEdges
from hmvp_jax.covariance.factor import FactorModel, is_semidefinite, standardise
from hmvp_jax.covariance.hierarchical import Hierarchical
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.covariance.inverse import invert, rounding_margin
from hmvp_jax.covariance.sparse import Sparse
from hmvp_jax.errors import Labels, NotPositiveDefiniteError, listing, name_assets
from hmvp_jax.frames.axes import Names
from hmvp_jax.frames.convert import is_sparse
from hmvp_jax.graphs.hierarchy import interior_nodes, locate
from hmvp_jax.schur.indexed import core_block


def not_positive_definite(covariance: Covariance, names: Names) -> NotPositiveDefiniteError:
    with at_once():
        return NotPositiveDefiniteError(f"The covariance {_failure(covariance, names)}.")


def check_entries(matrix: Any, labels: Labels) -> None:
    """Raise unless a concrete matrix, dense or SciPy's, is finite and symmetric."""
    if flaw := _flawed_entry(matrix):
        raise NotPositiveDefiniteError(f"The covariance {flaw[0]} {name_assets(flaw[1], labels)}.")


def _flawed_entry(matrix: Any) -> tuple[str, Any] | None:
    matrix = (matrix.tocsr() if is_sparse(matrix) else np.asarray(matrix)).astype(float)
    volatilities = np.sqrt(np.abs(matrix.diagonal()))
    with np.errstate(invalid="ignore"):
        gaps = matrix - matrix.T  # NaN wherever an entry is not finite.
        i, j = gaps.nonzero()
        sizes = np.abs(np.asarray(gaps[i, j]).ravel()) if len(i) else np.zeros(0)
        asymmetric = sizes > FILE_ROUNDING * volatilities[i] * volatilities[j]
    for broken, cause in (
        (~np.isfinite(sizes), "has a NaN or infinite entry for"),
        (asymmetric, "is not symmetric: its triangles differ for"),
    ):
        if broken.any():
            return cause, np.unique([i[broken][0], j[broken][0]])
    return None


def _failure(covariance: Covariance, names: Names) -> str:
    labels, variances = names.assets, np.asarray(covariance.diagonal())
    if isinstance(covariance, FactorModel) and (cause := _failed_part(covariance, names)):
        return cause
    if isinstance(covariance, Dense) and (flaw := _flawed_entry(covariance.matrix)):
        return f"{flaw[0]} {name_assets(flaw[1], labels)}"
    if len(broken := np.flatnonzero(~np.isfinite(covariance.multiply(jnp.zeros_like(variances))))):
        return f"has NaN or infinite entries for {name_assets(broken, labels)}"
    if len(broken := np.flatnonzero(variances <= 0)):
        assets = name_assets(broken, labels)
        return f"is not positive definite: the variance is zero or negative for {assets}"
    ratios = _pivots(covariance) / variances
    asset = int(np.argmin(np.where(np.isfinite(ratios), ratios, np.inf)))
    together, place = _surroundings(covariance, asset)
    where = name_assets(together, labels) + place
    if ratios[asset] < -np.sqrt(rounding_margin(ratios.dtype)):
        return (
            f"is not positive definite: it is indefinite at {where}. "
            "The covariances there are too large for the variances"
        )
    return (
        f"is not positive definite: it is singular in {ratios.dtype} at {where}. "
        "Remove assets that repeat others, estimate the covariance with shrinkage, "
        "or set limits that leave only one best portfolio"
    )


def _failed_part(model: FactorModel, names: Names) -> str | None:
    if len(broken := np.flatnonzero(~np.isfinite(model.loadings).all(axis=1))):
        return f"has NaN or infinite loadings for {name_assets(broken, names.assets)}"
    if not invert(model.residual).exists:
        opening = "needs a valid residual, but this one " if model.loadings.size else ""
        return opening + _failure(model.residual, Names(names.assets))
    if (matrix := model.factor_covariance) is None:
        return None

    def factors(positions: Any) -> str:
        return "factors " + listing(names.factors[k] if names.factors else k for k in positions)

    opening = "needs a valid `factor_covariance`, but this one"
    if flaw := _flawed_entry(matrix):
        return f"{opening} {flaw[0]} {factors(flaw[1])}"
    if is_semidefinite(matrix) and not np.isnan(model.ldl().pivots()).all():
        return None
    correlations = np.nan_to_num(np.asarray(standardise(matrix)[1], float)).clip(-2, 2)
    worst = np.abs(np.linalg.eigh(correlations)[1][:, 0])
    culprits = factors(np.flatnonzero(worst > worst.max() / 3))
    return f"{opening} is not positive semidefinite: a mix of {culprits} has a negative variance"


def _pivots(covariance: Covariance) -> Any:
    """The pivots as far as they mean anything. Cholesky does not say where it failed."""
    if isinstance(covariance, Dense):
        return _pivots_until_failure(covariance.matrix)
    if not isinstance(covariance, Sparse) or not len(covariance.plan.core):
        return np.asarray(covariance.ldl().pivots())
    ldl, core = covariance.ldl_by_index(), np.asarray(covariance.plan.core)
    pivots, real = np.array(ldl.variances), core < covariance.n_assets
    if (pivots > 0).all():
        pivots[core[real]] *= _pivots_until_failure(core_block(covariance.plan, ldl.triangle))[real]
    return pivots


def _pivots_until_failure(matrix: Any) -> Any:
    matrix = np.array(matrix)
    pivots = matrix.diagonal().copy()
    for i, variance in enumerate(pivots.tolist()):
        matrix[i:, i] -= matrix[i:, :i] @ matrix[i, :i]
        pivots[i] = matrix[i, i]
        if pivots[i] <= rounding_margin(matrix.dtype) * variance:
            break
        matrix[i:, i] /= np.sqrt(pivots[i])
    return pivots


def _surroundings(covariance: Covariance, asset: int) -> tuple[Any, str]:
    """The assets that share the blame with this one, and a remark on where they are."""
    match covariance:
        case FactorModel():
            return [asset], ", whose residual variance is negligible"
        case Hierarchical(hierarchy):
            level, cluster = locate(hierarchy, asset)
            together = interior_nodes(hierarchy, level)[:, cluster]
            return together, f" (level {level}, cluster {cluster})"
        case Dense(matrix):
            earlier = np.abs(matrix[asset, :asset] / np.sqrt(matrix.diagonal()[:asset]))
            return [*np.argsort(-earlier)[:1], asset], ""
        case OnEdges(variances=variances):
            unit = np.arange(len(variances)) == asset
            ties = np.abs(covariance.multiply(unit.astype(variances.dtype)) / np.sqrt(variances))
            return np.unique([np.argmax(np.where(unit, 0, ties)), asset]), ""
    return [asset], ""
