"""One strategy's holdings and record, from one rebalance to the next."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hmvp_jax.api.problem.assembly import Problem
from hmvp_jax.backend.arrays import Floats
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.errors import HmvpError, InfeasibleError, NotConvergedError, NotPositiveDefiniteError
from hmvp_jax.estimation.cross_validation import validated_variances
from hmvp_jax.estimation.screening import exclusions
from hmvp_jax.evaluation.performance import hold
from hmvp_jax.evaluation.strategies import Adaptive, Mask, Strategy
from hmvp_jax.frames.axes import Names
from hmvp_jax.portfolio.mandate import ON_TRADES, Mandate

_NO_PORTFOLIO = InfeasibleError, NotConvergedError, NotPositiveDefiniteError


class Account:
    """After a failure it keeps what it holds. With ``validates``, it cross-validates its risk."""

    def __init__(self, strategy: Strategy, mandate: Mandate, validates: bool) -> None:
        self.strategy, self.mandate = strategy, mandate.replace(previous=None)
        self.held: Any = mandate.previous
        self.validates = validates
        self.errors: list[HmvpError] = []
        self.returns: list[Floats] = []
        self.weights: list[Floats] = []
        self.rebalances: list[dict[str, float]] = []

    def advance(self, past: Floats, names: Names, future: Floats, cost: float, drift: bool) -> None:
        before = np.zeros(past.shape[1]) + (0 if self.held is None else self.held)
        record = {"validated_variance": self._validate(past, names)} if self.validates else {}
        try:
            covariance, weights, at_risk = self._allocate(self.strategy, past, names)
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

    def _validate(self, past: Floats, names: Names) -> float:
        # A placement that is carried along has seen the periods that are left out.
        strategy = self.strategy.afresh if isinstance(self.strategy, Adaptive) else self.strategy

        def allocate(window: Floats) -> tuple[Covariance, Any]:
            fewer = names._replace(reasons=exclusions(window) | dict(names.reasons))
            covariance, _, at_risk = self._allocate(strategy, window, fewer)
            return covariance, [at_risk]

        try:
            return float(validated_variances(past, allocate)[0])
        except _NO_PORTFOLIO:
            return np.nan

    def _allocate(
        self, strategy: Strategy, past: Floats, names: Names
    ) -> tuple[Covariance, Floats, Any]:
        """The model, the weights, and the weights less any benchmark's."""
        usable: Mask = ~np.isin(np.arange(past.shape[1]), list(names.reasons))
        if not usable.any():
            raise InfeasibleError("No asset has a usable history.")
        covariance, weights = strategy(past, usable)
        mandate = self.mandate.replace(excluded=jnp.asarray(~usable))
        if self.held is None:  # There is nothing to stay close to before the first portfolio.
            mandate = mandate.without(*ON_TRADES)
        elif mandate.given().keys() & ON_TRADES:
            mandate = mandate.replace(previous=self.held)
        if weights is None:
            weights = np.asarray(Problem(covariance, mandate, names).solve().weights)
        return covariance, weights, mandate.at_risk(jnp.asarray(weights))
