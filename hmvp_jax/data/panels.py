"""From files to one table of numbers by period and asset, before asking what the numbers are."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hmvp_jax.data.clean import read_clean
from hmvp_jax.data.grids import Grid, pick_sheets, read_grids
from hmvp_jax.data.layouts import find_layout
from hmvp_jax.data.matrices import CovarianceGiven, is_matrix
from hmvp_jax.data.numbers import parse_numbers
from hmvp_jax.data.sources import Paths, Source, naming, read_sources
from hmvp_jax.data.tables import Table, find_tables
from hmvp_jax.door.dates import format_period, parse_dates, sorted_once
from hmvp_jax.door.labels import check_unique
from hmvp_jax.door.vocabulary import FIELDS, PRICE_FIELDS, means
from hmvp_jax.errors import InputError, listing
from hmvp_jax.limits import MAX_ESTIMATED_ASSETS, MAX_TABLE_CELLS, check_limit


class Choices(NamedTuple):
    """What the user said about the files. None leaves it to be detected."""

    column: str | None = None
    sheet: str | None = None
    table: int | None = None
    dayfirst: bool | None = None
    decimal: str | None = None


class Panel(NamedTuple):
    values: pd.DataFrame
    notes: list[str]
    percent_signs: bool


def read_panel(paths: Paths, choices: Choices) -> Panel:
    parts: list[tuple[str, Panel]] = []
    for source in read_sources(paths):
        with naming(source.name):
            panels = _clean_panels(source, choices) or _panels(source, choices)
            parts += [(source.name, panel) for panel in panels]
    notes: dict[str, dict[str, None]] = {}
    for name, panel in parts:
        for note in panel.notes:
            notes.setdefault(note, {})[name] = None
    if len({panel.percent_signs for _, panel in parts}) > 1:
        raise InputError(
            "Some files have percent signs and others do not. Give one kind at a time."
        )
    lines = [f"{listing(names, 3)}: {note}" for note, names in notes.items()]
    return Panel(_side_by_side(parts), lines, parts[0][1].percent_signs)


def _clean_panels(source: Source, choices: Choices) -> list[Panel]:
    """By the short cut, if the full reader finds an asset in each column and nothing to remark."""
    if (table := read_clean(source.content)) is None:
        return []
    try:
        dates, order = parse_dates(table.dates, choices.dayfirst)
        sample = source._replace(content=table.sample)
        judged, notes, _ = _panels(sample, choices)[0]
    except InputError:
        return []
    expected = table.values[table.sampled_rows[dates[table.sampled_rows].argsort()]]
    expected = expected[~np.isnan(expected).all(axis=1)]
    remarks = [f"dates are {order}"] if order else []
    if notes != remarks or not np.array_equal(judged, expected, equal_nan=True):
        return []
    frame = sorted_once(pd.DataFrame(table.values, dates, judged.columns))
    _check_not_bars(frame)
    return [Panel(frame, notes, False)]


def _panels(source: Source, choices: Choices) -> list[Panel]:
    grids = pick_sheets(read_grids(source), choices.sheet)
    if any(map(is_matrix, grids)) and not any(map(_has_dates, grids)):
        error = CovarianceGiven(
            "its rows and columns match, so it is a covariance matrix, "
            "not prices or returns. Use `hmvp allocate --input covariance`."
        )
        error.source = source
        raise error
    found = [(grid, tables) for grid in grids if (tables := find_tables(grid))]
    found = [pair for pair in found if pair[1][0].dates is not None] or found
    if not found:
        raise InputError("no table with two or more periods of numbers was found.")
    if len(found) == 1:
        panel = _panel(*found[0], source.stem, choices)
        sheets = [f"sheet {found[0][0].sheet!r}"] if found[0][0].sheet else []
        return [panel._replace(notes=sheets + panel.notes)]

    # A sheet named for what it holds comes first; volumes and the like come last.
    ranked = sorted(found, key=lambda pair: _rank_of_sheet(str(pair[0].sheet)))
    names = [str(grid.sheet) for grid, _ in ranked]
    first = _panel(*ranked[0], names[0], choices)
    if first.values.shape[1] > 1 or means(names[0], *FIELDS):
        note = f"sheet {names[0]!r}, and not {listing(names[1:])}; --sheet picks another"
        return [first._replace(notes=[note, *first.notes])]
    panels = [first._replace(notes=[f"{len(ranked)} sheets, one per asset", *first.notes])]
    for (grid, tables), name in zip(ranked[1:], names[1:], strict=True):
        with naming(f"sheet {name!r}"):
            panels.append(_panel(grid, tables, name, choices))
    if any(panel.values.shape[1] > 1 for panel in panels):
        raise InputError(f"its sheets differ in layout. Pick one with --sheet: {listing(names)}.")
    return panels


def _has_dates(grid: Grid) -> bool:
    return not is_matrix(grid) and any(table.dates is not None for table in find_tables(grid))


def _rank_of_sheet(name: str) -> float:
    rank = next((i for i, field in enumerate(FIELDS) if means(name, field)), None)
    # A name that is no field comes after the price fields, and before the others.
    return len(PRICE_FIELDS) - 0.5 if rank is None else rank


def _panel(grid: Grid, tables: list[Table], own_name: str, choices: Choices) -> Panel:
    number, notes = 1 if choices.table is None else choices.table, []
    if not 1 <= number <= len(tables):
        raise InputError(f"there is no table {number}. --table takes 1 to {len(tables)}.")
    table = tables[number - 1]
    if len(tables) > 1:
        title = f" ({table.title})" if table.title else ""
        notes.append(f"table {number} of {len(tables)}{title}; --table picks another")
    layout = find_layout(table, own_name, choices.column)

    def describe(row: int, column: int) -> str:
        asset = layout.assets[column] if layout.row_assets is None else layout.row_assets[row]
        when = "" if table.dates is None else f" on {table.dates[row]}"
        return f"{asset}{when} (line {table.lines[row]})"

    numbers = parse_numbers(
        table.body[:, layout.columns], describe, choices.decimal, grid.separator
    )
    index, order = pd.RangeIndex(1, len(table.body) + 1, name="period"), None
    if table.dates is not None:
        index, order = parse_dates(table.dates, choices.dayfirst)
    if layout.row_assets is None:
        check_unique("the heading row", layout.assets)
        frame = sorted_once(pd.DataFrame(numbers.values, index, layout.assets))
        _check_not_bars(frame)
    else:
        frame = _pivot(index, layout.row_assets.tolist(), numbers.values[:, 0])
    signs = numbers.percent[np.isfinite(numbers.values) & (numbers.values != 0)]
    if signs.any() and not signs.all():
        raise InputError("only some numbers have a percent sign. Pick a column with --column.")

    remarks = {
        f"column {layout.field}": layout.field,
        f"ignored column {listing(layout.ignored)}": layout.ignored,
        f"skipped line {listing(table.skipped)}, which is not a period": table.skipped,
        "decimal commas": numbers.decimal == ",",
        f"dates are {order}": order,
        "no dates, so rows are taken as oldest first": table.dates is None,
    }
    return Panel(
        frame, notes + [note for note, holds in remarks.items() if holds], bool(signs.any())
    )


def _pivot(dates: pd.Index, assets: list[str], values: np.ndarray) -> pd.DataFrame:
    if "" in assets:
        raise InputError(f"a row on {format_period(dates[assets.index('')])} names no asset.")
    names = list(dict.fromkeys(assets))
    _check_size(dates.nunique(), len(names))
    long = pd.DataFrame({"value": values}, pd.MultiIndex.from_arrays([dates, assets]))
    return sorted_once(long)["value"].unstack()[names]


def _check_not_bars(frame: pd.DataFrame) -> None:
    """Open, high, low and close under unknown headings must not pass for four assets."""
    values = frame.dropna().to_numpy()
    if len(values) <= 20 or not 4 <= values.shape[1] <= 12:
        return
    within_a_tenth = np.abs(values[:, :, None] - values[:, None]) <= 0.1 * values[:, None]
    near = within_a_tenth.mean(axis=0) > 0.9
    for group in near[near.sum(axis=1) >= 4]:
        bars = values[:, group][:, :4]
        has_high = ((bars == bars.max(axis=1, keepdims=True)).mean(axis=0) > 0.98).any()
        has_low = ((bars == bars.min(axis=1, keepdims=True)).mean(axis=0) > 0.98).any()
        above = (bars[:, :, None] > bars[:, None]).mean(axis=0)
        if has_high and has_low and ((above > 0.25) & (above.T > 0.25)).any():
            raise InputError(
                "the columns look like one asset's open, high, low and close. "
                f"Pick the close with --column: {listing(frame.columns, 12)}."
            )


def _side_by_side(parts: list[tuple[str, Panel]]) -> pd.DataFrame:
    frames = [panel.values for _, panel in parts]
    owners: dict[str, str] = {}
    for name, panel in parts:
        if len(frames) > 1 and not isinstance(panel.values.index, pd.DatetimeIndex):
            raise InputError(f"{name}: it has no dates, so it cannot be lined up with the others.")
        for asset in panel.values.columns:
            if asset in owners:
                raise InputError(f"{asset} is in both {owners[asset]} and {name}. Keep one.")
            owners[asset] = name
    _check_size(len(set().union(*(frame.index for frame in frames))), len(owners))
    return pd.concat(frames, axis=1, sort=True)


def _check_size(periods: int, assets: int) -> None:
    check_limit(assets, MAX_ESTIMATED_ASSETS, "assets")
    check_limit(periods * assets, MAX_TABLE_CELLS, "periods times assets")
