"""Estimate factors plus a hierarchical residual from returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.arrays import take
from hmvp_jax.compat import at_once, is_concrete, known_value
from hmvp_jax.covariance.factor import FactorModel
from hmvp_jax.covariance.placed import place
from hmvp_jax.errors import InputError
from hmvp_jax.estimation.annealing import Floats, anneal, strongest_partners
from hmvp_jax.estimation.factors import FactorFit, factor_capacity, fit_factors
from hmvp_jax.estimation.fitting import HierarchyFit, best_family, measure
from hmvp_jax.estimation.shrinkage import Shrinkage, in_range
from hmvp_jax.graphs.family import Family
from hmvp_jax.graphs.hierarchy import Hierarchy, Indices, smallest_hierarchy
from hmvp_jax.graphs.placement import occupants

# A bound on the spectral radius of the edges' correlations. Below 1, H is positive definite.
EDGE_BUDGET = 0.9


class Estimate(NamedTuple):
    covariance: FactorModel
    excluded: Array
    placement: HierarchyFit


def estimate(
    returns: Any,
    shrinkage: Shrinkage,
    placement: HierarchyFit | None = None,
    family: Family | str = "sierpinski",
    max_factors: int | None = None,
) -> Estimate:
    """The model for (periods, assets) returns. Without a placement, it makes one."""
    periods, assets = returns.shape
    capacity, factors = factor_capacity(periods, assets), None
    if max_factors is not None:
        capacity = min(max_factors, periods - 2, assets - 1)
    if placement is None:
        factors, placement = _fit_and_place(returns, shrinkage, family, capacity)
    if factors is None or not is_concrete((returns, shrinkage)):
        factors = fit_factors(returns, shrinkage, capacity)
    return Estimate(
        assemble(factors, placement, shrinkage), jnp.asarray(factors.excluded), placement
    )


def place_residuals(returns: Any, family: Family | str) -> HierarchyFit:
    """The placement that ``estimate`` makes with its default settings."""
    return _fit_and_place(returns, Shrinkage(), family, factor_capacity(*returns.shape))[1]


def assemble(factors: FactorFit, placement: HierarchyFit, shrinkage: Shrinkage) -> FactorModel:
    hierarchy, nodes = placement.hierarchy, placement.nodes
    covariances = _edge_covariances(factors, hierarchy, nodes, shrinkage)
    residual = place(hierarchy, nodes, factors.variances, covariances)
    return FactorModel(jnp.asarray(factors.loadings), residual, None)


def _fit_and_place(
    returns: Array, shrinkage: Shrinkage, family: Family | str, capacity: int
) -> tuple[FactorFit, HierarchyFit]:
    returns, shrinkage = jax.tree.map(_known_value, (returns, shrinkage))
    # Sorting the columns by their content makes even the rounding independent of their order.
    filled = np.nan_to_num(np.ascontiguousarray(returns))
    order = np.lexsort([*filled[-16:], (filled**2).sum(axis=0)])
    back = np.argsort(order)
    with at_once():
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
    if (known := known_value(value)) is None:
        raise InputError(
            "Placing assets on nodes is a discrete step that cannot run under jit or vmap. "
            "Call `place_assets(returns)` outside, and pass its result as `placement=`."
        )
    return np.asarray(known) if jnp.ndim(known) else float(known)


@jax.jit
def _edge_covariances(
    factors: FactorFit, hierarchy: Hierarchy, nodes: Array, shrinkage: Shrinkage
) -> Array:
    settings = in_range(shrinkage)
    i, j = on_edges = occupants(hierarchy, nodes)[hierarchy.edges].T
    products = take(factors.residuals, i) * take(factors.residuals, j)
    correlations = _credible(products.sum(axis=1), factors.noise)
    # These pairs were picked for being large, so chance has inflated them.
    sizes = jnp.maximum(jnp.abs(correlations) - settings.edge_threshold * factors.noise, 0)
    sizes = (sizes * settings.edge_scale).astype(correlations.dtype)
    loads = jnp.zeros_like(factors.variances).at[on_edges].add(sizes, mode="drop")
    scales = jnp.sqrt(factors.variances / jnp.maximum(loads / EDGE_BUDGET, 1))
    return jnp.sign(correlations) * sizes * take(scales, on_edges).prod(axis=0)
