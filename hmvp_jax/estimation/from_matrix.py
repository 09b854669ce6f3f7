"""Structured forms of a given covariance matrix: exact where there is one, or on request near."""

import jax.numpy as jnp
import numpy as np

from hmvp_jax.covariance.dense import as_covariance
from hmvp_jax.covariance.factor import FactorCovariance
from hmvp_jax.covariance.placed import PlacedCovariance
from hmvp_jax.estimation.annealing import Floats
from hmvp_jax.estimation.estimate import assemble
from hmvp_jax.estimation.factors import FactorFit, factor_capacity
from hmvp_jax.estimation.fitting import HierarchyFit, fit_hierarchy
from hmvp_jax.estimation.shrinkage import Shrinkage
from hmvp_jax.graphs.family import Family

# No built-in family gives a node more than six neighbours on average.
MOST_ENTRIES_PER_ROW = 7


def exact_form(
    matrix: Floats, family: Family | str
) -> tuple[PlacedCovariance, HierarchyFit] | None:
    """The same matrix on a hierarchy, if it is found to have a family's pattern."""
    if np.count_nonzero(matrix) > MOST_ENTRIES_PER_ROW * len(matrix):
        return None
    if (fit := fit_hierarchy(matrix, family)).captured < 1:
        return None
    occupant = np.zeros(fit.hierarchy.n_nodes, int)  # Edges of spare nodes count for nothing.
    occupant[fit.nodes] = np.arange(len(matrix))
    i, j = occupant[fit.hierarchy.edges].T
    entries = matrix.diagonal(), (matrix[i, j] + matrix[j, i]) / 2, fit.nodes
    return PlacedCovariance(fit.hierarchy, *map(jnp.asarray, entries)), fit


def approximate(matrix: Floats, family: Family | str) -> tuple[FactorCovariance, HierarchyFit]:
    """The leading principal components, plus the strongest residual pairs. Variances are kept."""
    as_covariance(matrix).factorise()  # Approximating must not hide an invalid matrix.
    volatilities = np.sqrt(matrix.diagonal())
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(volatilities, volatilities))
    count = min(int((eigenvalues > 1).sum()), factor_capacity(len(matrix), len(matrix)))
    roots = (volatilities[:, None] * vectors * np.sqrt(eigenvalues))[:, ::-1]
    loadings, residuals = roots[:, :count], roots[:, count:]
    variances = (residuals**2).sum(axis=1) + 1e-6 * matrix.diagonal()
    fit = fit_hierarchy(residuals @ residuals.T + np.diag(1e-6 * matrix.diagonal()), family)
    parts = (
        loadings,
        variances,
        residuals / np.sqrt(variances)[:, None],
        np.zeros(len(matrix), bool),
        0.0,
    )
    factors = FactorFit(*map(jnp.asarray, parts))
    return assemble(factors, fit.hierarchy, jnp.asarray(fit.nodes), Shrinkage()), fit
