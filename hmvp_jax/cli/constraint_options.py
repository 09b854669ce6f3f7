"""From options and small files to the optimisers' arguments."""

import math
from dataclasses import fields
from typing import Any, NamedTuple

import pandas as pd

from hmvp_jax.api.problem.exposures import ExposureLimits, exposure_limits
from hmvp_jax.api.problem.linear import LinearConstraints, group_limits
from hmvp_jax.checks import warn
from hmvp_jax.cli.options import Bounds, Goal, Limits
from hmvp_jax.errors import InfeasibleError, InputError, listing
from hmvp_jax.files.by_asset import columns
from hmvp_jax.portfolio.mandate import GOALS, ON_TRADES, TERMS

# The options that go to the optimisers as they are, since they share a name with an argument.
_NUMBERS = [
    part.name
    for part in fields(Limits)
    if part.name in TERMS and part.name not in ("benchmark", "previous")
]


class Asked(NamedTuple):
    arguments: dict[str, Any]  # For the optimisers, with every file's values in the assets' order.
    holdings: pd.Series | None = None  # With any that are gone from the universe.
    sectors: pd.Series | None = None


def read_constraints(
    assets: list[str],
    bounds: Bounds,
    limits: Limits | None = None,
    goal: Goal | None = None,
    exclude: list[str] | None = None,
    once: bool = True,
) -> Asked:
    """Unless the limits apply ``once``, sales at the start are not taken off the turnover limit."""
    arguments: dict[str, Any] = _bounds(bounds)
    holdings = sectors = None
    if limits is not None:
        arguments |= {name: getattr(limits, name) for name in _NUMBERS}
        sectors = None if limits.sectors is None else columns.read_groups(limits.sectors, assets)
        linear = _sector_limits(limits, sectors), _exposure_limits(limits)
        arguments["linear"] = [part for part in linear if part is not None] or None
        if limits.benchmark is not None:
            weights = columns.read_weights(limits.benchmark, assets)
            if len(strangers := weights.index[len(assets) :]):
                raise InputError(
                    f"{limits.benchmark}: the benchmark holds {listing(strangers)}, which the "
                    "universe lacks. Add their history, or take them out of the benchmark."
                )
            arguments["benchmark"] = weights
        if limits.previous is not None:
            holdings = columns.read_weights(limits.previous, assets)
            arguments["previous"], gone = holdings[: len(assets)], holdings[len(assets) :]
            if len(gone):
                sold = listing((f"{asset} ({weight:.2%})" for asset, weight in gone.items()), 50)
                warn(f"Sold, since the universe lacks them: {sold}. That counts toward turnover.")
            if len(gone) and once and limits.max_turnover is not None:
                arguments["max_turnover"] = _turnover_left(limits.max_turnover, gone)
    if goal is not None:
        arguments |= _goal(goal, assets, frozenset(exclude or ()))
    return Asked({k: v for k, v in arguments.items() if v is not None}, holdings, sectors)


def _turnover_left(most: float, gone: pd.Series) -> float:
    if (sold := float(gone.abs().sum())) > most:
        raise InfeasibleError(
            f"Selling {listing(gone.index)} takes a turnover of {sold:.6g}, which is above "
            f"--max-turnover {most:g}. Raise it."
        )
    warn(f"Those sales leave {most - sold:.6g} of --max-turnover for all other trades.")
    return most - sold


def check_holdings_given(limits: Limits) -> None:
    """Only a backtest has holdings of its own."""
    if limits.previous is None and any(getattr(limits, name) is not None for name in ON_TRADES):
        what = "Trading costs need" if limits.max_turnover is None else "--max-turnover needs"
        raise InputError(f"{what} --previous, a file of the weights held now.")


def _bounds(bounds: Bounds) -> dict[str, float | None]:
    if bounds.long_only and (bounds.min_weight or 0) < 0:
        raise InputError("--long-only contradicts a negative --min-weight. Drop one of them.")
    if bounds.long_only and (bounds.max_weight or 0) > 1:
        raise InputError("--max-weight is a share of the portfolio: for 5%, write 0.05.")
    lower = 0.0 if bounds.long_only and bounds.min_weight is None else bounds.min_weight
    return {"lower": lower, "upper": bounds.max_weight}


def _sector_limits(limits: Limits, sectors: pd.Series | None) -> LinearConstraints | None:
    limited = limits.sector_limits is not None or limits.max_sector is not None
    if not limited:
        if sectors is not None:
            warn("--sectors limits nothing without --sector-limits or --max-sector.")
        return None
    if sectors is None:
        raise InputError("--sector-limits and --max-sector need --sectors.")
    if (limits.max_sector or 0) > 2 and limits.budget == 1:
        raise InputError("--max-sector is a share of the portfolio: for 25%, write 0.25.")
    cap = math.inf if limits.max_sector is None else limits.max_sector
    lower, upper = {}, dict.fromkeys(sectors, cap)
    if limits.sector_limits:
        table = columns.read_limits(limits.sector_limits)
        lower = table["lower"].to_dict()
        upper |= {name: min(own, cap) for name, own in table["upper"].items()}
    return group_limits(sectors, lower, upper)


def _exposure_limits(limits: Limits) -> ExposureLimits | None:
    if limits.exposure_limits is None:
        return None
    table = columns.read_limits(limits.exposure_limits, "factor")
    return exposure_limits(
        table["lower"].to_dict(), table["upper"].to_dict(), active=limits.benchmark is not None
    )


def _goal(goal: Goal, assets: list[str], exclude: frozenset[str]) -> dict[str, Any]:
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
    means = columns.read_numbers(goal.expected_returns, assets, "expectation", exclude)
    return aims | {"expected_returns": means}
