"""The order in which a cluster's interior nodes are eliminated, worked out once per family."""

from functools import cache
from typing import NamedTuple

from hmvp_jax.graphs.family import Edge, cliques
from hmvp_jax.graphs.hierarchy import Hierarchy, cluster_edges, n_interior


class Elimination(NamedTuple):
    """A cluster's interior nodes in order, each with the neighbours it has when its turn comes."""

    n_junctions: int
    steps: tuple[tuple[int, tuple[int, ...]], ...]

    @property
    def interior(self) -> range:
        return range(self.n_junctions, self.n_junctions + len(self.steps))


def elimination(hierarchy: Hierarchy, level: int) -> Elimination:
    family = hierarchy.family
    if level == 0:
        return _fewest_neighbours_first(0, family.n_junctions, cliques([range(family.n_junctions)]))
    edges = cluster_edges(hierarchy) if level == hierarchy.level else cliques(family.gluing)
    return _fewest_neighbours_first(family.n_junctions, n_interior(hierarchy, level), edges)


@cache
def _fewest_neighbours_first(junctions: int, interior: int, edges: tuple[Edge, ...]) -> Elimination:
    """The minimum-degree rule, which keeps the larger families' blocks sparse."""
    neighbours: dict[int, set[int]] = {node: set() for node in range(junctions + interior)}
    for i, j in edges:
        neighbours[i].add(j)
        neighbours[j].add(i)
    steps = []
    for _ in range(interior):
        node = min((k for k in neighbours if k >= junctions), key=lambda k: len(neighbours[k]))
        tied = neighbours.pop(node)
        for other in tied:
            neighbours[other] = (neighbours[other] | tied) - {node, other}
        steps.append((node, tuple(sorted(tied))))
    return Elimination(junctions, tuple(steps))
