"""From options to returns, settings and constraints, saying what was read and assumed."""

import math
from typing import Any, NamedTuple

import pandas as pd

from hmvp_jax.cli.options import Bounds, Goal, Limits, Modelling, Reading
from hmvp_jax.cli.terminal import Terminal
from hmvp_jax.data import by_label
from hmvp_jax.data.model_file import Model, read_model
from hmvp_jax.data.returns import read_returns
from hmvp_jax.door.linear import LinearConstraints, group_limits
from hmvp_jax.door.meaning import FREQUENCIES, describe_frequency
from hmvp_jax.errors import InputError, listing
from hmvp_jax.estimation.shrinkage import Shrinkage
from hmvp_jax.portfolio.mandate import GOALS

# The window and the horizon, for data with at least this many periods a year.
_SCHEDULES = {200: (252, 21), 40: (104, 13), 10: (60, 12), 0: (20, 4)}


class History(NamedTuple):
    returns: pd.DataFrame
    periods_per_year: float


def given_frequency(reading: Reading) -> float | None:
    if reading.frequency is None:
        return None
    try:
        count = float(FREQUENCIES.get(reading.frequency.lower(), reading.frequency))
    except ValueError:
        count = math.nan
    if not 0 < count < math.inf:
        raise InputError(f"--frequency takes {listing(FREQUENCIES)}, or the periods in a year.")
    return count


def read_history(terminal: Terminal, reading: Reading) -> History:
    if reading.kind == "covariance":
        raise InputError("This command needs prices or returns over time, not a covariance.")
    given = given_frequency(reading)
    choices = {name: v for name, v in vars(reading).items() if name not in ("files", "frequency")}
    returns = read_returns(reading.files, **choices)
    for note in returns.attrs["notes"]:
        terminal.note(note)
    found = returns.attrs["periods_per_year"]
    source = "as given" if given else "from the dates" if found else "assumed; see --frequency"
    frequency = given or found or FREQUENCIES["daily"]
    terminal.note(f"Frequency: {describe_frequency(frequency)}, {source}")
    return History(returns, frequency)


def read_settings(terminal: Terminal, modelling: Modelling, history: History) -> Model:
    """The model's settings or the default, with the window that was asked for, if any."""
    if modelling.model is None:
        return Model(Shrinkage(), modelling.window)
    model = read_model(modelling.model, history.periods_per_year)
    terminal.note(f"Settings from {modelling.model}")
    return model._replace(window=modelling.window or model.window)


def schedule(
    terminal: Terminal, history: History, window: int | None, horizon: int | None
) -> tuple[int, int]:
    usual = next(pair for least, pair in _SCHEDULES.items() if history.periods_per_year >= least)
    window, horizon = window or usual[0], horizon or usual[1]
    terminal.note(f"Estimating from {window} periods (--window), holding for {horizon} (--horizon)")
    return window, horizon


def read_constraints(assets: list[str], *groups: Bounds | Limits | Goal) -> dict[str, Any]:
    """Keyword arguments for the optimisers, with every file's values in the order of ``assets``."""
    arguments: dict[str, Any] = {}
    for group in groups:
        if isinstance(group, Bounds):
            arguments |= _bounds(group)
        elif isinstance(group, Limits):
            arguments |= {
                "budget": group.budget,
                "linear": _sector_limits(group, assets),
                "previous": group.previous and by_label.read_weights(group.previous, assets),
                "proportional_cost": group.proportional_cost,
                "quadratic_cost": group.quadratic_cost,
                "benchmark": group.benchmark
                and by_label.read_weights(group.benchmark, assets, 0.0),
                "max_gross": group.max_gross,
                "max_turnover": group.max_turnover,
                "max_cash": group.max_cash,
            }
        else:
            arguments |= _goal(group, assets)
    return {name: value for name, value in arguments.items() if value is not None}


def check_holdings_given(limits: Limits) -> None:
    """Only a backtest has holdings of its own."""
    costs = limits.proportional_cost, limits.quadratic_cost
    if limits.previous is None and (costs != (None, None) or limits.max_turnover is not None):
        what = "Trading costs need" if limits.max_turnover is None else "--max-turnover needs"
        raise InputError(f"{what} --previous, a file of the weights held now.")


def _bounds(bounds: Bounds) -> dict[str, float | None]:
    if bounds.long_only and (bounds.min_weight or 0) < 0:
        raise InputError("--long-only contradicts a negative --min-weight. Drop one of them.")
    if bounds.long_only and (bounds.max_weight or 0) > 1:
        raise InputError("--max-weight is a share of the portfolio: for 5%, write 0.05.")
    lower = 0.0 if bounds.long_only and bounds.min_weight is None else bounds.min_weight
    return {"lower": lower, "upper": bounds.max_weight}


def _sector_limits(limits: Limits, assets: list[str]) -> LinearConstraints | None:
    limited = limits.sector_limits is not None or limits.max_sector is not None
    if limited != (limits.sectors is not None):
        raise InputError("--sectors goes with --sector-limits or --max-sector, and they with it.")
    if limits.sectors is None:
        return None
    if (limits.max_sector or 0) > 2 and limits.budget == 1:
        raise InputError("--max-sector is a share of the portfolio: for 25%, write 0.25.")
    sectors = by_label.read_groups(limits.sectors, assets)
    lower, upper = (
        {},
        dict.fromkeys(sectors, math.inf if limits.max_sector is None else limits.max_sector),
    )
    if limits.sector_limits:
        table = by_label.read_limits(limits.sector_limits)
        lower = table["lower"].to_dict()
        upper |= {name: min(cap, upper.get(name, cap)) for name, cap in table["upper"].items()}
    return group_limits(sectors, lower, upper)


def _goal(goal: Goal, assets: list[str]) -> dict[str, Any]:
    if goal.risk_free is not None and not goal.max_sharpe:
        raise InputError("--risk-free goes with --max-sharpe.")
    aims = {name: getattr(goal, name) for name in GOALS}
    aims["risk_free"] = (goal.risk_free or 0.0) if goal.max_sharpe else None
    if sum(aim is not None for aim in aims.values()) != (goal.expected_returns is not None):
        raise InputError(
            "--expected-returns goes with one of --target-return, --risk-aversion, "
            "--max-volatility and --max-sharpe."
        )
    if goal.expected_returns is None:
        return {}
    return aims | {"expected_returns": by_label.read_numbers(goal.expected_returns, assets)}
