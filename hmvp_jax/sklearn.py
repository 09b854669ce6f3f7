"""The minimum-variance portfolio as a scikit-learn estimator."""

from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from hmvp_jax.estimation.estimate import estimate_covariance
from hmvp_jax.estimation.shrinkage import Shrinkage
from hmvp_jax.graphs.family import Family
from hmvp_jax.labels import positions
from hmvp_jax.portfolio.optimise import min_variance

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("hmvp_jax.sklearn needs the `sklearn` extra: hmvp-jax[sklearn].") from error

__all__ = ["HMVP"]


class HMVP(BaseEstimator):  # type: ignore[misc]
    """``estimate_covariance`` followed by ``min_variance``, in float64. They explain the arguments.

    Attributes:
        weights_: A Series by asset.
        variance_: The forecast variance per period.
        covariance_: The estimated ``FactorCovariance``.

    Example:
        >>> import hmvp_jax as hmvp
        >>> from hmvp_jax.sklearn import HMVP
        >>> returns = hmvp.simulate_market(assets=6, periods=100).returns
        >>> print(HMVP().fit(returns).weights_.sum().round(6))
        1.0
    """

    def __init__(
        self,
        *,
        lower: Any = None,
        upper: Any = None,
        linear: Any = None,
        shrinkage: Shrinkage | None = None,
        family: Family | str = "sierpinski",
        max_factors: int | None = None,
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.linear = linear
        self.shrinkage = shrinkage
        self.family = family
        self.max_factors = max_factors

    def fit(self, X: Any, y: None = None) -> Self:
        """``X`` holds returns as (periods, assets), with NaN for missing."""
        values = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan")
        returns = pd.DataFrame(values, *(X.axes if isinstance(X, pd.DataFrame) else ()))
        with jax.enable_x64(True):
            covariance = estimate_covariance(
                returns, shrinkage=self.shrinkage, family=self.family, max_factors=self.max_factors
            )
            portfolio = min_variance(
                covariance, lower=self.lower, upper=self.upper, linear=self.linear
            )
        # NumPy arrays keep their precision through pickling, whatever JAX's setting is then.
        self.covariance_ = jax.device_get(covariance)._with_labels(covariance.labels)
        self.weights_ = pd.Series(np.asarray(portfolio.weights), returns.columns, name="weight")
        self.variance_ = float(portfolio.variance)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The portfolio's return in each period. An asset with no price keeps its value."""
        check_is_fitted(self)
        if isinstance(X, pd.DataFrame) and hasattr(self, "feature_names_in_"):
            X = X.iloc[:, positions("`X`", list(X.columns), list(self.weights_.index))]
        values = validate_data(
            self, X, reset=False, dtype=np.float64, ensure_all_finite="allow-nan"
        )
        return np.nan_to_num(values) @ self.weights_.to_numpy()

    def score(self, X: Any, y: None = None) -> float:
        """Minus the realised variance, so that higher is better."""
        return -float(np.var(self.predict(X)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
