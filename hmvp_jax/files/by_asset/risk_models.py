"""A vendor's risk model from its three files. Each may be a grid, or have a row per entry."""

from pathlib import Path

import numpy as np
import pandas as pd

from hmvp_jax.conventions.dates import are_dates
from hmvp_jax.conventions.vocabulary import means
from hmvp_jax.errors import InputError, listing
from hmvp_jax.files.by_asset.columns import only_grid, read_numbers
from hmvp_jax.files.by_asset.covariance_matrix import SEARCHED_ROWS, matrix_in, mirrored
from hmvp_jax.files.cells.grids import TEXT, Cells, Grid
from hmvp_jax.files.cells.numbers import is_missing, is_number, parse_numbers
from hmvp_jax.files.cells.sources import naming
from hmvp_jax.frames.axes import check_unique


def read_factor_model(
    paths: tuple[Path, Path, Path], exclude: frozenset[str], decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """The exposures, the factor covariance and the specific variances, in one order."""
    grid = only_grid(paths[1])
    with naming(str(paths[1])):
        covariance = _factor_covariance(grid, decimal)
    grid = only_grid(paths[0])
    with naming(str(paths[0])):
        exposures = _exposures(grid, list(covariance), exclude, decimal)
    assets = exposures.index.tolist()
    return exposures, covariance, read_numbers(paths[2], assets, "variance", exclude, decimal)


def _factor_covariance(grid: Grid, decimal: str | None) -> pd.DataFrame:
    """A matrix, or rows of factor, factor and covariance, where one for each pair will do."""
    rows = grid.cells[is_number(grid.cells[:, -1]) & (grid.cells[:, -3:-1] != "").all(axis=1)]
    if grid.cells.shape[1] < 3 or not len(rows) or is_number(rows[:, -3:-1]).any():
        return matrix_in(grid, decimal)
    table = _pivoted(rows[:, -3], rows[:, -2], rows[:, -1], grid, decimal)
    factors = list(dict.fromkeys([*table.index, *table.columns]))
    values = table.reindex(index=factors, columns=factors).to_numpy()
    return pd.DataFrame(mirrored(values), factors, factors)


def _pivoted(
    rows: Cells, columns: Cells, cells: Cells, grid: Grid, decimal: str | None
) -> pd.DataFrame:
    pairs = [
        f"{row} and {column}" for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
    ]
    check_unique("it", pairs)
    values = parse_numbers(cells, pairs.__getitem__, decimal, grid).values
    if np.isnan(values).any():
        raise InputError(f"there is no number for {pairs[np.isnan(values).argmax()]}.")
    index = pd.MultiIndex.from_arrays([rows.tolist(), columns.tolist()])
    return (
        pd.Series(values, index).unstack().reindex(index=index.unique(0), columns=index.unique(1))
    )


def _exposures(
    grid: Grid, factors: list[str], exclude: frozenset[str], decimal: str | None
) -> pd.DataFrame:
    spelling = {factor.casefold(): factor for factor in factors}

    def as_factors(line: Cells) -> list[str | None]:
        return [spelling.get(cell.casefold()) for cell in line.tolist()]

    def count(line: Cells) -> int:
        return len(set(as_factors(line)) - {None})

    cells = grid.cells
    across, down = (max(map(count, lines[:SEARCHED_ROWS])) for lines in (cells, cells.T))
    if not across + down:
        raise InputError(f"it names none of the factors: {listing(factors)}.")
    if down > across:
        column = int(np.argmax([count(line) for line in cells.T[:SEARCHED_ROWS]]))
        named = np.array([name or "" for name in as_factors(cells[:, column])], TEXT)
        if (named != "").sum() > down or (cells[:, column:].shape[1] == 2 and column):
            return _listed_exposures(grid, named, column, factors, exclude, decimal)
        cells = cells[:, column:].T
    top = int(np.argmax([count(line) for line in cells[:SEARCHED_ROWS]]))
    headings, named_, body = cells[top], as_factors(cells[top]), cells[top + 1 :]
    columns = [k for k, name in enumerate(named_) if name]
    check_unique("the heading row", found := [named_[k] for k in columns])
    if missing := [factor for factor in factors if factor not in found]:
        raise InputError(f"it lacks the factors {listing(missing)}.")
    body = body[is_number(body[:, columns]).any(axis=1) | (body[:, columns] != "").all(axis=1)]
    body = body[(body != headings).any(axis=1)]
    key = _key(headings, body, [k for k in range(len(headings)) if k not in columns])
    totals = np.array([means(c, "total") and not c.isupper() for c in body[:, key]], bool)
    units = (body[:, key] == "") & ~is_number(body[:, columns]).any(axis=1)
    body = body[_wanted(body[:, key], exclude) & ~totals & ~units]
    if (body[:, key] == "").any():
        raise InputError("a row of exposures names no asset.")
    check_unique("it", assets := body[:, key].tolist())

    def describe(row: int, column: int) -> str:
        return f"the exposure of {assets[row]} to {found[column]}"

    values = parse_numbers(body[:, columns], describe, decimal, grid).values
    # Vendors leave the industries that an asset is not in empty. Any other gap is not a zero.
    flags = (np.isin(values, (0, 1)) | (body[:, columns] == "")).all(axis=0)
    if len(gaps := np.argwhere(np.isnan(values) & ~flags)):
        raise InputError(f"{describe(*gaps[0])} is missing. Fill it in, or use --exclude.")
    return pd.DataFrame(values, assets, found).fillna(0.0)[factors]


def _listed_exposures(
    grid: Grid,
    named: Cells,
    column: int,
    factors: list[str],
    exclude: frozenset[str],
    decimal: str | None,
) -> pd.DataFrame:
    """From rows of asset, factor and exposure. Those that are left out are 0."""
    cells, first = grid.cells, int((named != "").argmax())
    rows = (np.arange(len(cells)) >= first) & ((named != "") | is_number(cells[:, -1]))
    if (strangers := rows & (named == "")).any():
        unknown = listing(dict.fromkeys(cells[strangers, column].tolist()))
        raise InputError(f"the factor covariance lacks {unknown}.")
    others = [k for k in range(cells.shape[1] - 1) if k != column]
    key = _key(cells[max(first - 1, 0)], cells[rows], others)
    rows[rows] = _wanted(cells[rows, key], exclude)
    table = _pivoted(cells[rows, key], named[rows], cells[rows, -1], grid, decimal)
    return table.reindex(columns=factors).fillna(0.0)


def _key(headings: Cells, body: Cells, others: list[int]) -> int:
    """The column that names the assets. Any other with numbers must be a date or an identifier."""
    others = [k for k in others if not are_dates(body[:, k], means(headings[k], "date")).all()]
    if not others or not len(body):
        raise InputError("it needs a column that names the assets, and a row for each.")
    named = [k for k in others if means(headings[k], "ticker")]
    named += [k for k in others if means(headings[k], "asset", "identifier")]
    wordy = [k for k in others if (~is_number(body[:, k]) & ~is_missing(body[:, k])).any()]
    key = [*named, *wordy, *others][0]
    if unknown := [headings[k] for k in others if k not in (key, *named, *wordy) and headings[k]]:
        raise InputError(f"the factor covariance lacks {listing(unknown)}. Remove such columns.")
    return key


def _wanted(assets: Cells, exclude: frozenset[str]) -> np.ndarray:
    if unknown := exclude.difference(assets.tolist()):
        raise InputError(f"--exclude names {listing(sorted(unknown))}, which it does not have.")
    return np.array([asset not in exclude for asset in assets.tolist()], bool)
