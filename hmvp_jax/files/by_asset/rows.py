"""Find the rows of a small table that are about assets, among its titles, totals and footers."""

from typing import NamedTuple

import numpy as np

from hmvp_jax.conventions.vocabulary import means
from hmvp_jax.errors import InputError
from hmvp_jax.files.cells.grids import Cells
from hmvp_jax.files.cells.numbers import is_missing, is_number
from hmvp_jax.files.output import unescape

SEARCHED_LINES = 16


class AssetRows(NamedTuple):
    headings: list[str]
    labels: list[str]
    cells: Cells

    def take(self, some: list[int]) -> "AssetRows":
        return AssetRows(self.headings, [self.labels[k] for k in some], self.cells[some])


def rows_by_asset(cells: Cells, assets: list[str], *meanings: str) -> AssetRows:
    """Assets may run down or across. One of ``meanings`` marks the row of headings."""
    known = set(assets)

    def label(cell: str) -> str:
        return cell if cell in known else unescape(cell)

    def matches(line: Cells) -> int:
        return sum(label(cell) in known for cell in line.tolist())

    if max(map(matches, cells[:SEARCHED_LINES])) > max(map(matches, cells.T[:SEARCHED_LINES])):
        cells = cells.T
    if cells.shape[1] < 2:
        raise InputError("it needs two columns: the assets, and a value for each.")
    key = int(np.argmax([matches(column) for column in cells.T]))
    labels, values = [label(cell) for cell in cells[:, key].tolist()], np.delete(cells, key, axis=1)
    filled, numeric = ~is_missing(values).all(axis=1), is_number(values).any(axis=1)
    first = next((i for i, name in enumerate(labels) if name in known), len(labels))
    top = _heading_row(cells[:first], numeric, filled, meanings)
    # In a table of many columns, a footer fills few of them.
    width = 0 if top is None else (cells[top] != "").sum()
    full = filled & (2 * (cells != "").sum(axis=1) > width) & (cells[:, 1:] != "").any(axis=1)
    rows = [
        i
        for i in range(0 if top is None else top + 1, len(labels))
        if labels[i] in known
        or (
            full[i]
            and (top is None or (cells[i] != cells[top]).any())
            and not _is_total(cells[i], key)
        )
    ]
    return AssetRows([] if top is None else values[top].tolist(), labels, values).take(rows)


def _heading_row(
    above: Cells, numeric: np.ndarray, filled: np.ndarray, meanings: tuple[str, ...]
) -> int | None:
    """Of the rows above the first known asset. Others there may be titles, or other assets."""
    rows = [i for i in range(len(above)) if filled[i]]
    for words in (meanings, ("asset",)):
        named = [i for i in rows if not numeric[i] and any(means(c, *words) for c in above[i])]
        if named:
            return named[-1]
    if "group" in meanings:
        return next(iter(rows), None)
    unlike = [i for i in rows if not numeric[i] or not above[i, 0]]
    return unlike[-1] if unlike else None


def _is_total(row: Cells, key: int) -> bool:
    return means(row[key], "total") or (not row[key] and any(means(cell, "total") for cell in row))
