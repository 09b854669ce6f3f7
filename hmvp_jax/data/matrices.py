"""Read a covariance matrix from a file."""

import warnings

import numpy as np
import pandas as pd

from hmvp_jax.data.grids import Cells, Grid, pick_sheets, read_grids
from hmvp_jax.data.numbers import is_missing, is_number, parse_numbers
from hmvp_jax.data.sources import Source, naming
from hmvp_jax.errors import HmvpWarning, InputError, listing
from hmvp_jax.labels import check_unique, positions
from hmvp_jax.limits import MAX_DENSE_ASSETS, check_limit


class CovarianceGiven(InputError):
    """A covariance matrix came where prices or returns were expected."""

    source: Source  # Kept, since standard input cannot be read twice.


def is_matrix(grid: Grid) -> bool:
    """Whether some row names the same things as the first column does below it."""
    return _heading_row(grid.cells) is not None


def read_covariance(
    source: Source, sheet: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """The matrix as written, with its rows put in the order of its columns."""
    with naming(source.name):
        grids = pick_sheets(read_grids(source), sheet)
        grids = [grid for grid in grids if is_matrix(grid)] or grids
        if len(grids) > 1:
            raise InputError(f"pick a sheet with --sheet: {listing(g.sheet for g in grids)}.")
        rows, columns, body = _labels_and_body(grids[0].cells)
        check_limit(len(columns), MAX_DENSE_ASSETS, "assets for a dense matrix")
        check_unique("the heading row", columns)
        body = body[positions("the first column", rows, columns)]

        def describe(i: int, j: int) -> str:
            return f"the entry for {columns[i]} and {columns[j]}"

        values = parse_numbers(body, describe, decimal, grids[0].separator).values
    if len(values) > 1 and np.all(values.diagonal() == 1):
        message = f"{source.name}: every variance is 1. If these are correlations, the weights ignore volatility."
        warnings.warn(message, HmvpWarning, stacklevel=2)
    return pd.DataFrame(values, columns, columns)


def _names(row: Cells) -> list[str]:
    """A heading row's labels. R leaves out the corner cell, so they may start in column 0."""
    return (row[:-1] if row[0] and not row[-1] else row[1:]).tolist()


def _heading_row(cells: Cells) -> int | None:
    for row in range(min(len(cells), 30)):
        names = _names(cells[row])
        if names and all(names) and set(names) == set(cells[row + 1 :, 0][: len(names)].tolist()):
            return row
    return None


def _labels_and_body(cells: Cells) -> tuple[list[str], list[str], Cells]:
    if (row := _heading_row(cells)) is not None:
        names = _names(cells[row])
        below = cells[row + 1 :]
        # Lines of numbers after the last asset would be rows that were silently left out.
        body = below[(np.arange(len(below)) < len(names)) | is_number(below[:, 1:9]).all(axis=1)]
        return body[:, 0].tolist(), names, body[:, 1:]
    cells = cells[2 * (cells != "").sum(axis=1) > cells.shape[1]]
    height, width = cells.shape
    if height == width + 1:
        return cells[0].tolist(), cells[0].tolist(), cells[1:]
    if height == width and (is_number(cells[0]) & ~is_missing(cells[0])).all():
        numbered = [str(i + 1) for i in range(width)]
        return numbered, numbered, cells
    if height == width:
        return cells[1:, 0].tolist(), _names(cells[0]), cells[1:, 1:]
    raise InputError(f"a covariance matrix is square, but this table is {height} by {width} cells.")
