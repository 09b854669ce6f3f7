"""Written-out LDLᵀ arithmetic for one cluster.

A block is a dict with an array per entry, keyed by the cluster's own node numbers: ``(i, j)``
with ``i <= j`` for a matrix and ``(i,)`` for a vector. Absent entries are zero and cost nothing.
Mapped over clusters, each line becomes one vectorised loop.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmvp_jax.graphs.elimination import Elimination

Block = dict[tuple[int, ...], Array]
Interior = Sequence[Array]  # A value for each interior node of the cluster.


class ClusterLDL(NamedTuple):
    """The D and L of a cluster's LDLᵀ; ``multipliers`` is keyed (pivot node, neighbour)."""

    pivots: Interior
    multipliers: Block


def accumulate(block: Block, key: tuple[int, ...], value: Array) -> None:
    block[key] = block[key] + value if key in block else value


def _on_junctions(order: Elimination, block: Block, rank: int) -> Block:
    """What elimination left, with every entry present and of one shape, as a scan needs."""
    keys = list(combinations_with_replacement(range(order.n_junctions), rank))
    entries = jnp.broadcast_arrays(*(block.get(key, 0.0) for key in keys))
    typed = [jnp.asarray(entry, jnp.result_type(*entries)) for entry in entries]
    return dict(zip(keys, typed, strict=True))


def factorise(order: Elimination, block: Block, variances: Interior) -> tuple[Block, ClusterLDL]:
    """Algorithm 1: the cluster's part of S = T - Jᵀ X⁻¹ J, and the LDLᵀ that gave it.

    A node's variance enters at the one level that eliminates it, so a junction shared by
    several clusters is never counted twice.
    """
    block = dict(block)
    for node, variance in zip(order.interior, variances, strict=True):
        accumulate(block, (node, node), variance)
    pivots: dict[int, Array] = {}
    multipliers: Block = {}
    for node, neighbours in order.steps:
        pivot = pivots[node] = block.pop((node, node))
        for k in neighbours:
            multipliers[node, k] = block.pop((min(node, k), max(node, k))) / pivot
        for i, j in combinations_with_replacement(neighbours, 2):
            accumulate(block, (i, j), -multipliers[node, i] * pivot * multipliers[node, j])
    ldl = ClusterLDL([pivots[node] for node in order.interior], multipliers)
    return _on_junctions(order, block, rank=2), ldl


def reduce_rhs(
    order: Elimination, block: Block, inputs: tuple[ClusterLDL, Interior]
) -> tuple[Block, Interior]:
    """Algorithm 3: the cluster's part of γ_J - Jᵀ X⁻¹ γ_I, and L⁻¹ γ_I for the way back."""
    ldl, rhs = inputs
    block = dict(block)
    for node, value in zip(order.interior, rhs, strict=True):
        accumulate(block, (node,), value)
    reduced = {}
    for node, neighbours in order.steps:
        reduced[node] = block.pop((node,))
        for k in neighbours:
            accumulate(block, (k,), -ldl.multipliers[node, k] * reduced[node])
    return _on_junctions(order, block, rank=1), [reduced[node] for node in order.interior]


def back_substitute(
    order: Elimination, junctions: Sequence[Array], inputs: tuple[ClusterLDL, Interior]
) -> Interior:
    """Proposition 3.2: x_I = X⁻¹ (γ_I - J x_J)."""
    ldl, reduced = inputs
    solution = dict(enumerate(junctions))
    for node, neighbours in reversed(order.steps):
        slot = node - order.n_junctions
        known = sum(ldl.multipliers[node, k] * solution[k] for k in neighbours)
        solution[node] = (reduced[slot] - ldl.pivots[slot] * known) / ldl.pivots[slot]
    return [solution[node] for node in order.interior]
