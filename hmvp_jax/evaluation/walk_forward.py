"""Walk forward through a history: estimate on the past, hold through the future, repeat."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import pandas as pd

from hmvp_jax.data.meaning import infer_periods_per_year
from hmvp_jax.errors import (
    HmvpError,
    HmvpWarning,
    InfeasibleError,
    InputError,
    NotConvergedError,
    NotPositiveDefiniteError,
    listing,
)
from hmvp_jax.estimation.annealing import Floats
from hmvp_jax.estimation.episodes import check_schedule
from hmvp_jax.estimation.estimate import as_returns, as_shrinkage
from hmvp_jax.estimation.screening import flaws
from hmvp_jax.estimation.shrinkage import Shrinkage
from hmvp_jax.evaluation.performance import hold, summarise
from hmvp_jax.evaluation.strategies import Mask, Strategy, catalogue
from hmvp_jax.graphs.family import Family
from hmvp_jax.labels import align, column_labels
from hmvp_jax.portfolio.mandate import Constraints
from hmvp_jax.portfolio.optimise import min_variance


class Backtest(NamedTuple):
    """The results of a walk-forward test.

    Attributes:
        summary: A row per strategy. Risk and return are annualised; turnover is the weight
            traded per rebalance; ``failures`` counts rebalances that found no portfolio.
        returns: Each strategy's return in each period, after costs.
        weights: For each strategy, the weights at the start of each holding period.
        excluded: For each holding period, the assets that had no usable history.
    """

    summary: pd.DataFrame
    returns: pd.DataFrame
    weights: dict[str, pd.DataFrame]
    excluded: pd.DataFrame


class _Account:
    """One strategy's holdings and record. After a failure it keeps what it holds."""

    def __init__(
        self, strategy: Strategy, labels: Sequence[Any], constraints: dict[str, Any]
    ) -> None:
        self.strategy, self.labels, self.constraints = strategy, labels, dict(constraints)
        self.held: Floats | None = align("previous", self.constraints.pop("previous", None), labels)
        self.errors: list[HmvpError] = []
        self.returns: list[Floats] = []
        self.weights: list[Floats] = []
        self.rebalances: list[dict[str, float]] = []

    def advance(self, past: Floats, usable: Mask, future: Floats, cost: float, drift: bool) -> None:
        before = np.zeros(len(usable)) + (0 if self.held is None else self.held)
        try:
            weights, forecast = self._allocate(past, usable)
        except (InfeasibleError, NotConvergedError, NotPositiveDefiniteError) as error:
            self.errors.append(error)
            weights, forecast = before + (np.nan if self.held is None else 0), np.nan
        turnover = np.abs(weights - before).sum()
        returns, after = hold(weights, future, drift)
        returns[0] = (1 + returns[0]) * (1 - cost * turnover) - 1
        self.held = after if np.isfinite(weights).all() else None
        self.returns.append(returns)
        self.weights.append(weights)
        record = {"turnover": turnover, "gross_exposure": np.abs(weights).sum()}
        self.rebalances.append(record | {"forecast_variance": forecast, "periods": len(future)})

    def _allocate(self, past: Floats, usable: Mask) -> tuple[Floats, float]:
        if not usable.any():
            raise InfeasibleError("No asset has a usable history.")
        covariance, weights = self.strategy(past, usable)
        if weights is not None:
            return weights, float(weights @ covariance.matvec(weights))
        costs = {k: v for k, v in self.constraints.items() if k.endswith("_cost") and v is not None}
        arguments = dict(self.constraints)
        if costs and self.held is not None:
            arguments["previous"] = self.held
        elif costs:  # There is nothing to stay close to before the first portfolio.
            arguments |= dict.fromkeys(costs)
        portfolio = min_variance(covariance._with_labels(self.labels), **arguments)
        return np.asarray(portfolio.weights), float(portfolio.variance)


