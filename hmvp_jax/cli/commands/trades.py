"""The trades that take the holdings to the new weights, in money and in whole shares."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmvp_jax.cli.terminal import Rows, Terminal
from hmvp_jax.conventions.dates import format_period
from hmvp_jax.conventions.vocabulary import means
from hmvp_jax.errors import listing
from hmvp_jax.files.output import to_csv
from hmvp_jax.files.time_series.one_table import Quote

_STYLES = {"previous": ".2%", "weight": ".2%", "trade": "+.2%"}
_STYLES |= {"amount": "+,.2f", "price": ",.2f", "shares": "+,.0f"}


class Trades(NamedTuple):
    table: pd.DataFrame
    cash: float | None  # What rounding to whole shares leaves.

    def csv(self) -> str:
        def cell(name: str, value: float) -> Any:
            return "" if math.isnan(value) else int(value) if name == "shares" else value

        rows = ([asset, *map(cell, row, row.values())] for asset, row in self.records().items())
        return to_csv(["asset", *self.table], rows)

    def records(self) -> dict[str, dict[str, float]]:
        return self.table.to_dict("index")

    def largest(self) -> Rows:
        """Every trade, largest first."""
        sizes = self.table["trade"].abs()
        order = sizes[sizes > 1e-12].sort_values(ascending=False, kind="stable").index
        rows = [
            [asset, *("" if math.isnan(v) else format(v, _STYLES[k]) for k, v in row.items())]
            for asset, row in self.table.loc[order].to_dict("index").items()
        ]
        return [["Asset", *map(str.capitalize, self.table)], *rows]


def plan_trades(
    terminal: Terminal,
    weights: pd.Series,
    holdings: pd.Series | None,
    value: float | None,
    quotes: dict[str, Quote],
) -> Trades:
    """``holdings`` may have assets that ``weights`` lacks, which are sold."""
    held = 0 * weights if holdings is None else holdings
    assets = list(dict.fromkeys([*weights.index, *held.index]))
    table = pd.DataFrame({"previous": held, "weight": weights}, assets).fillna(0.0) + 0.0
    table["trade"] = table["weight"] - table["previous"]
    if value is None:
        return Trades(table, None)
    table["amount"] = value * table["trade"]
    table["price"] = [quotes[asset].price if asset in quotes else np.nan for asset in assets]
    table["shares"] = np.nan
    _note_prices(terminal, quotes, table.index[table["trade"] != 0].tolist())
    if not len(priced := table.dropna(subset="price")):
        return Trades(table, None)
    prices, amounts = priced["price"].to_numpy(), priced["amount"].to_numpy()
    shares = whole_shares(amounts / prices, value * priced["previous"].to_numpy() / prices, prices)
    table.loc[priced.index, "shares"] = shares + 0.0
    return Trades(table, float((amounts - shares * prices).sum()))


def whole_shares(exact: np.ndarray, held: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The nearest whole trades that sell no more than is held, and if possible need no cash."""
    least = np.where(held + exact >= -1e-6, np.ceil(-held - 1e-6), -np.inf)
    shares = np.maximum(np.round(exact), least)
    short = ((shares - exact) * prices).sum()
    for k in np.argsort(exact - shares, kind="stable"):  # Those rounded up the most come first.
        if short <= 0 or shares[k] <= exact[k] + 1e-6:
            break
        if shares[k] > least[k]:
            shares[k], short = shares[k] - 1, short - prices[k]
    return shares


def _note_prices(terminal: Terminal, quotes: dict[str, Quote], traded: list[str]) -> None:
    if not quotes:
        terminal.note(
            "Warning: shares need real prices, and the input is returns or a covariance. "
            "The trades have amounts only."
        )
        return
    last = max(quote.period for quote in quotes.values())
    fields = [field for field in dict.fromkeys(q.field for q in quotes.values()) if field]
    source = f"column {listing(fields)}" if fields else "prices"
    if any(means(field, "adjusted") for field in fields):
        doubt = "That is an adjusted price, so check it against the market's"
    elif fields:
        doubt = "That is taken to be the traded price, and not an adjusted one"
    else:
        doubt = "If these are adjusted prices or index levels, they are not the market's"
    terminal.note(f"Shares are at the {source} of {format_period(last)}. {doubt}")
    if stale := [a for a in traded if a in quotes and quotes[a].period < last]:
        terminal.note(f"Warning: the last price is older for {listing(stale, 50)}.")
    if unpriced := [asset for asset in traded if asset not in quotes]:
        terminal.note(
            f"Warning: no price, and so no number of shares, for {listing(unpriced, 50)}."
        )
