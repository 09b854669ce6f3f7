"""Place assets on nodes so that strongly correlated pairs share an edge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmvp_jax.graphs.hierarchy import Hierarchy, Indices, neighbour_table

Floats = NDArray[np.floating[Any]]

PARTNERS = 12
MOST_ROUNDS = 240
BLOCK = 512  # Rows of the correlation matrix held at a time.


class Partners(NamedTuple):
    """Each asset's strongest partners, strongest first, with their squared correlations."""

    assets: Indices
    strengths: Floats
    total: float  # The squared correlations of all pairs, summed.
    total_of_squares: float  # Their fourth powers, summed.


def strongest_partners(correlations: Callable[[slice], Floats], n_assets: int) -> Partners:
    """From a function that gives rows of the correlation matrix, which is never held whole."""
    count = min(PARTNERS, n_assets)
    assets, strengths, totals = [], [], np.zeros(2)
    for start in range(0, n_assets, BLOCK):
        squares = correlations(slice(start, start + BLOCK)) ** 2
        np.fill_diagonal(squares[:, start:], 0)
        best = np.argpartition(squares, -count, axis=1)[:, -count:]
        best = np.take_along_axis(best, np.argsort(-np.take_along_axis(squares, best, 1)), 1)
        assets.append(best)
        strengths.append(np.take_along_axis(squares, best, 1))
        totals += squares.sum() / 2, np.vdot(squares, squares) / 2
    return Partners(np.concatenate(assets), np.concatenate(strengths), *totals)


def anneal(hierarchy: Hierarchy, partners: Partners) -> Indices:
    """A node for each asset, seeking the most squared correlation on edges. Deterministic.

    In each round every asset proposes to swap onto a node beside one of its partners. Swaps that
    pass the Metropolis test and are not near a better one are all made at once.
    """
    n_assets, n_nodes = len(partners.assets), hierarchy.n_nodes
    rng = np.random.default_rng(0)
    neighbours, strength = neighbour_table(n_nodes, hierarchy.edges), _strength_lookup(partners)
    degrees = (neighbours < n_nodes).sum(axis=1)
    nodes = rng.permutation(n_nodes)[:n_assets]
    everyone = np.arange(n_assets)

    cooling = np.geomspace(0.3, 0.01, min(10 * n_assets, MOST_ROUNDS))
    for temperature in partners.strengths[:, 0].mean() * cooling:
        occupant = np.full(n_nodes + 1, n_assets)
        occupant[nodes] = everyone
        around = occupant[neighbours]
        held = np.zeros(n_nodes)
        held[nodes] = strength(everyone, around[nodes])

        rank = (rng.random(n_assets) ** 2 * partners.assets.shape[1]).astype(int)
        beside = nodes[partners.assets[everyone, rank]]
        targets = neighbours[beside, rng.integers(degrees[beside].clip(1))] % n_nodes
        others = occupant[targets]
        # If the two nodes are neighbours, each asset will find the other where it was itself.
        there = np.where(around[targets] == everyone[:, None], others[:, None], around[targets])
        here = np.where(around[nodes] == others[:, None], everyone[:, None], around[nodes])
        here[others == n_assets] = n_assets
        gains = strength(everyone, there) + strength(others, here) - held[nodes] - held[targets]
        merits = gains + temperature * rng.exponential(size=n_assets)

        movers = _far_apart(neighbours, nodes, targets, merits)
        displaced = movers[others[movers] < n_assets]
        nodes[others[displaced]] = nodes[displaced]
        nodes[movers] = targets[movers]
    return nodes


def _strength_lookup(partners: Partners) -> Callable[[Indices, Indices], Floats]:
    """The summed strength between assets and rows of others; 0 for pairs that are not partners."""
    size = len(partners.assets) + 1
    own = np.arange(size - 1)[:, None]
    pairs = np.append([own * size + partners.assets, partners.assets * size + own], size**2)
    keys, first = np.unique(pairs, return_index=True)
    values = np.append([partners.strengths] * 2, 0)[first]

    def strength(assets: Indices, others: Indices) -> Floats:
        wanted = assets[:, None] * size + others
        places = np.searchsorted(keys, wanted)
        return np.where(keys[places] == wanted, values[places], 0).sum(axis=1)

    return strength


def _far_apart(neighbours: Indices, sources: Indices, targets: Indices, merits: Floats) -> Indices:
    """The worthwhile swaps that have no better one on or beside either of their nodes."""
    swaps = np.flatnonzero((merits > 0) & (sources != targets))
    swaps = swaps[np.argsort(merits[swaps], kind="stable")]
    ends, priority = np.stack([sources[swaps], targets[swaps]]), np.arange(len(swaps))
    claims = np.full(len(neighbours) + 1, -1)
    np.maximum.at(claims, ends.ravel(), np.tile(priority, 2))
    rival = np.maximum(claims[ends], claims[neighbours[ends]].max(axis=2)).max(axis=0)
    return swaps[rival == priority]
