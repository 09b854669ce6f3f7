"""Read small files with a row per label: weights, expected returns, sectors and their limits."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from hmvp_jax.data.grids import Cells, Grid, read_grids
from hmvp_jax.data.numbers import is_missing, is_number, parse_numbers
from hmvp_jax.data.output import unescape
from hmvp_jax.data.sources import naming, read_sources
from hmvp_jax.door.labels import check_unique, positions
from hmvp_jax.door.vocabulary import means
from hmvp_jax.errors import HmvpWarning, InputError, listing


def read_numbers(path: Path, assets: list[str], absent: float | None = None) -> pd.Series:
    """A number for each of ``assets``, in their order. With ``absent``, the file may lack some."""
    grid = _grid(path)
    with naming(str(path)):
        headings, labels, body = _rows_by_asset(grid.cells, assets, numeric=True)
        named = set(labels)
        listed = assets if absent is None else [asset for asset in assets if asset in named]
        body = body[positions("it", labels, listed)]
        numeric = [k for k in range(body.shape[1]) if is_number(body[:, k]).any()]
        column = _one_column(headings, numeric or [0], "amount", "return")
        values = parse_numbers(body[:, column], listed.__getitem__, None, grid.separator).values
        if not np.isfinite(values).all():
            raise InputError(
                f"there is no number for {listing(np.array(listed)[~np.isfinite(values)])}."
            )
    return pd.Series(values, listed).reindex(assets, fill_value=absent)


def read_weights(path: Path, assets: list[str], absent: float | None = None) -> pd.Series:
    weights = read_numbers(path, assets, absent)
    if abs(weights.sum() - 100) < 1:
        warnings.warn(
            f"{path}: the weights sum to 100, so they are read as percent.", HmvpWarning, 2
        )
        return weights / 100
    if abs(weights.sum()) > 5:
        raise InputError(
            f"{path}: the weights sum to {weights.sum():g}. Give shares of the portfolio."
        )
    return weights


def read_groups(path: Path, assets: list[str]) -> pd.Series:
    """Each asset's sector, in the order of ``assets``."""
    grid = _grid(path)
    with naming(str(path)):
        headings, labels, body = _rows_by_asset(grid.cells, assets, numeric=False)
        body = body[positions("it", labels, assets)]
        groups = body[:, _one_column(headings, list(range(body.shape[1])), "group")]
        if (groups == "").any():
            raise InputError(f"there is no sector for {listing(np.array(assets)[groups == ''])}.")
    return pd.Series(groups.tolist(), assets)


def read_limits(path: Path) -> pd.DataFrame:
    """Columns ``lower`` and ``upper``, by sector. An empty cell is no limit."""
    grid = _grid(path)
    with naming(str(path)):
        cells = grid.cells
        heads = [
            i for i, row in enumerate(cells) if any(means(c, "lower", "upper") for c in row[1:])
        ]
        if not heads:
            raise InputError("it needs the headings sector,lower,upper; one limit may be left out.")
        headings, body = cells[heads[0]].tolist(), cells[heads[0] + 1 :]
        body = body[(body[:, 1:] != "").any(axis=1)]
        check_unique("it", sectors := body[:, 0].tolist())
        if unknown := [name for name in headings[1:] if not means(name, "lower", "upper")]:
            raise InputError(f"column {listing(unknown)} is neither `lower` nor `upper`.")
        values = parse_numbers(body[:, 1:], lambda i, _: sectors[i], None, grid.separator).values
        if (np.abs(values) > 5).any():
            raise InputError("limits are shares of the portfolio: write 0.25 or 25%, not 25.")
        sides = ["lower" if means(name, "lower") else "upper" for name in headings[1:]]
        check_unique("its heading row", sides)
    limits = pd.DataFrame(values, sectors, sides).reindex(columns=["lower", "upper"])
    return limits.fillna({"lower": -np.inf, "upper": np.inf})


def _grid(path: Path) -> Grid:
    source, *others = read_sources(path)
    with naming(str(path)):
        grid, *more = read_grids(source)
        if others or more:
            raise InputError("it must hold one table, on one sheet.")
    return grid


def _rows_by_asset(
    cells: Cells, assets: list[str], numeric: bool
) -> tuple[list[str], list[str], Cells]:
    """The headings, if any, the assets named, and their cells. Assets may run down or across."""
    known = set(assets)

    def label(cell: str) -> str:
        return cell if cell in known else unescape(cell)

    def matches(line: Cells) -> int:
        return sum(label(cell) in known for cell in line.tolist())

    if max(map(matches, cells[:5])) > max(map(matches, cells.T[:5])):
        cells = cells.T
    if cells.shape[1] < 2:
        raise InputError("it needs two columns: the assets, and a value for each.")
    key = int(np.argmax([matches(column) for column in cells.T]))
    labels, values = [label(cell) for cell in cells[:, key].tolist()], np.delete(cells, key, axis=1)
    filled = ~is_missing(values).all(axis=1)
    rows = [
        i
        for i, name in enumerate(labels)
        if name in known or (filled[i] and not means(name, "total"))
    ]
    # Headings and titles are the leading rows that name no asset and hold no value like the rest.
    first = next((i for i in rows if labels[i] in known), len(labels))
    leading = [i for i in rows if i < first]
    if numeric:
        leading = [i for i in leading if not labels[i] or not is_number(values[i]).any()]
    elif leading:
        named = [i for i in leading if any(means(cell, "asset", "group") for cell in cells[i])]
        leading = leading[: leading.index(named[-1]) + 1] if named else leading[:1]
    rows = [i for i in rows if i not in leading]
    return values[leading[-1]].tolist() if leading else [], [labels[i] for i in rows], values[rows]


def _one_column(headings: list[str], columns: list[int], *meanings: str) -> int:
    named = [k for k in columns if headings and means(headings[k], *meanings)]
    if len(columns) > 1 and not named:
        raise InputError("it is not clear which column to use. Keep the assets and one other.")
    return (named or columns)[0]
