"""Find levels in any graph: nodes with few neighbours go first, to keep the fill small."""

import numpy as np
import scipy.sparse as sp

from hmvp_jax.errors import InputError
from hmvp_jax.graphs.hierarchy import Indices
from hmvp_jax.graphs.plan import Plan, tabulate
from hmvp_jax.limits import MAX_CORE_NODES, MAX_UPDATES

# A dense block is quicker once nodes have this many neighbours, and this share of those left.
DENSE_DEGREE, DENSE_SHARE = 24, 1 / 20


def plan_graph(n_nodes: int, edges: Indices) -> Plan:
    """Take a level, tie its nodes' neighbours together, and repeat on the graph that is left."""
    rng = np.random.default_rng(0)
    ends = np.concatenate([edges, edges[:, ::-1]]).astype(np.int32).T
    graph = sp.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (n_nodes, n_nodes))
    left, rounds = np.arange(n_nodes, dtype=np.int32), np.zeros(n_nodes, np.int32)
    swept, n_updates = [np.zeros((0, 2), np.int32)], 0
    while len(left):
        degrees = np.diff(graph.indptr).astype(np.int64)
        rounds[left] = len(swept)
        low = max(int(np.quantile(degrees, 0.2, method="lower")), 2)
        if len(left) <= MAX_CORE_NODES and low >= max(DENSE_DEGREE, DENSE_SHARE * len(left)):
            break
        chosen = _sharing_no_edge(graph, degrees, low, rng)
        n_updates += int((degrees * (degrees + 1))[chosen].sum()) // 2
        _check_fill(n_updates, len(left), int(degrees.min()))
        rest = ~chosen
        ties = graph[chosen][:, rest]
        nodes, left = left[chosen], left[rest]
        swept.append(np.column_stack([nodes.repeat(np.diff(ties.indptr)), left[ties.indices]]))
        graph = _without_loops(graph[rest][:, rest] + (ties.T @ ties).tocsr())
    in_core = left[np.column_stack(sp.triu(graph).coords)]
    return tabulate(edges, rounds.max() - rounds, np.concatenate(swept), left, in_core)


def _sharing_no_edge(
    graph: sp.csr_array, degrees: Indices, most: int, rng: np.random.Generator
) -> Indices:
    """Luby's rule: take each candidate that ranks before all its neighbours, and repeat."""
    ranks = degrees + rng.random(len(degrees))
    chosen, candidates = np.zeros(len(degrees), bool), degrees <= most
    nodes, others = np.arange(len(degrees), dtype=np.int32).repeat(degrees), graph.indices
    while candidates.any():
        rivals = candidates[nodes] & candidates[others]
        nodes, others = nodes[rivals], others[rivals]
        winners = candidates.copy()
        winners[nodes[ranks[others] < ranks[nodes]]] = False
        # Ranks can tie, though seldom, and then the lower node wins.
        winners[nodes[(ranks[others] == ranks[nodes]) & (others < nodes)]] = False
        chosen |= winners
        candidates &= ~winners
        candidates[others[winners[nodes]]] = False
    return chosen


def _without_loops(graph: sp.csr_array) -> sp.csr_array:
    graph.data[graph.indices == np.arange(graph.shape[0]).repeat(np.diff(graph.indptr))] = False
    graph.eliminate_zeros()
    return graph


def _check_fill(n_updates: int, n_left: int, least_degree: int) -> None:
    """Refuse as soon as the limit is sure to be passed. Separate cliques are the best case."""
    to_come = max(n_left - MAX_CORE_NODES, 0) * least_degree**2 // 6
    if n_updates + to_come > MAX_UPDATES:
        raise InputError(
            f"This pattern fills in too much: its reduction needs more than the limit of "
            f"{MAX_UPDATES:,} updates, with {n_left:,} assets still tied to {least_degree} others "
            "or more each. Keep fewer edges, or put what many assets share into factors."
        )
