"""Out-of-sample risk on three real universes. Rewrites the tables of docs/results.md."""

import sys
import time
import warnings

import jax
import numpy as np
import pandas as pd
from common import machine, publish, read_universe, table

import hmvp_jax as hmvp

UNIVERSES = {  # The file, its first period, the window and the holding period.
    "S&P 471": ("sp500_2015_2020_prices.csv.gz", None, 252, 21),
    "FTSE 64": ("ftse100_dataset.csv.gz", None, 252, 63),
    "49 industries": ("49_Industry_Portfolios.CSV", "1969-07", 60, 12),
}
MANDATES = {"unconstrained": {}, "long-only": {"lower": 0.0}}
STAGES = 4  # The test periods are cut in four. Each of the last three gets its own training.
RESAMPLES = 2000


def ratio_samples(
    returns: pd.DataFrame, ours: str, other: str, block: int, seed: int
) -> np.ndarray:
    """The ratio of two volatilities, then its values in circular block resamples."""
    pair, rng = returns[[ours, other]].to_numpy(), np.random.default_rng(seed)
    starts = rng.integers(len(pair), size=(RESAMPLES, len(pair) // block, 1))
    resamples = (starts + np.arange(block)).reshape(RESAMPLES, -1) % len(pair)
    return np.array([np.divide(*pair[rows].std(axis=0)) for rows in [slice(None), *resamples]])


def with_interval(samples: np.ndarray) -> str:
    low, high = np.percentile(samples[1:], [2.5, 97.5])
    return f"{samples[0]:.3f} ({low:.3f} to {high:.3f})"


def ratio_row(label: str, returns: dict[str, pd.DataFrame], ours: str, other: str) -> list[str]:
    samples = [
        ratio_samples(returns[name], ours, other, UNIVERSES[name][3], seed)
        for seed, name in enumerate(UNIVERSES)
    ]
    return [
        label,
        *map(with_interval, samples),
        with_interval(np.exp(np.log(samples).mean(axis=0))),
    ]


def walk_with_training(returns: pd.DataFrame, window: int, horizon: int) -> tuple[dict, float]:
    """The learned and the default backtests of each stage, and the longest training's seconds."""
    rebalances = np.arange(window, len(returns), horizon)
    starts = [stage[0] for stage in np.array_split(rebalances, STAGES)][1:]
    stages, longest = {mandate: [] for mandate in MANDATES}, 0.0
    for start, stop in zip(starts, [*starts[1:], None], strict=True):
        began = time.perf_counter()
        shrinkage = hmvp.learn_shrinkage(returns.iloc[:start], window, horizon, seed=0)
        longest = max(longest, time.perf_counter() - began)
        print(f"  before {returns.index[start]:%Y-%m}: {np.round(shrinkage, 2)}", flush=True)
        for mandate, bounds in MANDATES.items():
            options = {"strategies": ["learned", "hmvp"], "shrinkage": shrinkage, "drift": False}
            later = returns.iloc[start - window : stop]
            stages[mandate].append(hmvp.backtest(later, window, horizon, **options, **bounds))
    return stages, longest


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", hmvp.HmvpWarning)
    data = {name: read_universe(file) for name, (file, *_) in UNIVERSES.items()}
    if any(returns is None for returns in data.values()):
        sys.exit("Set HMVP_DATA to the reference data folder; docs/results.md describes it.")
    data = {name: data[name].loc[first:] for name, (_, first, *_) in UNIVERSES.items()}
    seconds = {}

    for mandate, bounds in MANDATES.items():
        tests = {}
        for name, (*_, window, horizon) in UNIVERSES.items():
            began = time.perf_counter()
            tests[name] = hmvp.backtest(data[name], window, horizon, drift=False, **bounds)
            seconds[mandate, name] = time.perf_counter() - began
        earned = {name: test.returns for name, test in tests.items()}
        rows = []
        for strategy in next(iter(tests.values())).summary.index:
            figures = [test.summary.loc[strategy] for test in tests.values()]
            cells = [
                f"{f.volatility:.2%}, {f.turnover:.2f}" if not f.failures else "singular"
                for f in figures
            ]
            rows.append([f"`{strategy}`", *cells])
        baselines = ["ledoit_wolf", "qis", "factors_diagonal"]
        ratios = [ratio_row(f"`{other}`", earned, "hmvp", other) for other in baselines]
        levels = table(["Volatility, turnover", *UNIVERSES], rows)
        relative = table(["`hmvp` over", *UNIVERSES, "Geometric mean"], ratios)
        publish("results.md", mandate, f"{levels}\n\n{relative}")

    trained = {name: walk_with_training(data[name], *UNIVERSES[name][2:]) for name in UNIVERSES}
    rows = []
    for mandate in MANDATES:
        stages = {name: trained[name][0][mandate] for name in UNIVERSES}
        earned = {name: pd.concat(test.returns for test in tests) for name, tests in stages.items()}
        rows.append(ratio_row(f"Volatility, {mandate}", earned, "learned", "hmvp"))
        turnovers = [sum(test.summary.turnover for test in tests) for tests in stages.values()]
        ratios = np.array([turnover["learned"] / turnover["hmvp"] for turnover in turnovers])
        cells = [f"{ratio:.2f}" for ratio in [*ratios, np.exp(np.log(ratios).mean())]]
        rows.append([f"Turnover, {mandate}", *cells])
    publish(
        "results.md", "learned", table(["Learned over default", *UNIVERSES, "Geometric mean"], rows)
    )
    publish(
        "results.md",
        "machine",
        f"On the S&P set, the unconstrained backtest of all seven strategies took "
        f"{seconds['unconstrained', 'S&P 471']:.0f} s and the longest training "
        f"{trained['S&P 471'][1]:.0f} s, compilation included. {machine('jax', 'optax')}",
    )


if __name__ == "__main__":
    main()
