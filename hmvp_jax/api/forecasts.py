"""The public forecast of a portfolio's risk."""

from typing import Any, Unpack

import jax
import numpy as np

from hmvp_jax.api.covariances.factor_covariance import published
from hmvp_jax.api.estimators import as_returns, as_shrinkage, check_family, screen
from hmvp_jax.api.problem.assembly import Problem
from hmvp_jax.api.problem.constraints import Constraints, as_mandate
from hmvp_jax.api.problem.plausibility import check_caps
from hmvp_jax.backend.arrays import Floats
from hmvp_jax.backend.compat import is_concrete
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.errors import InfeasibleError, InputError
from hmvp_jax.estimation.cross_validation import validated_variances
from hmvp_jax.estimation.estimate import Settings, count_loadings, estimate
from hmvp_jax.estimation.screening import exclusions
from hmvp_jax.frames.axes import NO_NAMES, Names
from hmvp_jax.graphs.family import Family
from hmvp_jax.portfolio.mandate import Mandate


def forecast_volatility(
    returns: Any,
    shrinkage: Settings | str | None = None,
    *,
    family: Family | str = "sierpinski",
    **constraints: Unpack[Constraints],
) -> float:
    """The volatility per period to expect of the minimum-variance portfolio from these returns.

    Each fifth of the periods is left out in turn, and a portfolio made from the rest is held over
    it. Believe this figure, and not the portfolio's ``variance``, which is too low. With a
    ``benchmark`` it is the tracking error.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> returns = np.random.default_rng(0).normal(0, 0.02, size=(500, 4))
        >>> round(hmvp.forecast_volatility(returns), 2)
        0.01
    """
    history, settings = as_returns(returns), as_shrinkage(shrinkage)
    check_family(family)
    if not is_concrete(history.values):
        raise InputError("`forecast_volatility` cannot run under jit, vmap or grad.")
    values, names = np.asarray(history.values), Names(history.assets, reasons=screen(history))
    n_factors = count_loadings(values.shape, settings)
    mandate, names = as_mandate(constraints, names, values.shape[1:], values.dtype, n_factors)
    check_caps(mandate)
    return float(validated_risk(values, settings, family, mandate, names)[-1]) ** 0.5


def validated_risk(
    returns: Floats, settings: Settings, family: Family | str, mandate: Mandate, names: Names
) -> Floats:
    """The variance, and then the tracking variance if there is a benchmark."""

    def allocate(window: Floats) -> tuple[Covariance, Any]:
        reasons = {k: f"{why} once a fifth is left out" for k, why in exclusions(window).items()}
        reasons |= names.reasons
        if (excluded := np.isin(np.arange(window.shape[1]), list(reasons))).all():
            raise InfeasibleError("No asset has a usable history once a fifth of it is left out.")
        model = estimate(window, settings, family=family)
        # In the form that `estimate_covariance` gives, so that its compiled solve serves here too.
        covariance = published(model.covariance, NO_NAMES, model.excluded)
        own = mandate.replace(excluded=jax.device_put(excluded))
        weights = Problem(covariance, own, names._replace(reasons=reasons)).solve().weights
        return covariance, [weights] if own.benchmark is None else [weights, own.at_risk(weights)]

    return validated_variances(returns, allocate)
