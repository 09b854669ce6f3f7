"""One strategy's holdings and record, from one rebalance to the next."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from hmvp_jax.api.problem.assembly import Problem
from hmvp_jax.backend.arrays import Floats
from hmvp_jax.covariance.factor import count_factors
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.errors import HmvpError, InfeasibleError, NotConvergedError, NotPositiveDefiniteError
from hmvp_jax.estimation.cross_validation import validated_variances
from hmvp_jax.estimation.screening import exclusions
from hmvp_jax.evaluation.performance import hold
from hmvp_jax.evaluation.strategies import Adaptive, Mask, Strategy
from hmvp_jax.frames.axes import Names
from hmvp_jax.portfolio.mandate import ON_TRADES, Mandate

Reasons = dict[int, str]  # Why each excluded asset is.
_NO_PORTFOLIO = InfeasibleError, NotConvergedError, NotPositiveDefiniteError


class Account:
    """After a failure it keeps what it holds. With ``validates``, it cross-validates its risk."""

    def __init__(
        self,
        strategy: Strategy,
        mandate_for: Callable[[int], tuple[Mandate, Names]],
        held: Any,
        validates: bool,
    ) -> None:
        """``mandate_for`` takes the number of a model's factors."""
        self.strategy, self.mandate_for, self.held = strategy, mandate_for, held
        self.validates = validates
        self.errors: list[HmvpError] = []
        self.returns: list[Floats] = []
        self.weights: list[Floats] = []
        self.rebalances: list[dict[str, float]] = []

    def advance(
        self, past: Floats, reasons: Reasons, future: Floats, cost: float, drift: bool
    ) -> None:
        before = np.zeros(past.shape[1]) + (0 if self.held is None else self.held)
        record = {"validated_variance": self._validate(past, reasons)} if self.validates else {}
        try:
            covariance, weights, at_risk = self._allocate(self.strategy, past, reasons)
            forecast = float(at_risk @ covariance.multiply(at_risk))
        except _NO_PORTFOLIO as error:
            self.errors.append(error)
            weights, forecast = before + (np.nan if self.held is None else 0), np.nan
        turnover = np.abs(weights - before).sum()
        returns, after = hold(weights, future, drift)
        returns[0] = (1 + returns[0]) * (1 - cost * turnover) - 1
        self.held = after if np.isfinite(weights).all() else None
        self.returns.append(returns)
        self.weights.append(weights)
        record |= {"turnover": turnover, "gross_exposure": np.abs(weights).sum()}
        self.rebalances.append(record | {"forecast_variance": forecast, "periods": len(future)})

    def _validate(self, past: Floats, reasons: Reasons) -> float:
        # A placement that is carried along has seen the periods that are left out.
        strategy = self.strategy.afresh if isinstance(self.strategy, Adaptive) else self.strategy

        def allocate(window: Floats) -> tuple[Covariance, Any]:
            covariance, _, at_risk = self._allocate(strategy, window, exclusions(window) | reasons)
            return covariance, [at_risk]

        try:
            return float(validated_variances(past, allocate)[0])
        except _NO_PORTFOLIO:
            return np.nan

    def _allocate(
        self, strategy: Strategy, past: Floats, reasons: Reasons
    ) -> tuple[Covariance, Floats, Any]:
        """The model, the weights, and the weights less any benchmark's."""
        usable: Mask = ~np.isin(np.arange(past.shape[1]), list(reasons))
        if not usable.any():
            raise InfeasibleError("No asset has a usable history.")
        covariance, weights = strategy(past, usable)
        mandate, names = self.mandate_for(count_factors(covariance))
        mandate = mandate.replace(excluded=jnp.asarray(~usable), previous=None)
        if self.held is None:  # There is nothing to stay close to before the first portfolio.
            mandate = mandate.without(*ON_TRADES)
        elif mandate.given().keys() & ON_TRADES:
            mandate = mandate.replace(previous=self.held)
        if weights is None:
            weights = np.asarray(
                Problem(covariance, mandate, names._replace(reasons=reasons)).solve().weights
            )
        return covariance, weights, mandate.at_risk(jnp.asarray(weights))