@jax.enable_x64(True)
def backtest(
    returns: Any,
    window: int = 252,
    horizon: int = 21,
    *,
    strategies: Sequence[str] | None = None,
    shrinkage: Shrinkage | None = None,
    family: Family | str = "sierpinski",
    expanding: bool = False,
    drift: bool = True,
    cost: float = 0.0,
    periods_per_year: float | None = None,
    on_rebalance: Callable[[int, int], object] | None = None,
    **constraints: Unpack[Constraints],
) -> Backtest:
    """Rebalance every ``horizon`` periods, from the ``window`` periods before. In float64.

    Args:
        returns: (periods, assets), oldest first, with NaN for missing.
        strategies: Any of ``hmvp``, ``factors_diagonal``, ``qis``, ``ledoit_wolf``, ``sample``,
            ``hrp``, ``equal_weight`` and ``learned``. All by default.
        shrinkage: Settings for the strategy ``learned``. Train them on earlier periods only.
        expanding: Use all earlier periods, not only the last ``window``.
        drift: Let weights move with prices between rebalances; if false they stay constant.
        cost: Paid per unit of weight traded at a rebalance; 0.001 is ten basis points.
        periods_per_year: For annualising. By default from the dates, or else 252.
        on_rebalance: Called with the rebalances done and their total.
        constraints: As for ``min_variance``. ``hrp`` and ``equal_weight`` take none.
    """
    check_schedule(window, horizon)
    values = np.asarray(as_returns(returns), float)
    frame = returns if isinstance(returns, pd.DataFrame) else pd.DataFrame(values)
    index = frame.index.sort_values() if hasattr(frame.index, "year") else frame.index
    if len(values) < window + 2:
        raise InputError(
            f"A window of {window} leaves too few of {len(values)} periods to test on."
        )
    if not 0 <= cost < 1:
        raise InputError(f"`cost` is a share of the weight traded, from 0 to 1, not {cost}.")
    known = catalogue(family, None if shrinkage is None else as_shrinkage(shrinkage))
    names = list(known) if strategies is None else np.atleast_1d(strategies).tolist()
    if not names or not set(names) <= set(known):
        raise InputError(f"Choose strategies from {listing(known)}, not {listing(names)}.")
    labels = column_labels(frame) or ()
    accounts = {name: _Account(known[name], labels, dict(constraints)) for name in names}

    starts, excluded = range(window, len(values), horizon), []
    for done, start in enumerate(starts, 1):
        past = _expanded(values[:start], window) if expanding else values[start - window : start]
        excluded.append(np.asarray(flaws(past).any(axis=0)))
        for account in accounts.values():
            account.advance(past, ~excluded[-1], values[start : start + horizon], cost, drift)
        if on_rebalance:
            on_rebalance(done, len(starts))

    left_out = pd.DataFrame(excluded, index[starts], frame.columns)
    _report_trouble(accounts, left_out)
    earned = pd.DataFrame(
        {n: np.concatenate(a.returns) for n, a in accounts.items()}, index[window:]
    )
    frequency = periods_per_year or infer_periods_per_year(index) or 252
    summary = {
        name: summarise(earned[name], pd.DataFrame(a.rebalances), frequency)
        | {"failures": len(a.errors)}
        for name, a in accounts.items()
    }
    weights = {
        n: pd.DataFrame(a.weights, index[starts], frame.columns) for n, a in accounts.items()
    }
    return Backtest(pd.DataFrame.from_dict(summary, orient="index"), earned, weights, left_out)


def _expanded(past: Floats, window: int) -> Floats:
    """Empty periods fill the history up to a doubling of the window, so few shapes compile."""
    length = window * 2 ** int(np.ceil(np.log2(len(past) / window)))
    return np.pad(past, ((length - len(past), 0), (0, 0)), constant_values=np.nan)


def _report_trouble(accounts: dict[str, _Account], excluded: pd.DataFrame) -> None:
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
        warnings.warn(note, HmvpWarning, stacklevel=4)
