"""Find the family, and the placement of assets on its nodes, that best fit some correlations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hmvp_jax.arrays import is_concrete
from hmvp_jax.covariance.base import Covariance
from hmvp_jax.covariance.dense import as_matrix, explain_entries
from hmvp_jax.errors import InputError, NotPositiveDefiniteError, name_assets
from hmvp_jax.estimation.annealing import Floats, Partners, anneal, strongest_partners
from hmvp_jax.graphs.catalogue import FAMILIES
from hmvp_jax.graphs.family import Family
from hmvp_jax.graphs.hierarchy import Hierarchy, Indices, smallest_hierarchy
from hmvp_jax.graphs.matching import match


class HierarchyFit(NamedTuple):
    """Assets placed on a hierarchy.

    Attributes:
        nodes: The node of each asset.
        captured: The share of the squared off-diagonal correlations that lies on edges.
        score: The correlation, over all pairs, between having an edge and the pair's squared
            correlation. Unlike ``captured``, it falls when edges are wasted.
        runners_up: With ``family="auto"``, the other families' fits, best first.
    """

    hierarchy: Hierarchy
    nodes: Indices
    captured: float
    score: float
    runners_up: tuple[Any, ...] = ()


def fit_hierarchy(matrix: Any, family: Family | str = "auto") -> HierarchyFit:
    """Place a covariance's assets on the smallest graph of a family that holds them all.

    A matrix with a family's exact pattern, in any order of the assets, gives ``captured == 1``.
    With ``family="auto"`` such a family wins; otherwise the highest ``score`` does.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> star = np.eye(5)
        >>> star[2, [0, 1, 3, 4]] = star[[0, 1, 3, 4], 2] = 0.3
        >>> fit = hmvp.fit_hierarchy(star)
        >>> fit.hierarchy, fit.captured
        (Hierarchy('vicsek', level=1), 1.0)
    """
    correlations = as_correlations(matrix)
    order = _canonical_order(correlations)
    ordered = correlations[np.ix_(order, order)]
    partners = strongest_partners(ordered.__getitem__, len(order))

    def fit(family: Family | str) -> HierarchyFit:
        hierarchy = smallest_hierarchy(family, len(order))
        recognised = recognise(hierarchy, ordered)
        exact = [] if recognised is None else [np.argsort(order[recognised])]
        # The assets' own order is the one that can be seen to be exact with edges left empty.
        for nodes in [*exact, np.arange(len(order))]:
            if _covers(hierarchy, nodes, correlations):
                return judge(hierarchy, nodes)
        candidates = [*exact, anneal(hierarchy, partners)[np.argsort(order)]]
        return max((judge(hierarchy, nodes) for nodes in candidates), key=lambda f: f.captured)

    def judge(hierarchy: Hierarchy, nodes: Indices) -> HierarchyFit:
        fit = measure(hierarchy, nodes, lambda i, j: correlations[i, j], partners)
        # Rounding must neither deny an exact fit its 1, nor grant it to any other.
        covered = _covers(hierarchy, nodes, correlations)
        return fit._replace(captured=1.0 if covered else min(fit.captured, 1 - 1e-16))

    return best_family(fit, family)


def best_family(fit: Callable[[Family | str], HierarchyFit], family: Family | str) -> HierarchyFit:
    if family != "auto":
        return fit(family)
    best, *others = sorted(map(fit, FAMILIES), key=lambda f: (f.captured < 1, -f.score))
    return best._replace(runners_up=tuple(others))


def measure(
    hierarchy: Hierarchy,
    nodes: Indices,
    correlation: Callable[[Indices, Indices], Floats],
    partners: Partners,
) -> HierarchyFit:
    squares = correlation(*_edge_pairs(hierarchy, nodes).T) ** 2
    n_pairs = max(len(nodes) * (len(nodes) - 1) / 2, 1)
    density, total = len(squares) / n_pairs, partners.total
    spread = (partners.total_of_squares - total**2 / n_pairs) * len(squares) * (1 - density)
    score = (squares.sum() - density * total) / np.sqrt(spread) if spread > 0 else 0.0
    captured = min(squares.sum() / total, 1.0) if total else 1.0
    return HierarchyFit(hierarchy, nodes, float(captured), float(score))


def _edge_pairs(hierarchy: Hierarchy, nodes: Indices) -> Indices:
    """The pairs of assets that share an edge."""
    occupant = np.full(hierarchy.n_nodes, -1)
    occupant[nodes] = np.arange(len(nodes))
    pairs = occupant[hierarchy.edges]
    return pairs[(pairs >= 0).all(axis=1)]


def _covers(hierarchy: Hierarchy, nodes: Indices, matrix: Floats) -> bool:
    """Whether every nonzero entry is on an edge. Counting, unlike summing, misses no tiny one."""
    i, j = _edge_pairs(hierarchy, nodes).T
    on_edges = np.count_nonzero(matrix[i, j]) + np.count_nonzero(matrix[j, i])
    return bool(on_edges + len(matrix) == np.count_nonzero(matrix))


def recognise(hierarchy: Hierarchy, correlations: Floats) -> Indices | None:
    """The asset on each node, if the strongest pairs form exactly the hierarchy's graph."""
    if not 1 < hierarchy.n_nodes <= len(correlations):
        return None
    strengths = np.abs(np.triu(correlations, 1))
    strongest = np.argpartition(strengths, -hierarchy.n_edges, axis=None)[-hierarchy.n_edges :]
    pairs = np.transpose(np.unravel_index(np.sort(strongest), strengths.shape))
    assets, edges = np.unique(pairs, return_inverse=True)
    nodes = match(hierarchy, edges.reshape(-1, 2)) if len(assets) == hierarchy.n_nodes else None
    return None if nodes is None else assets[np.argsort(nodes)]


def as_correlations(matrix: Any) -> Floats:
    if not is_concrete(matrix):
        raise InputError("Placing assets is a discrete step. Do it outside any transformation.")
    dense, labels = as_matrix(matrix.to_dense() if isinstance(matrix, Covariance) else matrix)
    if cause := explain_entries(dense, labels):
        raise NotPositiveDefiniteError(f"The covariance {cause}.")
    values = np.asarray(dense, float)
    if len(broken := np.flatnonzero(values.diagonal() <= 0)):
        assets = name_assets(broken, labels)
        raise NotPositiveDefiniteError(f"The variance is zero or negative for {assets}.")
    volatilities = np.sqrt(values.diagonal())
    return (values + values.T) / 2 / np.outer(volatilities, volatilities)


def _canonical_order(correlations: Floats) -> Indices:
    """An order of the assets that does not depend on the order they came in."""
    return np.lexsort(np.sort(np.abs(np.triu(correlations, 1) + np.tril(correlations, -1))).T[-64:])
