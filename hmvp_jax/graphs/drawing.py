"""Where to draw each node, for any family."""

import numpy as np
from numpy.typing import NDArray

from hmvp_jax.graphs.family import Family, reduced_family
from hmvp_jax.graphs.hierarchy import Hierarchy, cluster_nodes

Points = NDArray[np.complexfloating]


def node_positions(hierarchy: Hierarchy) -> Points:
    """Points in the complex plane. Each cluster is a miniature of one drawing."""
    family = hierarchy.family
    corners, merged = _drawing(family)
    points = np.zeros(hierarchy.n_nodes, complex)
    points[: len(corners)] = corners
    # A copy keeps the shape and the direction of the whole, so two corners fix it.
    for level in range(1, hierarchy.level + 1):
        nodes = cluster_nodes(hierarchy, level)
        interior = _base_interior(family, corners, merged) if level == hierarchy.level else merged
        scales = (points[nodes[len(corners) - 1]] - points[nodes[0]]) / (
            corners[-1] - corners[0] or 1
        )
        points[nodes[len(corners) :]] = points[nodes[0]] + np.outer(interior - corners[0], scales)
    return points if len(np.unique(points.round(9))) == len(points) else _spread(hierarchy)


def _drawing(family: Family) -> tuple[Points, Points]:
    """The corners, and the merged nodes when the copies are equal miniatures of the whole."""
    count = family.n_junctions
    corners = np.exp(1j * np.pi * (0.5 + (2 * np.arange(count) + 1 - count % 2) / count))
    merged = _miniatures(family, corners)
    if len(np.unique(merged.round(9))) < len(merged):  # A solid, seen from where nodes overlap.
        corners = np.append(
            np.exp(1j * np.pi * (0.5 + 2 * np.arange(count - 1) / (count - 1))), 0.17 - 0.11j
        )
        merged = _miniatures(family, corners)
    return corners, merged


def _miniatures(family: Family, corners: Points) -> Points:
    """Least squares for point[label] = offset[copy] + ratio * corner, with the corners fixed."""
    labels = np.array(family.gluing)
    picks = np.eye(labels.max() + 1)[labels.ravel()]
    offsets = np.eye(family.n_copies).repeat(len(corners), axis=0)
    system = np.column_stack(
        [picks[:, len(corners) :], -offsets, -np.tile(corners, family.n_copies)]
    )
    return np.linalg.lstsq(system, -picks[:, : len(corners)] @ corners)[0][: family.n_merged]


def _base_interior(family: Family, corners: Points, merged: Points) -> Points:
    """Each interior node at the mean of its neighbours, unless the gluing already draws them."""
    if reduced_family(family) == family:
        return merged
    size = family.n_junctions + family.n_interior
    laplacian = _laplacian(size, np.array(family.edges))[len(corners) :]
    return np.linalg.solve(laplacian[:, len(corners) :], -laplacian[:, : len(corners)] @ corners)


def _spread(hierarchy: Hierarchy) -> Points:
    """For a family with no such drawing: its smoothest modes, with twins shaken apart."""
    _, modes = np.linalg.eigh(_laplacian(hierarchy.n_nodes, hierarchy.edges))
    points = modes[:, 1:3] @ np.array([1, 1j])[: hierarchy.n_nodes - 1]
    shake = np.exp(2j * np.pi * np.random.default_rng(0).random(len(points)))
    return points / (np.abs(points).max() or 1) + 0.4 * shake / np.sqrt(len(points))


def _laplacian(size: int, edges: NDArray[np.integer]) -> NDArray[np.float64]:
    adjacency = np.zeros((size, size))
    adjacency[*edges.T] = adjacency[*edges.T[::-1]] = 1
    return np.diag(adjacency.sum(axis=1)) - adjacency
