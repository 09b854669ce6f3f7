"""Read small files with a row per label: weights, expected returns, sectors and their limits."""

from pathlib import Path

import numpy as np
import pandas as pd

from hmvp_jax.checks import warn
from hmvp_jax.conventions.vocabulary import means
from hmvp_jax.errors import InputError, listing
from hmvp_jax.files.by_asset.rows import AssetRows, rows_by_asset
from hmvp_jax.files.cells.grids import Grid, pick_sheets, read_grids
from hmvp_jax.files.cells.numbers import is_number, parse_numbers
from hmvp_jax.files.cells.sources import naming, read_sources
from hmvp_jax.frames.axes import check_unique, positions


def read_numbers(
    path: Path,
    assets: list[str],
    meaning: str,
    exclude: frozenset[str] = frozenset(),
    decimal: str | None = None,
) -> pd.Series:
    """A number for each asset, in order. ``meaning`` picks the column if there are several."""
    grid = only_grid(path)
    with naming(str(path)):
        rows = rows_by_asset(grid.cells, assets, meaning, "amount")
        rows = rows.take([k for k, label in enumerate(rows.labels) if label not in exclude])
        rows = rows.take(positions("it", rows.labels, assets))
        heading, values, _ = _numbers(rows, grid, decimal, meaning, "amount")
        if meaning == "variance" and means(heading, "volatility"):
            raise InputError(f"{heading} is a volatility. Square it, in the covariance's unit.")
    return pd.Series(values, assets)


def read_weights(path: Path, assets: list[str]) -> pd.Series:
    """The weight of each of ``assets``, or 0, and then of any others that the file holds."""
    grid, known = only_grid(path), set(assets)
    with naming(str(path)):
        rows = rows_by_asset(grid.cells, assets, "amount")
        if known.isdisjoint(rows.labels):
            raise InputError(f"it has none of the assets, such as {listing(assets, 3)}.")
        check_unique("it", [label for label in rows.labels if label in known])
        heading, values, signed = _numbers(rows, grid, None, "amount")
        total, says_percent = values.sum(), "%" in heading or "percent" in heading.lower()
        if not signed and (abs(total - 100) < 1 or (says_percent and np.abs(values).sum() > 3)):
            values = values / 100
            if not says_percent:
                warn(f"{path}: the weights sum to 100, so they are read as percent.")
        elif abs(total) > 5:
            raise InputError(f"the weights sum to {total:g}. Give shares of the portfolio.")
    lines = zip(rows.labels, rows.cells.tolist(), strict=True)
    cash = np.array(
        [a not in known and any(means(c, "cash") for c in [a, *row]) for a, row in lines]
    )
    if values[cash].any():
        warn(f"{path}: {values[cash].sum():.2%} is in cash or derivatives, which are left out.")
    names = np.array([label or "(no name)" for label in rows.labels], object)
    weights = pd.Series(values[~cash], names[~cash]).groupby(level=0, sort=False).sum()
    others = [asset for asset, weight in weights.items() if weight and asset not in known]
    return weights.reindex([*assets, *others], fill_value=0.0)


def read_groups(path: Path, assets: list[str]) -> pd.Series:
    """Each asset's sector, in the order of ``assets``. The file may have others too."""
    grid, known = only_grid(path), set(assets)
    with naming(str(path)):
        rows = rows_by_asset(grid.cells, assets, "group")
        if known.issubset(rows.labels):
            rows = rows.take([k for k, label in enumerate(rows.labels) if label in known])
        headings, _, body = rows.take(positions("it", rows.labels, assets))
        groups = body[:, _one_column(headings, list(range(body.shape[1])), "group")]
        if (groups == "").any():
            raise InputError(f"there is no sector for {listing(np.array(assets)[groups == ''])}.")
    return pd.Series(groups.tolist(), assets)


def read_limits(path: Path, kind: str = "sector") -> pd.DataFrame:
    """Columns ``lower`` and ``upper``, by sector or by factor. An empty cell is no limit."""
    grid = only_grid(path)
    with naming(str(path)):
        cells = grid.cells
        heads = [
            i for i, row in enumerate(cells) if any(means(c, "lower", "upper") for c in row[1:])
        ]
        if not heads:
            raise InputError(
                f"it needs the headings {kind},lower,upper; one limit may be left out."
            )
        headings, body = cells[heads[0]].tolist(), cells[heads[0] + 1 :]
        body = body[(body[:, 1:] != "").any(axis=1)]
        check_unique("it", labels := body[:, 0].tolist())
        if unknown := [name for name in headings[1:] if not means(name, "lower", "upper")]:
            raise InputError(f"column {listing(unknown)} is neither `lower` nor `upper`.")
        values = parse_numbers(body[:, 1:], lambda i, _: labels[i], None, grid.separator).values
        if kind == "sector" and (np.abs(values) > 5).any():
            raise InputError("limits are shares of the portfolio: write 0.25 or 25%, not 25.")
        sides = ["lower" if means(name, "lower") else "upper" for name in headings[1:]]
        check_unique("its heading row", sides)
    limits = pd.DataFrame(values, labels, sides).reindex(columns=["lower", "upper"])
    return limits.fillna({"lower": -np.inf, "upper": np.inf})


def only_grid(path: Path) -> Grid:
    source, *others = read_sources(path)
    with naming(str(path)):
        grid, *more = pick_sheets(read_grids(source), None)
        if others or more:
            raise InputError("it must hold one table, on one sheet.")
    return grid


def _numbers(
    rows: AssetRows, grid: Grid, decimal: str | None, *meanings: str
) -> tuple[str, np.ndarray, bool]:
    """The column's heading, its numbers, and whether they had percent signs."""
    headings, labels, body = rows
    numeric = np.flatnonzero(is_number(body).any(axis=0)).tolist()
    column = _one_column(headings, numeric or [0], *meanings)
    values, signs, _ = parse_numbers(body[:, column], labels.__getitem__, decimal, grid.separator)
    if not np.isfinite(values).all():
        raise InputError(
            f"there is no number for {listing(np.array(labels)[~np.isfinite(values)])}."
        )
    return headings[column] if headings else "", values, bool(signs.any())


def _one_column(headings: list[str], columns: list[int], *meanings: str) -> int:
    named = [k for meaning in meanings for k in columns if headings and means(headings[k], meaning)]
    if len(columns) > 1 and not named:
        raise InputError("it is not clear which column to use. Keep the assets and one other.")
    return (named or columns)[0]
