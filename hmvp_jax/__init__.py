"""Exact, differentiable minimum-variance portfolios for hierarchical covariances, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name loads on first use, so `hmvp --help` needs no JAX and the solver needs no pandas.
_EXPORTS = {
    "errors": (
        "HmvpError",
        "HmvpWarning",
        "InfeasibleError",
        "InputError",
        "NotConvergedError",
        "NotPositiveDefiniteError",
    ),
    "graphs.family": ("Family",),
    "graphs.hierarchy": ("Hierarchy",),
    "covariance.hierarchical": ("HierarchicalCovariance",),
    "covariance.factor": ("FactorCovariance",),
    "portfolio.result": ("Portfolio", "Status"),
    "portfolio.linear": ("LinearConstraints", "group_limits"),
    "portfolio.optimise": ("mean_variance", "min_variance"),
    "portfolio.batch": ("min_variance_batch",),
    "portfolio.frontier": ("efficient_frontier",),
    "estimation.estimate": ("estimate_covariance", "place_assets"),
    "estimation.fitting": ("fit_hierarchy",),
    "estimation.shrinkage": ("Shrinkage",),
    "portfolio.sensitivities": ("sensitivity", "stress_test", "weight_response"),
    "portfolio.decomposition": ("decompose_variance",),
    "estimation.basket": ("select_basket",),
    "estimation.learning": ("learn_shrinkage",),
    "data.model_file": ("load_shrinkage", "save_shrinkage"),
    "evaluation.walk_forward": ("backtest",),
    "data.returns": ("read_returns",),
    "data.simulated": ("simulate_market",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
