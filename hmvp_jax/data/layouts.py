"""Decide which columns of a table are assets: wide, long, or fields such as open and close."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmvp_jax.data.grids import Cells
from hmvp_jax.data.numbers import is_missing, is_number
from hmvp_jax.data.tables import Table
from hmvp_jax.door.vocabulary import FIELDS, PRICE_FIELDS, means
from hmvp_jax.errors import InputError, listing


class Layout(NamedTuple):
    """The columns to read. ``assets`` names each; in a long table ``row_assets`` names each row."""

    columns: list[int]
    assets: list[str]
    row_assets: Cells | None = None
    field: str | None = None
    ignored: tuple[str, ...] = ()


def find_layout(table: Table, own_name: str, wanted: str | None) -> Layout:
    """``own_name`` names the asset of a table that has only one. ``wanted`` picks the field."""
    names, upper = _headings(table)
    sample = table.body[:: max(len(table.body) // 200, 1)]
    numbers = is_number(sample)
    wordy = (~numbers & ~is_missing(sample)).any(axis=0) & ~numbers.any(axis=0)
    columns = [k for k in range(len(names)) if not wordy[k] and not _is_filler(table, names, k)]
    text = [k for k in range(len(names)) if wordy[k]]
    if text and table.dates is None and text[0] == 0:
        raise InputError(f"the first column is not dates that can be read: {sample[0, 0]!r}.")

    if (key := _asset_column(table, names, text)) is not None:
        field = _pick_field([names[k] for k in columns if k != key], wanted)
        return Layout([names.index(field)], [], table.body[:, key], field)
    if not columns:
        raise InputError("the table has no columns of numbers.")
    if upper is None and _are_fields([names[k] for k in columns], wanted):
        field = _pick_field([names[k] for k in columns], wanted)
        return Layout([names.index(field)], [own_name], field=field)
    if pairs := _asset_field_pairs(names, upper, columns, wanted):
        return _one_field_per_asset(pairs, wanted)
    return _wide(table, names, columns, [names[k] for k in text], own_name, wanted)


def _headings(table: Table) -> tuple[list[str], list[str] | None]:
    """Each column's heading, and the row above if that is a heading too."""
    width = (table.body != "").any(axis=0).sum()
    filled = (table.above != "").sum(axis=1)
    rows = np.flatnonzero(3 * filled >= max(min(width, filled.max(initial=0)), 1))[-3:]
    if not len(rows):
        return [""] * table.body.shape[1], None
    # Merged cells leave a name only over the first of their columns.
    texts = [table.above[row].tolist() for row in rows]
    if len(rows) > 1 and texts[-2][0]:
        upper = pd.Series(texts[-2]).replace("", None).ffill().tolist()
        corner = "" if table.date_headings is None else table.date_headings[rows[-2]]
        heads = not corner or means(corner, "price", "asset", "date") or corner == "Attributes"
        if heads and _mostly_fields(upper) != _mostly_fields(texts[-1]):
            return texts[-1], upper
    if table.date_headings is not None:
        # A row of units or long names can stand under the headings.
        named = [i for i, row in enumerate(rows) if means(table.date_headings[row], "date")]
        if named and filled[rows[named[-1]]] >= filled[rows[-1]]:
            return texts[named[-1]], None
    return _aligned(table, rows[-1]), None


def _aligned(table: Table, row: int) -> list[str]:
    """R writes no cell over the dates, which puts every heading one column too far left."""
    names = table.above[row].tolist()
    corner = "" if table.date_headings is None else str(table.date_headings[row])
    short = not names[-1] and (table.body[:, -1] != "").mean() > 0.5
    return [corner, *names[:-1]] if short and corner and not means(corner, "date") else names


def _is_filler(table: Table, names: list[str], column: int) -> bool:
    """Whether a column is empty and unnamed, or only counts the rows."""
    cells = table.body[:, column]
    if not names[column] and not (cells != "").any():
        return True
    unnamed = re.fullmatch(r"(?i)|unnamed: \d+|index|\.\.\.1|x|#|no\.?|row", names[column])
    if not (unnamed or means(names[column], "date")) or not np.strings.isdecimal(cells).all():
        return False
    return means(names[column], "date") or bool(
        (np.diff(np.sort(cells.astype(float))) == 1).mean() > 0.9
    )


