"""Walk forward through a history: estimate on the past, hold through the future, repeat."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import pandas as pd

from hmvp_jax.api.diagnosis.status import check_ranges
from hmvp_jax.api.estimators import as_placing, as_schedule, as_shrinkage
from hmvp_jax.api.problem.constraints import Constraints, as_mandate, limits_exposures
from hmvp_jax.api.problem.plausibility import check_caps, doubt_about_returns
from hmvp_jax.backend.arrays import Floats
from hmvp_jax.checks import positive_number, warn
from hmvp_jax.conventions.detection import infer_units
from hmvp_jax.errors import InputError, listing
from hmvp_jax.estimation.estimate import Settings
from hmvp_jax.estimation.screening import exclusions
from hmvp_jax.evaluation.account import Account
from hmvp_jax.evaluation.performance import hold, summarise
from hmvp_jax.evaluation.strategies import BY_NAME_ONLY, WITHOUT_FACTORS, catalogue
from hmvp_jax.frames.axes import Names
from hmvp_jax.frames.history import History, as_history
from hmvp_jax.graphs.family import Family
from hmvp_jax.portfolio.mandate import Mandate


class Backtest(NamedTuple):
    """The results of a walk-forward test.

    Attributes:
        summary: A row per strategy. Risk and return are annualised; turnover is the weight
            traded per rebalance; ``failures`` counts rebalances that found no portfolio. With a
            benchmark there is a ``tracking_error`` too, and the forecast is of that.
        returns: Each strategy's return in each period, after costs.
        weights: For each strategy, the weights at the start of each holding period.
        excluded: For each holding period, the assets that had no usable history.
    """

    summary: pd.DataFrame
    returns: pd.DataFrame
    weights: dict[str, pd.DataFrame]
    excluded: pd.DataFrame


@jax.enable_x64(True)
def backtest(
    returns: Any,
    window: int = 252,
    horizon: int = 21,
    *,
    strategies: Sequence[str] | None = None,
    shrinkage: Settings | str | None = None,
    family: Family | str = "sierpinski",
    placement: str | None = None,
    expanding: bool = False,
    drift: bool = True,
    cost: float = 0.0,
    periods_per_year: float | None = None,
    cross_validate: bool = False,
    on_rebalance: Callable[[int, int], object] | None = None,
    **constraints: Unpack[Constraints],
) -> Backtest:
    """Rebalance every ``horizon`` periods, from the ``window`` periods before. In float64.

    Args:
        returns: (periods, assets) simple returns as fractions, with NaN for missing. Oldest
            first, unless it has dates.
        strategies: Any of ``hmvp``, ``factors_diagonal``, ``qis``, ``ledoit_wolf``, ``sample``,
            ``hrp``, ``equal_weight`` and ``learned``, which run by default, and
            ``single_index``, ``pretrained`` and ``adaptive``.
        shrinkage: Settings for the strategy ``learned``. Train them on earlier periods only.
        placement: ``"quick"`` for ``hmvp``, ``learned`` and ``pretrained``, in place of annealing.
        expanding: Use all earlier periods, not only the last ``window``.
        drift: Let weights move with prices between rebalances; if false they stay constant.
        cost: Paid per unit of weight traded at a rebalance; 0.001 is ten basis points.
        periods_per_year: For annualising. By default from the dates, or else 252.
        cross_validate: Add ``validated_volatility``, as ``forecast_volatility`` finds it, beside
            the model's own ``forecast_volatility``. It takes six times as long.
        on_rebalance: Called with the rebalances done and their total.
        constraints: As for ``min_variance``. ``hrp`` and ``equal_weight`` take none. With
            ``exposure_limits``, the strategies that optimise without factors do not run.
    """
    window, horizon = as_schedule(window, horizon)
    placing = as_placing(placement, family)
    history = as_history(returns)
    frame = pd.DataFrame(history.values, history.periods, history.columns, dtype=float)
    values, index = frame.to_numpy(), frame.index
    frequency = _frequency(history, periods_per_year)
    _check_units(frame, frequency)
    if len(values) < window + 2:
        raise InputError(
            f"A window of {window} leaves too few of {len(values)} periods to test on."
        )
    if positive_number("cost", cost, or_zero=True) >= 1:
        raise InputError(f"`cost` is a share of the weight traded, from 0 to 1, not {cost}.")
    known = catalogue(family, None if shrinkage is None else as_shrinkage(shrinkage), placing)
    usual = [name for name in known if name not in BY_NAME_ONLY]
    if on_exposures := limits_exposures(constraints):
        usual = [name for name in usual if name not in WITHOUT_FACTORS]
    chosen = usual if strategies is None else np.atleast_1d(strategies).tolist()
    if not chosen or not set(chosen) <= set(known):
        raise InputError(f"Choose strategies from {listing(known, 20)}, not {listing(chosen)}.")
    if on_exposures and (unfit := [name for name in chosen if name in WITHOUT_FACTORS]):
        raise InputError(f"`exposure_limits` needs factors, and {listing(unfit)} has none.")

    @cache
    def mandate_for(n_factors: int) -> tuple[Mandate, Names]:
        """Each model has its own factors, and so its own rows for any limits on exposures."""
        return (
            _read_mandate(constraints, tuple(frame), n_factors)
            if on_exposures and n_factors
            else shared
        )

    shared = mandate, _ = _read_mandate(
        constraints | {"linear": None} if on_exposures else constraints, tuple(frame), 0
    )
    accounts = {
        name: Account(known[name], mandate_for, mandate.previous, cross_validate) for name in chosen
    }

    starts, excluded = range(window, len(values), horizon), []
    for done, start in enumerate(starts, 1):
        past = _expanded(values[:start], window) if expanding else values[start - window : start]
        reasons = exclusions(past)
        excluded.append([asset in reasons for asset in range(values.shape[1])])
        for account in accounts.values():
            account.advance(past, reasons, values[start : start + horizon], cost, drift)
        if on_rebalance:
            on_rebalance(done, len(starts))

    left_out = pd.DataFrame(excluded, index[starts], frame.columns)
    _report_trouble(accounts, left_out)
    earned = pd.DataFrame(
        {n: np.concatenate(a.returns) for n, a in accounts.items()}, index[window:]
    )
    summary = {
        name: summarise(earned[name], pd.DataFrame(a.rebalances), frequency or 252)
        | {"failures": len(a.errors)}
        for name, a in accounts.items()
    }
    if mandate.benchmark is not None:
        rival = np.broadcast_to(mandate.benchmark, values.shape[1])
        tracked = np.concatenate([hold(rival, values[k : k + horizon], drift)[0] for k in starts])
        for name, row in summary.items():
            row["tracking_error"] = (earned[name] - tracked).std() * np.sqrt(frequency or 252)
    weights = {
        n: pd.DataFrame(a.weights, index[starts], frame.columns) for n, a in accounts.items()
    }
    return Backtest(pd.DataFrame.from_dict(summary, orient="index"), earned, weights, left_out)


def _read_mandate(
    constraints: Constraints, assets: tuple[Any, ...], n_factors: int
) -> tuple[Mandate, Names]:
    # The holdings stand in for `previous` once there are any, so costs do not need it.
    previous = constraints.get("previous")
    arguments = {**constraints, "previous": 0.0 if previous is None else previous}
    mandate, names = as_mandate(
        arguments, Names(assets), (len(assets),), np.dtype(float), n_factors
    )
    check_caps(mandate)
    check_ranges(mandate.without("expected_returns"), names)
    return mandate.without("previous") if previous is None else mandate, names


def _frequency(history: History, given: float | None) -> float | None:
    if given is not None:
        return positive_number("periods_per_year", given)
    return history.calendar and history.calendar.periods_per_year()


def _check_units(returns: pd.DataFrame, periods_per_year: float | None) -> None:
    """Wealth compounds, so unlike an estimate, a test is wrong in any unit but fractions."""
    if doubt := doubt_about_returns(returns.to_numpy(), tuple(returns)):
        warn(doubt)
        return
    try:
        in_percent = infer_units(returns, periods_per_year) == "percent"
    except InputError:
        in_percent = True
    if in_percent:
        warn("The returns vary so much that they look like percent. If so, divide them by 100.")


def _expanded(past: Floats, window: int) -> Floats:
    """Empty periods fill the history up to a doubling of the window, so few shapes compile."""
    length = window * 2 ** int(np.ceil(np.log2(len(past) / window)))
    return np.pad(past, ((length - len(past), 0), (0, 0)), constant_values=np.nan)


def _report_trouble(accounts: dict[str, Account], excluded: pd.DataFrame) -> None:
    first = next(iter(accounts.values()))
    if len(first.errors) == len(excluded):
        raise first.errors[0]
    notes = [
        f"{name} found no portfolio at {len(account.errors)} of {len(excluded)} rebalances, "
        f"and kept what it held. The first cause: {account.errors[0]}"
        for name, account in accounts.items()
        if account.errors
    ]
    if (sometimes := excluded.any()).any():
        assets = listing(excluded.columns[sometimes], 50)
        notes.append(f"Weight 0 in windows without a usable history, for {assets}.")
    for note in notes:
        warn(note)
