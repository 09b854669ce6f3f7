"""The optimisers that users call for one portfolio."""

from typing import Any, Unpack

from jax.typing import ArrayLike

from hmvp_jax.arrays import is_concrete
from hmvp_jax.covariance.base import Covariance, check_single
from hmvp_jax.covariance.dense import as_covariance
from hmvp_jax.errors import InputError
from hmvp_jax.portfolio.diagnosis import raise_for_status
from hmvp_jax.portfolio.mandate import Constraints, as_sequence, build_mandate
from hmvp_jax.portfolio.result import Portfolio
from hmvp_jax.portfolio.solve import solve_portfolio


def min_variance(
    covariance: Covariance | ArrayLike, **constraints: Unpack[Constraints]
) -> Portfolio:
    """The weights that minimise wᵀ Σ w, plus any trading costs.

    Works under ``jit``, ``vmap``, ``grad`` and ``jvp``, nested in any order.

    Args:
        covariance: A covariance of this package, or a plain matrix.
        lower, upper: Bounds on each weight; a number or one per asset. None by default.
        budget: What the weights sum to; 1 by default.
        linear: A ``LinearConstraints``, such as ``group_limits`` gives, or a list of them.
        previous: The weights held now, against which costs are charged.
        proportional_cost: Adds cost * |w - previous|; a number or one per asset.
        quadratic_cost: Adds cost * (w - previous)²; a number or one per asset.

    Raises:
        HmvpError: On concrete arrays, the subclass that names the failure. Under a
            transformation, ``status`` says it and the weights are NaN.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> matrix = np.array([[4, 1.5], [1.5, 1]])
        >>> print(np.round(hmvp.min_variance(matrix).weights, 2))
        [-0.25  1.25]
        >>> print(np.round(hmvp.min_variance(matrix, lower=0.0).weights, 2))
        [0. 1.]
    """
    return _optimise(covariance, **constraints)


def mean_variance(
    covariance: Covariance | ArrayLike,
    expected_returns: Any,
    *,
    target_return: ArrayLike | None = None,
    risk_aversion: ArrayLike | None = None,
    **constraints: Unpack[Constraints],
) -> Portfolio:
    """Markowitz's portfolio, under the same constraints and costs as ``min_variance``.

    Give one of two goals. With ``target_return``, it minimises wᵀ Σ w among portfolios with
    exactly that expected return. With ``risk_aversion`` γ, it minimises (γ/2) wᵀ Σ w - μᵀ w.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> portfolio = hmvp.mean_variance(np.eye(2), [0.01, 0.03], target_return=0.025)
        >>> print(np.round(portfolio.weights, 2))
        [0.25 0.75]
    """
    if expected_returns is None:
        raise InputError("`mean_variance` needs expected returns.")
    goal = {"target_return": target_return, "risk_aversion": risk_aversion}
    return _optimise(covariance, expected_returns=expected_returns, **goal, **constraints)


def _optimise(matrix: Covariance | ArrayLike, **arguments: Any) -> Portfolio:
    covariance = as_covariance(matrix)
    check_single(covariance)
    mandate = build_mandate(covariance, **arguments)
    portfolio: Portfolio = solve_portfolio(covariance, mandate)
    if is_concrete((covariance, mandate, portfolio)):
        linear = as_sequence(arguments.get("linear"))
        raise_for_status(portfolio.status, covariance, mandate, linear)
    return portfolio
