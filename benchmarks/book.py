"""A simulated book of the mandates that funds run, on a risk model shaped like a vendor's.

Figures are yearly. The factors are a market, 55 industries and 14 styles, of which size is one.
"""

from typing import Any, NamedTuple

import numpy as np

INDUSTRIES, STYLES = 55, 14


class Universe(NamedTuple):
    loadings: np.ndarray
    factor_covariance: np.ndarray
    specific_variances: np.ndarray


class Fund(NamedTuple):
    """``band`` has the least and the most of each exposure. ``terms`` are the other keywords."""

    name: str
    universe: Universe
    band: tuple[np.ndarray, np.ndarray]
    terms: dict[str, Any]


def _universe(rng: np.random.Generator, log_sizes: np.ndarray) -> Universe:
    n = len(log_sizes)
    industries = rng.permutation(np.arange(n) % INDUSTRIES)[:, None] == np.arange(INDUSTRIES)
    styles = np.column_stack([log_sizes, rng.standard_normal((n, STYLES - 1))])
    volatilities = [0.16, *rng.uniform(0.05, 0.14, INDUSTRIES), *rng.uniform(0.015, 0.06, STYLES)]
    history = rng.standard_normal((3 * len(volatilities), len(volatilities)))
    specific_volatilities = rng.lognormal(np.log(0.26) - 0.15 * log_sizes, 0.3)
    return Universe(
        np.column_stack([np.ones(n), industries, styles]),
        np.corrcoef(history.T) * np.outer(volatilities, volatilities),
        specific_volatilities**2,
    )


def _scaled(weights: np.ndarray, gross: float) -> np.ndarray:
    return gross * weights / np.abs(weights).sum()


def funds(n: int, seed: int = 0) -> list[Fund]:
    rng = np.random.default_rng(seed)
    universe = _universe(rng, log_sizes := rng.standard_normal(n))
    index = _scaled(np.exp(1.5 * log_sizes), 1)
    alphas = rng.normal(0, 0.05 * np.sqrt(universe.specific_variances))
    sampled = _scaled(index * rng.lognormal(0, 0.5, n) * rng.binomial(1, 0.4, n), 1)
    long_short = _scaled(rng.standard_normal(n) * rng.binomial(1, 0.2, n), 2)
    allowed = rng.binomial(1, 0.75, n).astype(float)

    def fund(name: str, around: np.ndarray, industry: float, style: float, **terms: Any) -> Fund:
        widths = np.repeat([np.inf, industry, style], [1, INDUSTRIES, STYLES])
        centre = around @ universe.loadings
        return Fund(name, universe, (centre - widths, centre + widths), terms)

    def active(aversion: float, **terms: Any) -> dict[str, Any]:
        return {"expected_returns": alphas, "risk_aversion": aversion, **terms}

    hugging = {"benchmark": index, "lower": (index - 0.01).clip(0), "upper": index + 0.01}
    with_costs = active(20.0, previous=sampled, proportional_cost=0.004, **hugging)
    slow = active(20.0, benchmark=index, lower=0.0, upper=0.1, previous=sampled, max_turnover=0.4)
    neutral = active(10.0, budget=0.0, lower=-0.01, upper=0.01, max_gross=2.0)
    neutral |= {"previous": long_short, "proportional_cost": 0.002}
    return [
        fund("Screened index", index, 0.002, 0.02, benchmark=index, lower=0.0, upper=allowed),
        fund(
            "Minimum volatility", index, 0.01, 0.25, lower=0.0, upper=(20 * index).clip(max=0.015)
        ),
        fund("Active, bold", index, 0.01, 0.1, **active(5.0, **hugging)),
        fund("Active, careful", index, 0.01, 0.1, **active(50.0, **hugging)),
        fund("Active, with costs", index, 0.01, 0.1, **with_costs),
        fund("Active, with turnover", index, 0.02, 0.2, **slow),
        fund("Market neutral", np.zeros(n), 0.01, 0.05, **neutral),
    ]