def _asset_column(table: Table, names: list[str], text: list[int]) -> int | None:
    """In a long table, the column that says which asset each row is about."""
    if table.dates is None:
        return None
    repeats = len(set(table.dates.tolist())) < 0.9 * len(table.dates)
    named = [k for k, name in enumerate(names) if means(name, "asset")]
    named = [k for k in named if k in text or repeats or len(set(table.body[:, k].tolist())) == 1]
    if named and (repeats or any(means(name, *PRICE_FIELDS) for name in names)):
        return min(named, key=lambda k: names[k].lower() not in ("symbol", "ticker"))
    variety = {k: len(set(table.body[:, k].tolist())) for k in text if repeats}
    pairs = {
        k: len(set(zip(table.dates.tolist(), table.body[:, k].tolist(), strict=True)))
        for k in variety
    }
    keys = [k for k in variety if variety[k] > 1 and pairs[k] > 0.9 * len(table.dates)]
    return keys[0] if keys else None


def _mostly_fields(names: list[str]) -> bool:
    return 2 * sum(means(name, *FIELDS) for name in names) > len(names)


def _are_fields(names: list[str], wanted: str | None) -> bool:
    """Whether headings describe one asset. Some tickers are field words too, like LOW or OPEN."""
    known = sum(means(name, *FIELDS) for name in names)
    priced = any(means(name, "adjusted", "close") for name in names)
    if wanted is not None:
        return any(name.lower() == wanted.lower() for name in names)
    if len(names) > 1 and all(name.isupper() for name in names) and not priced and known < 4:
        return False
    return _mostly_fields(names) or (len(names) <= 16 and (known >= 4 or (priced and known >= 2)))


def _pick_field(names: list[str], wanted: str | None) -> str:
    choices = list(dict.fromkeys(names))
    if wanted is not None:
        matches = [name for name in choices if name.lower() == wanted.lower()]
        problem = f"there is no column {wanted!r}"
    else:
        by_preference = ([name for name in choices if means(name, f)] for f in PRICE_FIELDS)
        matches = next(filter(None, by_preference), [])
        if not matches and len(choices) == 1 and not means(choices[0], "volume"):
            matches = choices
        problem = "it is not clear which column holds the prices or returns"
    if len(matches) != 1:
        raise InputError(f"{problem}. Pick one with --column: {listing(choices, 20)}.")
    return matches[0]


def _asset_field_pairs(
    names: list[str], upper: list[str] | None, columns: list[int], wanted: str | None
) -> dict[int, tuple[str, str]]:
    """Each column's (asset, field), from two heading rows or from names like AAPL.Close."""
    if upper is not None:
        flipped = _mostly_fields(upper)
        return {k: (names[k], upper[k]) if flipped else (upper[k], names[k]) for k in columns}
    pairs = {k: pair for k in columns if (pair := _split_heading(names[k], wanted))}
    if len(pairs) < len(columns) or len({field for _, field in pairs.values()}) < 2:
        return {}
    # "Small Value" and "Mid Low" are two assets, not two fields of one.
    return pairs if len({asset for asset, _ in pairs.values()}) < len(pairs) else {}


def _split_heading(heading: str, wanted: str | None) -> tuple[str, str] | None:
    heading = re.sub(r"[()']", "", heading)
    cuts = [(heading[: m.start()], heading[m.end() :]) for m in re.finditer(r"[ ._,:|-]+", heading)]
    options = cuts + [(second, first) for first, second in cuts]
    fits = [(a, f) for a, f in options if a and (f == wanted or means(f, *FIELDS))]
    return max(fits, key=lambda pair: len(pair[1]), default=None)


def _one_field_per_asset(pairs: dict[int, tuple[str, str]], wanted: str | None) -> Layout:
    fields: dict[str, list[str]] = {}
    for asset, field in pairs.values():
        fields.setdefault(asset, []).append(field)
    chosen = {asset: _pick_field(names, wanted) for asset, names in fields.items()}
    columns = [k for k, (asset, field) in pairs.items() if field == chosen[asset]]
    return Layout(
        columns, [pairs[k][0] for k in columns], field=listing(dict.fromkeys(chosen.values()))
    )


def _wide(
    table: Table,
    names: list[str],
    columns: list[int],
    text: list[str],
    own_name: str,
    wanted: str | None,
) -> Layout:
    if wanted is not None:
        _pick_field([names[k] for k in columns], wanted)
    if not any(names):
        numbered = [f"{own_name} {i + 1}" for i in range(len(columns))]
        return Layout(columns, numbered if len(columns) > 1 else [own_name])
    for k in columns:
        if not names[k]:
            line = table.lines[(table.body[:, k] != "").argmax()]
            raise InputError(
                f"line {line} has a number in a column with no heading. Name the column, "
                "or put quotes around numbers that contain the separator."
            )
    volumes = [k for k in columns if re.search(r"(?i)\bvolume\b|_volume|volume_", names[k])]
    volumes += [k for k in columns if means(names[k], "volume") and not names[k].isupper()]
    assets = [k for k in columns if k not in volumes]
    ignored = (*text, *dict.fromkeys(names[k] for k in volumes))
    return Layout(assets, [names[k] for k in assets], ignored=ignored)
