"""Estimate factors plus a hierarchical residual from returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import take
from hmvp_jax.backend.compat import is_concrete
from hmvp_jax.covariance.edges import definite_covariances
from hmvp_jax.covariance.factor import FactorModel
from hmvp_jax.covariance.partial_hierarchy import place
from hmvp_jax.errors import InputError
from hmvp_jax.estimation.factors import FactorFit, factor_capacity, fit_factors
from hmvp_jax.estimation.network.features import component_capacity, describe
from hmvp_jax.estimation.network.model import Network, model_parts
from hmvp_jax.estimation.placement.by_correlations import HierarchyFit
from hmvp_jax.estimation.placement.by_residuals import credible, fit_and_place, place_residuals
from hmvp_jax.estimation.shrinkage import Shrinkage, in_range
from hmvp_jax.graphs.family import Family
from hmvp_jax.graphs.hierarchy import Hierarchy
from hmvp_jax.graphs.occupancy import edge_pairs

Settings = Shrinkage | Network


class Estimate(NamedTuple):
    covariance: FactorModel
    excluded: Array
    placement: HierarchyFit


def estimate(
    returns: Any,
    shrinkage: Settings,
    placement: HierarchyFit | None = None,
    family: Family | str = "sierpinski",
    max_factors: int | None = None,
) -> Estimate:
    """The model for (periods, assets) returns. Without a placement, it makes one."""
    capacity, factors = count_loadings(returns.shape, shrinkage, max_factors), None
    if isinstance(shrinkage, Network):
        placement = placement or place_residuals(returns, family)
        return _by_network(returns, shrinkage, placement, capacity)
    if placement is None:
        factors, placement = fit_and_place(returns, shrinkage, family, capacity)
    if factors is None or not is_concrete((returns, shrinkage)):
        factors = fit_factors(returns, shrinkage, capacity)
    model = assemble(factors, placement, shrinkage)
    return Estimate(model, jnp.asarray(factors.excluded), placement)


def count_loadings(shape: tuple[int, ...], shrinkage: Settings, most: int | None = None) -> int:
    """The columns of loadings that an estimate from (periods, assets) returns has."""
    periods, assets = shape
    if most is not None:
        return min(most, periods - 2, assets - 1)
    return (component_capacity if isinstance(shrinkage, Network) else factor_capacity)(
        periods, assets
    )


def assemble(factors: FactorFit, placement: HierarchyFit, shrinkage: Shrinkage) -> FactorModel:
    hierarchy, nodes = placement.hierarchy, placement.nodes
    covariances = _edge_covariances(factors, hierarchy, nodes, shrinkage)
    residual = place(hierarchy, nodes, factors.variances, covariances)
    return FactorModel(jnp.asarray(factors.loadings), residual, None)


def _by_network(returns: Any, network: Network, placement: HierarchyFit, capacity: int) -> Estimate:
    if not capacity and returns.shape[1] > 1:
        raise InputError("The network needs `max_factors` of 1 or more.")
    hierarchy, nodes = placement[:2]
    pairs = edge_pairs(hierarchy, nodes)
    seen = describe(returns, pairs, max(capacity, 1))
    loadings, variances, covariances = model_parts(network, seen, pairs)
    model = FactorModel(loadings, place(hierarchy, nodes, variances, covariances), None)
    return Estimate(model, seen.excluded, placement)


@jax.jit
def _edge_covariances(
    factors: FactorFit, hierarchy: Hierarchy, nodes: Array, shrinkage: Shrinkage
) -> Array:
    settings = in_range(shrinkage)
    i, j = (pairs := edge_pairs(hierarchy, nodes)).T
    products = take(factors.residuals, i) * take(factors.residuals, j)
    correlations = credible(products.sum(axis=1), factors.noise)
    # These pairs were picked for being large, so chance has inflated them.
    sizes = jnp.maximum(jnp.abs(correlations) - settings.edge_threshold * factors.noise, 0)
    sizes = (sizes * settings.edge_scale).astype(correlations.dtype)
    return definite_covariances(factors.variances, pairs, jnp.sign(correlations) * sizes)
