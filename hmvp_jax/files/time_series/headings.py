"""What a table's heading rows say: the names of assets, or the fields of one."""

import re

import numpy as np
import pandas as pd

from hmvp_jax.conventions.vocabulary import FIELDS, PRICE_FIELDS, is_jargon, means
from hmvp_jax.errors import InputError, listing
from hmvp_jax.files.time_series.body import Body

MOST_ROWS = 8


def find_headings(table: Body) -> tuple[list[str], list[str] | None]:
    """Each column's heading, and the one above if assets and fields have a row each."""
    width = (table.body != "").any(axis=0).sum()
    filled = (table.above != "").sum(axis=1)
    rows = np.flatnonzero(3 * filled >= max(min(width, filled.max(initial=0)), 1))[-MOST_ROWS:]
    if not len(rows):
        return [""] * table.body.shape[1], None
    corners = [""] * len(filled) if table.date_headings is None else table.date_headings.tolist()
    texts = {row: table.above[row].tolist() for row in rows.tolist()}
    lowest = texts[rows[-1]]
    for row in rows[-2::-1].tolist():
        # Merged cells leave a name only over the first of their columns.
        upper, corner = pd.Series(texts[row]).replace("", None).ffill().tolist(), corners[row]
        heads = not corner or means(corner, "price", "asset", "date") or corner == "Attributes"
        pairs = [pair for pair in zip(upper, lowest, strict=True) if pair[1]]
        # Further up there may only be a title, unless the lowest row leaves columns alike.
        wanted = _distinct(pairs) if row == rows[-2] else _distinct(pairs) and not _distinct(lowest)
        if texts[row][0] and heads and wanted and mostly_fields(upper) != mostly_fields(lowest):
            return lowest, upper
    # A row of units or long names can stand under the headings.
    named = [row for row in rows[-3:].tolist() if means(corners[row], "date")]
    if named and filled[named[-1]] >= filled[rows[-1]] and _distinct(texts[named[-1]]):
        return texts[named[-1]], None
    if not _distinct(lowest) or means(corners[rows[-1]], "attribute"):
        for row in rows.tolist():
            heads = not corners[row] or means(corners[row], "asset", "date")
            if heads and filled[row] >= filled[rows[-1]] and _distinct(texts[row]):
                return texts[row], None
    return _aligned(table, rows[-1]), None


def _distinct(names: list[str] | list[tuple[str, str]]) -> bool:
    given = [name for name in names if name]
    return len(set(given)) == len(given)


def _aligned(table: Body, row: int) -> list[str]:
    """R writes no cell over the dates, which puts every heading one column too far left."""
    names = table.above[row].tolist()
    corner = "" if table.date_headings is None else str(table.date_headings[row])
    short = not names[-1] and (table.body[:, -1] != "").mean() > 0.5
    return [corner, *names[:-1]] if short and corner and not means(corner, "date") else names


def could_be_ticker(name: str) -> bool:
    """Some tickers are words too, like LOW, OPEN or TIME."""
    return bool(re.fullmatch("[A-Z]{1,4}", name))


def mostly_fields(names: list[str]) -> bool:
    return 2 * sum(means(name, *FIELDS) for name in names) > len(names)


def are_fields(names: list[str], wanted: str | None) -> bool:
    """Whether headings describe one asset."""
    if wanted is not None:
        return any(name.lower() == wanted.lower() for name in names)
    known = sum(means(name, *FIELDS) for name in names)
    prices = [name for name in names if means(name, "adjusted", "close")]
    jargon = [name for name in names if means(name, *FIELDS) and is_jargon(name)]
    if not all(map(could_be_ticker, jargon)) or len(jargon) == len(names):
        return True
    if len(names) > 1 and all(name.isupper() for name in names) and not prices and known < 4:
        return False
    priced = bool(prices) and (known >= 2 or not all(map(could_be_ticker, prices)))
    return (
        mostly_fields(names)
        or (len(names) <= 16 and (known >= 4 or priced))
        or (priced and known >= 5 and not any(map(could_be_ticker, prices)))
    )


def pick_field(names: list[str], wanted: str | None) -> str:
    choices = list(dict.fromkeys(names))
    if wanted is not None:
        matches = [name for name in choices if name.lower() == wanted.lower()]
        problem = f"there is no column {wanted!r}"
    else:
        by_preference = ([name for name in choices if means(name, f)] for f in PRICE_FIELDS)
        matches = next(filter(None, by_preference), [])
        # The last trade is not always the official close.
        matches = [name for name in matches if not means(name, "last")] or matches
        if not matches and len(choices) == 1 and not means(choices[0], "volume", "identifier"):
            matches = choices
        problem = "it is not clear which column holds the prices or returns"
    if len(matches) != 1:
        raise InputError(f"{problem}. Pick one with --column: {listing(choices, 20)}.")
    return matches[0]


def asset_field_pairs(
    names: list[str], upper: list[str] | None, columns: list[int], wanted: str | None
) -> dict[int, tuple[str, str]]:
    """Each column's (asset, field), from two heading rows or from names like AAPL.Close."""
    if upper is not None:
        flipped = mostly_fields(upper)
        return {k: (names[k], upper[k]) if flipped else (upper[k], names[k]) for k in columns}
    pairs = {k: pair for k in columns if (pair := _split_heading(names[k], wanted))}
    if len(pairs) < len(columns) or len({field for _, field in pairs.values()}) < 2:
        return {}
    # "Small Value" and "Mid Low" are two assets, not two fields of one.
    return pairs if len({asset for asset, _ in pairs.values()}) < len(pairs) else {}


def _split_heading(heading: str, wanted: str | None) -> tuple[str, str] | None:
    heading = re.sub(r"[()']", " ", heading).strip()
    cuts = [(heading[: m.start()], heading[m.end() :]) for m in re.finditer(r"[ ._,:|-]+", heading)]
    options = cuts + [(second, first) for first, second in cuts]
    fits = [(a, f) for a, f in options if a and (f == wanted or means(f, *FIELDS))]
    return max(fits, key=lambda pair: len(pair[1]), default=None)
