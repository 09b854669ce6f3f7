"""Find the tables of periods in a grid, among its titles, notes and footers."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmvp_jax.data.grids import Cells, Grid
from hmvp_jax.data.numbers import is_missing, is_number
from hmvp_jax.door.dates import is_date
from hmvp_jax.door.vocabulary import means
from hmvp_jax.errors import InputError

SAMPLE_ROWS, SAMPLE_COLUMNS = 300, 16
Rows = NDArray[np.intp]


class Table(NamedTuple):
    """``above`` holds the rows over the body: titles, then headings. Dates are split off."""

    above: Cells
    body: Cells
    dates: Cells | None
    date_headings: Cells | None
    lines: Rows
    skipped: list[int]  # Lines below the headings that are not data.

    @property
    def title(self) -> str:
        """The last line of text that stands alone over the headings."""
        rows = (
            self.above
            if self.date_headings is None
            else np.column_stack([self.date_headings, self.above])
        )
        alone = rows[(rows != "").sum(axis=1) == 1]
        return "".join(alone[-1]) if len(alone) else ""


def find_tables(grid: Grid) -> list[Table]:
    cells, lines = grid.cells, grid.lines
    column = _date_column(cells)
    if column is None and (across := _date_column(cells.T)) is not None:
        cells, lines, column = cells[across:].T, np.arange(1, cells.shape[1] + 1), 0
    if column is None:
        is_data = _undated_rows(cells)
    else:
        is_data = np.array([is_date(cell, True) for cell in cells[:, column]])
    others = cells if column is None else np.delete(cells, column, axis=1)
    # A row with a date and nothing else is a holiday or a title, and says nothing either way.
    keep = ~is_data | (others != "").any(axis=1)
    cells, others, lines, is_data = cells[keep], others[keep], lines[keep], is_data[keep]

    tables = []
    for above, body, skipped in _blocks(cells, others, is_data, lines):
        dates = None if column is None else cells[body, column]
        headings = None if column is None else cells[above, column]
        tables.append(Table(others[above], others[body], dates, headings, lines[body], skipped))
    # A stray line such as "2024-01-05, exported by ..." is not a table.
    return [table for table in tables if len(table.body) > 1]


def _date_column(cells: Cells) -> int | None:
    sample = cells[:SAMPLE_ROWS]
    columns = dict.fromkeys([*range(min(cells.shape[1], SAMPLE_COLUMNS)), cells.shape[1] - 1])
    candidates = []
    for column in columns:
        texts = sample[:, column].tolist()
        named = any(means(text, "date") for text in texts[:50])
        count = sum(is_date(text, named) for text in texts)
        if column == 0 and not named and _counts_periods(sample):
            count = sum(is_date(text, True) for text in texts)
        spelt = sum(is_date(text, False) and not text.isdigit() for text in texts)
        if count >= max(2, len(sample) / 4) and (named or column == 0 or spelt):
            candidates.append((count > len(sample) / 2, named, spelt > 0, -column))
    return -max(candidates)[-1] if candidates else None


def _counts_periods(sample: Cells) -> bool:
    """Whether an unnamed first column holds whole numbers that run one way, as dates do."""
    values = np.array([int(text) for text in sample[:, 0].tolist() if text.isdecimal()], float)
    steps = np.sign(np.diff(values))
    return len(values) > max(len(sample) / 2, 2) and abs(steps.mean()) > 0.95


def _undated_rows(cells: Cells) -> NDArray[np.bool_]:
    sample = cells[:, :SAMPLE_COLUMNS]
    numbers = is_number(sample)
    is_data = numbers.any(axis=1) & (
        2 * (numbers | is_missing(sample)).sum(axis=1) > sample.shape[1]
    )
    # Tickers can be numbers too, but whole ones, over a body that is not.
    whole = (np.strings.isdecimal(sample) | ~numbers).all(axis=1)
    if is_data[0] and (
        (whole[0] and not whole[1:4].any())
        or (~numbers[0] & numbers[1:].all(axis=0) & ~is_missing(sample[0])).any()
    ):
        is_data[0] = False
    return is_data


def _blocks(
    cells: Cells, others: Cells, is_data: NDArray[np.bool_], lines: Rows
) -> list[tuple[Rows, Rows, list[int]]]:
    """Each table's rows above, its data rows, and the lines skipped inside or after it."""
    data = np.flatnonzero(is_data).tolist()
    if not data:
        return []
    blocks: list[tuple[Rows, list[int], list[int]]] = [(np.arange(data[0]), [data[0]], [])]
    for last, row in pairwise(data):
        above, body, skipped = blocks[-1]
        gap = np.arange(last + 1, row)
        repeated = all((cells[above] == cells[k]).all(axis=1).any() for k in gap)
        if not repeated and _starts_table(cells[gap], others[gap], others[row], lines[gap]):
            blocks.append((gap, [row], []))
        else:
            body.append(row)
            skipped += lines[gap].tolist()
    blocks[-1][2].extend(lines[data[-1] + 1 :].tolist())
    return [(above, np.array(body), skipped) for above, body, skipped in blocks]


def _starts_table(rows: Cells, values: Cells, following: Cells, lines: Rows) -> bool:
    """Whether rows between data hold new headings. Numbers without a date are an error."""
    full = 2 * (values != "").sum(axis=1) >= (following != "").sum()
    numeric = is_number(values).sum(axis=1)
    wordy = (~is_number(values) & ~is_missing(values)).sum(axis=1)
    named = np.array([any(means(cell, "date") for cell in row[:SAMPLE_COLUMNS]) for row in rows])
    if (full & (named | ((wordy > 0) & (numeric == 0)))).any():
        return True
    if numeric.any():
        row = numeric.argmax()
        raise InputError(
            f"line {lines[row]} starts with {rows[row, 0]!r} and has numbers, "
            "but it is not a period like the lines around it. Correct it or remove it."
        )
    return False
