"""Estimate factors plus a hierarchical residual from returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.arrays import as_floats, check_shape, is_concrete
from hmvp_jax.covariance.factor import FactorCovariance
from hmvp_jax.covariance.placed import PlacedCovariance, occupants, on_nodes
from hmvp_jax.errors import InputError
from hmvp_jax.estimation.annealing import Floats, anneal, strongest_partners
from hmvp_jax.estimation.factors import FactorFit, factor_capacity, fit_factors
from hmvp_jax.estimation.fitting import HierarchyFit, best_family, measure
from hmvp_jax.estimation.screening import MIN_PERIODS, check_finite, screen
from hmvp_jax.estimation.shrinkage import Shrinkage, in_range
from hmvp_jax.graphs.family import Family
from hmvp_jax.graphs.hierarchy import Hierarchy, Indices, smallest_hierarchy
from hmvp_jax.labels import column_labels
from hmvp_jax.limits import MAX_ESTIMATED_ASSETS, check_limit

# A bound on the spectral radius of the edges' correlations. Below 1, H is positive definite.
EDGE_BUDGET = 0.9


def estimate_covariance(
    returns: Any,
    *,
    shrinkage: Shrinkage | None = None,
    placement: HierarchyFit | None = None,
    family: Family | str = "sierpinski",
    max_factors: int | None = None,
) -> FactorCovariance:
    """Σ = B Bᵀ + H from returns: positive definite, deterministic, in the columns' own order.

    Assets with too little history, a stale price or no risk are named in a warning and marked
    in ``excluded``, and every optimiser gives them weight 0.

    Args:
        returns: (periods, assets), oldest first, with NaN for missing. May be a DataFrame.
        shrinkage: Settings, for instance from ``learn_shrinkage``.
        placement: From ``place_assets``. With it, the estimate works under ``jit`` and ``vmap``.
        family: The family to place the assets on, or ``"auto"``. Unused with ``placement``.
        max_factors: Columns of loadings; factors that look like noise get zero columns. By
            default about 1.25 √min(periods, assets), up to 32.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> returns = np.random.default_rng(0).normal(size=(30, 40))
        >>> hmvp.min_variance(hmvp.estimate_covariance(returns)).weights.shape
        (40,)
    """
    labels = column_labels(returns)
    values, settings = as_returns(returns), as_shrinkage(shrinkage)
    if is_concrete(values):
        screen(np.asarray(values), labels)
    return estimate(values, settings, placement, family, max_factors)[0]._with_labels(labels)


def place_assets(returns: Any, family: Family | str = "sierpinski") -> HierarchyFit:
    """The discrete step of ``estimate_covariance``: a node for each asset, from the residuals."""
    values = as_returns(returns)
    return _fit_and_place(values, Shrinkage(), family, factor_capacity(*values.shape))[1]


def estimate(
    returns: Array,
    shrinkage: Shrinkage,
    placement: HierarchyFit | None = None,
    family: Family | str = "sierpinski",
    max_factors: int | None = None,
) -> tuple[FactorCovariance, HierarchyFit]:
    """``estimate_covariance`` for checked arguments, with its placement and no warnings."""
    capacity = _capacity(returns, max_factors)
    factors = None
    if placement is None:
        factors, placement = _fit_and_place(returns, shrinkage, family, capacity)
    _check_placement(placement, returns.shape[1])
    if factors is None or not is_concrete((returns, shrinkage)):
        factors = fit_factors(returns, shrinkage, capacity)
    nodes = jnp.asarray(placement.nodes, jnp.int32)
    return assemble(factors, placement.hierarchy, nodes, shrinkage), placement


def as_returns(table: Any) -> Array:
    dates = getattr(table, "index", None) if hasattr(table, "columns") else None
    if hasattr(dates, "year") and dates is not None and not dates.is_monotonic_increasing:
        table = table.sort_index()
        dates = table.index
    (returns,) = as_floats(table)
    check_shape("returns", returns, (None, None), "two axes: (periods, assets)")
    if len(returns) < MIN_PERIODS or returns.shape[1] < 1:
        raise InputError(f"Need {MIN_PERIODS} periods and an asset at least, not {returns.shape}.")
    check_limit(returns.shape[1], MAX_ESTIMATED_ASSETS, "assets")
    if is_concrete(returns):
        check_finite(np.asarray(returns), column_labels(table), dates)
    return returns


def as_shrinkage(shrinkage: Shrinkage | None) -> Shrinkage:
    if shrinkage is None:
        return Shrinkage()
    if not isinstance(shrinkage, Shrinkage) or any(jnp.ndim(value) for value in shrinkage):
        raise InputError("`shrinkage` must be a Shrinkage with one number for each setting.")
    if is_concrete(shrinkage) and np.isnan(np.array(shrinkage)).any():
        raise InputError(f"A setting is NaN in {shrinkage}.")
    return shrinkage


def _capacity(returns: Array, max_factors: int | None) -> int:
    if max_factors is None:
        return factor_capacity(*returns.shape)
    if not isinstance(max_factors, int | np.integer) or max_factors < 0:
        raise InputError(f"`max_factors` must be a whole number from 0, not {max_factors!r}.")
    return min(int(max_factors), len(returns) - 2, returns.shape[1] - 1)


def _check_placement(placement: HierarchyFit, n_assets: int) -> None:
    if not isinstance(placement, HierarchyFit):
        raise InputError("`placement` must come from `place_assets` or `fit_hierarchy`.")
    check_shape("placement.nodes", jnp.asarray(placement.nodes), (n_assets,), "a node per asset")
    if is_concrete(placement.nodes):
        distinct = np.intersect1d(placement.nodes, np.arange(placement.hierarchy.n_nodes))
        if len(distinct) < n_assets:
            raise InputError(f"Each asset needs a node of its own in {placement.hierarchy}.")


def _fit_and_place(
    returns: Array, shrinkage: Shrinkage, family: Family | str, capacity: int
) -> tuple[FactorFit, HierarchyFit]:
    returns, shrinkage = jax.tree.map(_known_value, (returns, shrinkage))
    # Sorting the columns by their content makes even the rounding independent of their order.
    filled = np.nan_to_num(np.ascontiguousarray(returns))
    order = np.lexsort([*filled[-16:], (filled**2).sum(axis=0)])
    back = np.argsort(order)
    factors = jax.device_get(fit_factors(returns[:, order], shrinkage, capacity))
    residuals = np.asarray(factors.residuals, float)
    partners = strongest_partners(
        lambda rows: _credible(residuals[rows] @ residuals.T, factors.noise), len(order)
    )

    def correlation(i: Indices, j: Indices) -> Floats:
        return _credible(np.vecdot(residuals[i], residuals[j]), factors.noise)

    def fit(family: Family | str) -> HierarchyFit:
        hierarchy = smallest_hierarchy(family, len(order))
        nodes = anneal(hierarchy, partners)
        return measure(hierarchy, nodes, correlation, partners)._replace(nodes=nodes[back])

    return jax.tree.map(lambda x: x[back] if x.ndim else x, factors), best_family(fit, family)


def _credible(correlations: Any, noise: Array) -> Any:
    """Removing components makes correlations negative by itself, so those need more proof."""
    return correlations - correlations.clip(-noise, 0)


def _known_value(value: Any) -> Any:
    """The number behind a value that is only being differentiated."""
    known = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    if known is None:
        raise InputError(
            "Placing assets on nodes is a discrete step that cannot run under jit or vmap. "
            "Call `place_assets(returns)` outside, and pass its result as `placement=`."
        )
    return np.asarray(known) if jnp.ndim(known) else float(known)


@jax.jit
def assemble(
    factors: FactorFit, hierarchy: Hierarchy, nodes: Array, shrinkage: Shrinkage
) -> FactorCovariance:
    settings = in_range(shrinkage)
    i, j = on_edges = occupants(hierarchy, nodes)[hierarchy.edges].T
    products = on_nodes(factors.residuals, i, 0) * on_nodes(factors.residuals, j, 0)
    correlations = _credible(products.sum(axis=1), factors.noise)
    # These pairs were picked for being large, so chance has inflated them.
    sizes = jnp.maximum(jnp.abs(correlations) - settings.edge_threshold * factors.noise, 0)
    sizes = (sizes * settings.edge_scale).astype(correlations.dtype)
    loads = jnp.zeros_like(factors.variances).at[on_edges].add(sizes, mode="drop")
    scales = jnp.sqrt(factors.variances / jnp.maximum(loads / EDGE_BUDGET, 1))
    covariances = jnp.sign(correlations) * sizes * on_nodes(scales, on_edges, 0).prod(axis=0)
    residual = PlacedCovariance(hierarchy, factors.variances, covariances, nodes)
    return FactorCovariance._from_parts(factors.loadings, residual, factors.excluded)
