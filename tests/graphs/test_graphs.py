import numpy as np
import pytest
from oracles import FAMILIES

import hmvp_jax as hmvp

NODE_COUNTS = {
    "sierpinski": [6, 15, 42, 123],
    "vicsek": [5, 21, 101, 501],
    "pentagasket": [10, 45, 220, 1095],
    "hexagasket": [12, 66, 390, 2334],
    "tetrahedron": [10, 34, 130, 514],
}
CHAIN = {"n_junctions": 2, "n_interior": 1, "edges": [(0, 2), (2, 1)], "gluing": [(0, 2), (2, 1)]}


@pytest.mark.parametrize("family", FAMILIES)
def test_node_counts_and_edges(family):
    for level, count in enumerate(NODE_COUNTS[family], start=1):
        hierarchy = hmvp.Hierarchy(family, level)
        assert hierarchy.n_nodes == count
        assert len(np.unique(hierarchy.edges, axis=0)) == hierarchy.n_edges
        assert np.array_equal(np.unique(hierarchy.edges), np.arange(count))


def test_sierpinski_is_the_gasket_with_lower_levels_first():
    for level in range(5):
        edges = hmvp.Hierarchy("sierpinski", level).edges
        degrees = np.bincount(edges.ravel())
        assert list(degrees) == [2] * 3 + [4] * (len(degrees) - 3)
        if level:
            junctions = hmvp.Hierarchy("sierpinski", level - 1).n_nodes
            assert (edges.max(axis=1) >= junctions).all()


def test_a_hierarchy_is_a_hashable_value():
    assert len({hmvp.Hierarchy("vicsek", 2), hmvp.Hierarchy("vicsek", level=np.int64(2))}) == 1
    assert hash(hmvp.Family("chain", **CHAIN)) == hash(hmvp.Family("chain", **CHAIN))


@pytest.mark.parametrize(
    ("family", "level", "message"),
    [
        ("sierpinski", 40, "limit"),
        ("sierpinski", 10**12, "limit"),
        ("hexagasket", 12, "limit"),
        ("sierpinski", -1, "whole number"),
        ("sierpinski", 2.5, "whole number"),
        ("koch", 2, "Choose from sierpinski"),
    ],
)
def test_bad_hierarchies_are_refused(family, level, message):
    with pytest.raises(hmvp.InputError, match=message):
        hmvp.Hierarchy(family, level)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [(0, 2), (2, 5)]}, "two different nodes"),
        ({"edges": [(0, 2), (2, 0), (1, 2)]}, "twice"),
        ({"edges": [(0, 2)]}, "to node 1"),
        ({"edges": [(0, 2.0)]}, "integers"),
        ({"n_interior": 0}, "interior node"),
        ({"n_interior": 100}, "limit"),
        ({"gluing": [(0, 1)]}, "two copies"),
        ({"gluing": [(0, 0), (2, 1)]}, "different labels"),
        ({"gluing": [(0, 3), (3, 1)]}, "skips label 2"),
        ({"gluing": [(0, 2), (3, 1)]}, "chain of copies"),
        ({"edges": [(0, 1), (1, 2)], "gluing": [(0, 2), (0, 2), (2, 1)]}, "counted twice"),
    ],
)
def test_bad_families_are_refused(change, message):
    with pytest.raises(hmvp.InputError, match=message):
        hmvp.Family("broken", **CHAIN | change)
