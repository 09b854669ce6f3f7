"""Tables that stand side by side, each with its own dates, restacked as one long table."""

from itertools import pairwise

import numpy as np

from hmvp_jax.conventions.dates import are_dates, is_date
from hmvp_jax.conventions.vocabulary import FIELDS, means
from hmvp_jax.errors import InputError
from hmvp_jax.files.cells.grids import TEXT, Cells, Grid
from hmvp_jax.files.cells.numbers import Flags, is_missing, is_number
from hmvp_jax.files.time_series.headings import are_fields, pick_field
from hmvp_jax.frames.axes import check_unique

SAMPLE_ROWS = 40


def restacked(grid: Grid, own_name: str, wanted: str | None) -> Grid | None:
    """None unless the grid has a column of dates for each of several blocks."""
    sample = grid.cells[:SAMPLE_ROWS]
    first_dated, last_dated = (are_dates(sample[:, k], False).mean() > 0.5 for k in (0, -1))
    dates_follow = last_dated and not first_dated and is_number(sample[:, -2]).any()
    if dates_follow and (spans := _spans(sample[:, ::-1])):
        grid, spans = grid._replace(cells=grid.cells[:, ::-1]), spans[::-1]
    else:  # The last series may have come with dates alone.
        spans = _spans(sample) or (_spans(sample[:, :-1]) if last_dated else [])
    if not spans:
        return None
    _check_none_outside(grid.cells[:SAMPLE_ROWS, : min(spans)[0]])
    totals = np.array([means(cell, "total") for cell in grid.cells[:, 0].tolist()])
    numbers, missing = is_number(grid.cells), is_missing(grid.cells)
    blank, words = _are_blank(numbers, missing), np.where(numbers | missing, "", grid.cells)
    stacks, lines, assets, fields, labels = [], [], [], [], []
    for number, (start, column, stop) in enumerate(spans, 1):
        block, dates = grid.cells[:, column + 1 : stop], grid.cells[:, column]
        dated, priced = are_dates(dates, True), numbers[:, column + 1 : stop]
        filled = dated & (block != "").any(axis=1)
        first = int((filled if filled.any() else dated).argmax())
        # A number without a date stays, so that it is refused with its line.
        rows = np.flatnonzero(dated | (priced.any(axis=1) & ~totals))
        rows = rows[rows >= first]
        label = _label(words[: first + 1, start:stop], column - start, blank[start:stop])
        labels.append(label)
        if not priced.any():
            continue
        label = label or f"{own_name} {number}"
        for k, asset, field in _series(block[:first], priced[first:], label, wanted):
            stacks.append(
                np.column_stack([dates[rows], np.full(len(rows), asset, TEXT), block[rows, k]])
            )
            lines.append(grid.lines[rows])
            assets.append(asset)
            fields.append(field)
    if not stacks or (len(stacks) == 1 and not all(labels)):
        return None
    check_unique("the heading row", assets)
    # A block may also have come with dates alone.
    blank |= are_dates(words[:SAMPLE_ROWS][-1], False)
    blank[[column for _, column, _ in spans]] = False
    undelivered = [*_names(words[:SAMPLE_ROWS, blank].T.ravel()), *labels]
    headings = np.array([["Date", "Ticker", wanted or fields[0]]], TEXT)
    return grid._replace(
        cells=np.vstack([headings, *stacks]),
        lines=np.concatenate([[0], *lines]),
        undelivered=tuple(name for name in dict.fromkeys(undelivered) if name not in ("", *assets)),
    )


def _are_blank(numbers: Flags, missing: Flags) -> Flags:
    """The columns with nothing below their headings, as for a series that a vendor lacks."""
    fullest = numbers.sum(axis=1).argmax()
    return ~numbers.any(axis=0) & missing[fullest + 1 :].all(axis=0)


def _spans(sample: Cells) -> list[tuple[int, int, int]]:
    """Each block's first column, its column of dates, and the column after its last."""
    numbers, missing = is_number(sample), is_missing(sample)
    columns, wordy, blank = [], (~numbers & ~missing).sum(axis=0), _are_blank(numbers, missing)
    for k in np.flatnonzero((sample[:, :-1] != "").any(axis=0) & (numbers.any(axis=0) | blank)[1:]):
        named = any(means(cell, "date") for cell in sample[:8, k].tolist())
        if named or wordy[k] > 1 or np.strings.isdecimal(sample[-1, k]):
            dates = sample[are_dates(sample[:, k], named), k]
            # Year, month and day in columns of their own repeat, as a long table's dates do.
            if len(set(dates.tolist())) == len(dates) > max((sample[:, k] != "").sum() / 2, 1):
                columns.append(int(k))
    if len(columns) < 2 or min(np.diff(columns)) < 2:
        return []
    # A ticker may stand before each column of dates.
    lead = int(all(k and wordy[k - 1] and not numbers[:, k - 1].any() for k in columns))
    ends = [*(k - lead for k in columns), sample.shape[1]]
    # One table may hold a second kind of date, such as a payment's. Blocks resemble each other.
    headed = [
        any(means(cell.rstrip(".0123456789"), "date") for cell in sample[:8, k]) for k in columns
    ]
    in_use = numbers.any(axis=0) | ~(blank | are_dates(sample[-1], False))
    widths = {max(in_use[k + 1 : end].sum(), 1) for k, end in zip(columns, ends[1:], strict=True)}
    if len(widths) > 1 and not all(headed):
        return []
    return [(a, k, b) for (a, b), k in zip(pairwise(ends), columns, strict=True)]


def _check_none_outside(before: Cells) -> None:
    """Of the columns before the first block. Whole numbers there only count the rows."""
    if len(strays := np.flatnonzero((is_number(before) & ~np.strings.isdecimal(before)).any(0))):
        raise InputError(
            f"column {strays[0] + 1} has numbers, but it is not clear which dates are theirs. "
            "Put each column of dates to the left of its numbers."
        )


def _label(top: Cells, date_column: int, blank: Flags) -> str:
    """A lone word that is no date or field: before the dates, over the numbers, or after them."""
    first = top[-1]
    remarks = (first != "") & (np.arange(len(first)) > date_column)
    # Headings further on, over nothing, may be those of the next series, which did not come.
    own = ~(remarks | blank) | (np.arange(len(first)) <= date_column + 1)
    for row in (first[:date_column], *top[:-1, own][::-1], *top[:-1, ~remarks][::-1], first):
        if len(words := _names(row)) == 1:
            return words[0]
    return ""


def _names(words: Cells) -> list[str]:
    """Of cells from which numbers and marks for missing ones have been cleared."""
    return [x for x in words.tolist() if x and not is_date(x, False) and not _is_heading(x)]


def _is_heading(word: str) -> bool:
    return means(word, "date", "asset", "attribute", *FIELDS) and not (
        word.isupper() and word.isalpha() and len(word) < 4
    )


def _series(
    headings: Cells, priced: Flags, label: str, wanted: str | None
) -> list[tuple[int, str, str]]:
    """The column, the asset and the field of each series in a block."""
    columns = np.flatnonzero(priced.any(axis=0)).tolist()
    names = ["".join([cell for cell in headings[:, k] if cell][-1:]) for k in columns]
    if len(columns) == 1 and not means(names[0], *FIELDS):
        return [(columns[0], label, "Price")]
    if not all(names):
        raise InputError(f"the columns beside the dates of {label} need headings.")
    if are_fields(names, wanted):
        return [(columns[names.index(field := pick_field(names, wanted))], label, field)]
    return [(k, name, "Price") for k, name in zip(columns, names, strict=True)]
