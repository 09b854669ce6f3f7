"""What a fund can choose: the window's length, and how much to trade. For docs/results.md."""

import matplotlib.pyplot as plt
import numpy as np
from common import DOCS, table
from matplotlib.ticker import PercentFormatter

import hmvp_jax as hmvp

# Periods in a year, and between rebalances.
SCHEDULES = {"S&P 471": (252, 21), "FTSE 64": (252, 21), "49 industries": (12, 3)}
STRATEGIES = ["pretrained", "hmvp", "factors_diagonal", "qis", "single_index", "ledoit_wolf", "hrp"]
CURVES = ["pretrained", "hmvp", "qis"]
COSTS = [0, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4]
YEARS = 1, 3


def _summary(returns, name: str, years: int, **options):
    """Both windows are tested on the same periods: those after the longer one."""
    year, horizon = SCHEDULES[name]
    history = returns[(max(YEARS) - years) * year :]
    return hmvp.backtest(history, years * year, horizon, **options).summary


def by_window(data: dict, bounds: dict) -> str:
    summaries = {
        (name, years): _summary(returns, name, years, strategies=STRATEGIES, **bounds)
        for name, returns in data.items()
        for years in YEARS
    }
    rows = [
        [f"`{strategy}`"]
        + [f"{s.volatility[strategy]:.2%}, {s.turnover[strategy]:.2f}" for s in summaries.values()]
        for strategy in STRATEGIES
    ]
    headings = [f"{name}, {years} year{'s' if years > 1 else ''}" for name, years in summaries]
    return table(["Volatility, turnover", *headings], rows)


def draw_by_cost(data: dict) -> None:
    daily = {name: returns for name, returns in data.items() if SCHEDULES[name][0] == 252}
    figure, axes = plt.subplots(1, len(daily), figsize=(10, 4), layout="constrained")
    for ax, (name, returns) in zip(axes, daily.items(), strict=True):
        for years, style in zip(YEARS, ("o--", "o-"), strict=True):
            options = {"strategies": CURVES, "lower": 0.0, "placement": "quick"}
            runs = [_summary(returns, name, years, proportional_cost=c, **options) for c in COSTS]
            for k, strategy in enumerate(CURVES):
                points = np.array([run.loc[strategy, ["turnover", "volatility"]] for run in runs])
                label = f"{strategy}, {years} year{'s' if years > 1 else ''}"
                print(name, label, points.round(4).tolist(), flush=True)
                ax.plot(*points.T, style, color=f"C{k}", markersize=4, label=label)
        ax.set(title=f"{name}, long-only", xlabel="Turnover a month", ylabel="Volatility a year")
        ax.set_xlim(left=0)
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(DOCS / "turnover.png", dpi=110)
