"""The families of the paper, by name."""

from itertools import combinations

from hmvp_jax.errors import InputError, listing
from hmvp_jax.graphs.family import Family, cliques


def _simplex(name: str, corners: int) -> Family:
    """A copy at each corner of a simplex; each pair of copies meets at a midpoint."""
    pairs = combinations(range(corners), 2)
    midpoint = {pair: corners + i for i, pair in enumerate(pairs)}
    gluing = [
        [i if i == j else midpoint[min(i, j), max(i, j)] for j in range(corners)]
        for i in range(corners)
    ]
    return Family(name, corners, len(midpoint), cliques(gluing), gluing)


def _ring(name: str, sides: int) -> Family:
    """Copies in a ring: corner i + 2 of copy i is corner i - 1 of copy i + 1."""
    label = {(i, i): i for i in range(sides)}
    edges = []
    for i in range(sides):
        following = (i + 1) % sides
        label[i, (i + 2) % sides] = label[following, (i - 1) % sides] = sides + i
        edges += [(sides + i, sides + following), (i, sides + i), (following, sides + i)]
    unshared = iter(range(2 * sides, sides * sides))
    gluing = [
        [label[i, j] if (i, j) in label else next(unshared) for j in range(sides)]
        for i in range(sides)
    ]
    return Family(name, sides, sides, edges, gluing)


_VICSEK = Family(
    "vicsek",
    n_junctions=4,
    n_interior=1,
    edges=[(0, 4), (1, 4), (2, 4), (3, 4)],
    gluing=[(0, 8, 4, 9), (10, 1, 11, 5), (6, 12, 2, 13), (14, 7, 15, 3), (4, 5, 6, 7)],
)

FAMILIES = {
    family.name: family
    for family in (
        _simplex("sierpinski", 3),
        _VICSEK,
        _ring("pentagasket", 5),
        _ring("hexagasket", 6),
        _simplex("tetrahedron", 4),
    )
}


def as_family(family: Family | str) -> Family:
    if isinstance(family, Family):
        return family
    if not isinstance(family, str) or family not in FAMILIES:
        raise InputError(f"Unknown family {family!r}. Choose from {listing(FAMILIES)}.")
    return FAMILIES[family]
