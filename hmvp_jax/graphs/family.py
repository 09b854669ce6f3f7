"""A family of graphs as data: one base cluster and one gluing."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

from hmvp_jax.errors import InputError, listing
from hmvp_jax.limits import MAX_CLUSTER_NODES, check_limit

Edge = tuple[int, int]


@dataclass(frozen=True)
class Family:
    """The rule that builds a hierarchical graph at every level.

    Level 1 is the base cluster. Each further level glues copies of the level before.

    Args:
        name: Shown in messages and reports.
        n_junctions: The base cluster's nodes that copies can share, numbered from 0.
        n_interior: Its other nodes, numbered after the junctions.
        edges: The pairs of the base cluster's nodes that may covary.
        gluing: A row per copy, with a label for each of its junctions. Equal labels are one
            node. Labels below ``n_junctions`` are the junctions of the whole.

    Example:
        >>> import hmvp_jax as hmvp
        >>> chain = hmvp.Family("chain", 2, 1, edges=[(0, 2), (2, 1)], gluing=[(0, 2), (2, 1)])
        >>> hmvp.Hierarchy(chain, level=3).n_nodes
        9
    """

    name: str
    n_junctions: int
    n_interior: int
    edges: Sequence[Sequence[int]]
    gluing: Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        try:
            counts = operator.index(self.n_junctions), operator.index(self.n_interior)
            # Tuples make a family hashable, so that it can be static under jit.
            object.__setattr__(self, "edges", _integer_rows(self.edges))
            object.__setattr__(self, "gluing", _integer_rows(self.gluing))
        except TypeError:
            raise self._error("counts must be integers, edges and gluing rows of them") from None
        if min(counts) < 1:
            raise self._error("the base cluster needs a junction and an interior node")
        check_limit(sum(counts), MAX_CLUSTER_NODES, "nodes in a base cluster")
        self._check_edges()
        self._check_gluing()

    @property
    def n_copies(self) -> int:
        return len(self.gluing)

    @property
    def n_merged(self) -> int:
        """The nodes that become interior when the copies are glued."""
        return max(map(max, self.gluing)) + 1 - self.n_junctions

    def _error(self, problem: str) -> InputError:
        return InputError(f"Family {self.name!r}: {problem}.")

    def _check_edges(self) -> None:
        size = self.n_junctions + self.n_interior
        seen: set[frozenset[int]] = set()
        for edge in self.edges:
            if len(edge) != 2 or edge[0] == edge[1] or not 0 <= min(edge) <= max(edge) < size:
                raise self._error(f"edge {edge} must join two different nodes from 0 to {size - 1}")
            if frozenset(edge) in seen:
                raise self._error(f"edge {edge} is listed twice")
            seen.add(frozenset(edge))
        if apart := _unreached(size, self.edges):
            raise self._error(f"no path of edges leads from node 0 to node {listing(apart)}")

    def _check_gluing(self) -> None:
        if self.n_copies < 2:
            raise self._error("the gluing needs at least two copies")
        for copy in self.gluing:
            if not len(copy) == len(set(copy)) == self.n_junctions or min(copy) < 0:
                raise self._error(f"copy {copy} needs {self.n_junctions} different labels from 0")
        size = self.n_junctions + self.n_merged
        check_limit(size, MAX_CLUSTER_NODES, "labels in a gluing")
        if unused := set(range(size)).difference(*self.gluing):
            raise self._error(f"the gluing skips label {listing(sorted(unused))}")
        if apart := _unreached(size, self.gluing):
            raise self._error(f"no chain of copies leads from label 0 to label {listing(apart)}")
        if self.n_merged < 1:
            raise self._error("the gluing needs a label beyond the junctions of the whole")
        if any(max(edge) < self.n_junctions for edge in self.edges):
            for first, second in combinations(self.gluing, 2):
                if len(set(first) & set(second)) > 1:
                    raise self._error(
                        f"copies {first} and {second} share two junctions, "
                        "so an edge between junctions could be counted twice"
                    )


def _integer_rows(rows: Iterable[Iterable[int]]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(map(operator.index, row)) for row in rows)


def _unreached(size: int, groups: Sequence[Sequence[int]]) -> list[int]:
    reached = {0}
    for _ in range(size):
        reached.update(*(group for group in groups if reached.intersection(group)))
    return sorted(set(range(size)) - reached)


def cliques(groups: Iterable[Iterable[int]]) -> tuple[Edge, ...]:
    """Every pair of nodes that share a group, once and in order."""
    return tuple(sorted({pair for group in groups for pair in combinations(sorted(group), 2)}))


def reduced_family(family: Family) -> Family:
    """The family left once the base clusters' interiors are eliminated.

    Elimination ties all the junctions of a cluster together, so the new base cluster is a
    gluing of cliques. Sierpiński and the tetrahedron reduce to themselves.
    """
    edges = cliques(family.gluing)
    if (family.n_interior, family.edges) == (family.n_merged, edges):
        return family
    name = f"reduced {family.name}"
    return Family(name, family.n_junctions, family.n_merged, edges, family.gluing)
