"""`hmvp allocate` and `hmvp demo`."""

from typing import Any

import numpy as np

from hmvp_jax.cli.inputs import History, check_holdings_given, read_constraints
from hmvp_jax.cli.options import Bounds, Goal, Limits, Modelling, Reading
from hmvp_jax.cli.risk_model import RiskModel, from_history, read_risk_model
from hmvp_jax.cli.terminal import Rows, Terminal
from hmvp_jax.data.output import to_csv
from hmvp_jax.data.simulated import simulate_market
from hmvp_jax.door.covariances import FactorCovariance
from hmvp_jax.door.problems import as_problem
from hmvp_jax.door.results import Portfolio
from hmvp_jax.errors import InfeasibleError
from hmvp_jax.portfolio.decomposition import decompose
from hmvp_jax.portfolio.reach import least_volatility
from hmvp_jax.portfolio.result import Status

PRINTED_POSITIONS, REPORTED_POSITIONS = 10, 20
_FROM_FILES = {
    "linear": "sectors",
    "previous": "holdings",
    "benchmark": "benchmark",
    "expected_returns": "expected returns",
}
OPTIMISM = (
    "The forecast comes from the data that chose the weights, so it tends to be too low, "
    "most of all with short positions. A backtest shows by how much"
)


def run_demo(
    terminal: Terminal, modelling: Modelling, bounds: Bounds, assets: int, seed: int
) -> None:
    returns, sectors = simulate_market(assets, seed=seed)
    terminal.note(
        f"Simulated market: {assets} assets in {sectors.nunique()} sectors, "
        f"{len(returns)} daily returns, seed {seed}"
    )
    model = from_history(terminal, History(returns, 252), modelling)
    _allocate(terminal, model, read_constraints(model.assets, bounds), " (simulated market)")


def run_allocate(
    terminal: Terminal,
    reading: Reading,
    modelling: Modelling,
    groups: tuple[Bounds, Limits, Goal],
    approximately: bool,
) -> None:
    check_holdings_given(groups[1])
    model = read_risk_model(terminal, reading, modelling, approximately)
    _allocate(terminal, model, read_constraints(model.assets, *groups))


def _allocate(
    terminal: Terminal, model: RiskModel, arguments: dict[str, Any], remark: str = ""
) -> None:
    terminal.note(_mandate(arguments))
    seeks_return = "expected_returns" in arguments
    portfolio = _solve(model, arguments)
    weights = np.asarray(portfolio.weights) + 0.0  # Adding zero turns -0.0 into 0.0.
    tracks = "benchmark" in arguments
    variance = weights @ model.covariance.matvec(weights) if tracks else portfolio.variance
    document = {
        "status": Status(int(portfolio.status)).name.lower(),
        "model": model.document(),
        "periods_per_year": model.periods_per_year,
        "variance": float(variance),
        "volatility": float(model.volatility(variance)),
        "gross_exposure": float(np.abs(weights).sum()),
    }
    headline = {
        "Forecast volatility": f"{document['volatility']:.2%} {model.period}",
        "Gross exposure": f"{document['gross_exposure']:.1%}",
        "Positions": f"{(weights > 0).sum()} long, {(weights < 0).sum()} short",
    }
    if tracks:
        document["tracking_error"] = float(model.volatility(portfolio.variance))
        headline["Forecast tracking error"] = f"{document['tracking_error']:.2%} {model.period}"
    if "max_cash" in arguments:
        document["cash"] = max(arguments["budget"] - float(weights.sum()), 0.0)
        headline["Cash"] = f"{document['cash']:.1%}"
    if portfolio.expected_return is not None:
        document["expected_return"] = float(portfolio.expected_return)
        headline["Expected return"] = f"{document['expected_return']:.4%} per period"
    if "previous" in arguments:
        document["turnover"] = float(np.abs(weights - arguments["previous"].to_numpy()).sum())
        headline["Turnover"] = f"{document['turnover']:.1%}"
    positions = _positions(model, portfolio)
    title = ("Mean-variance" if seeks_return else "Minimum-variance") + f" portfolio{remark}"
    terminal.deliver(
        {"Model": model.describe()} | headline,
        [positions[: 1 + PRINTED_POSITIONS]],
        document | {"weights": dict(zip(model.assets, weights.tolist(), strict=True))},
        output=lambda: to_csv(
            ["asset", "weight"], zip(model.assets, weights.tolist(), strict=True)
        ),
        page=lambda: _page(title, headline, model, portfolio, terminal.notes),
    )


def _solve(model: RiskModel, arguments: dict[str, Any]) -> Portfolio:
    if (most := arguments.get("max_volatility")) is None:
        return as_problem(model.covariance, arguments).solve()
    per_period = most / model.volatility(1.0)
    problem = as_problem(model.covariance, arguments | {"max_volatility": per_period})
    try:
        return problem.solve()
    except InfeasibleError:
        # The library's message would be per period.
        least = model.volatility(least_volatility(problem.covariance, problem.mandate) ** 2)
        if not least > most:
            raise
        raise InfeasibleError(
            f"No portfolio is as safe as --max-volatility {most:g}. The constraints allow a "
            f"{problem.names.risk} from {least:.6g} up, {model.period}."
        ) from None


def _positions(model: RiskModel, portfolio: Portfolio) -> Rows:
    """The assets held, largest first."""
    weights = np.asarray(portfolio.weights)
    shares = weights * np.asarray(model.covariance.matvec(weights))
    shares = shares / (shares.sum() or 1)
    names, volatilities = model.assets, model.volatility(model.covariance.diagonal())
    order = np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]
    rows = [
        [names[i], f"{weights[i]:.2%}", f"{volatilities[i]:.1%}", f"{shares[i]:.1%}"] for i in order
    ]
    return [["Largest positions", "Weight", "Own volatility", "Share of risk"], *rows]


def _mandate(arguments: dict[str, Any]) -> str:
    numbers = {"budget": 1.0} | {k: v for k, v in arguments.items() if isinstance(v, float)}
    parts = [f"{name.replace('_', ' ')} {value:g}" for name, value in numbers.items()]
    parts += [f"{what} from a file" for name, what in _FROM_FILES.items() if name in arguments]
    return f"Constraints: {', '.join(parts)}"


def _page(
    title: str, headline: dict[str, str], model: RiskModel, portfolio: Portfolio, notes: list[str]
) -> str:
    from hmvp_jax.report import plot_portfolio, plot_variance_shares  # Matplotlib loads slowly.
    from hmvp_jax.report.page import Section, picture, render

    headings, *rows = _positions(model, portfolio)
    table = [["Asset", *headings[1:]], *rows]
    text = "A share of risk is the part of the portfolio's variance that comes from that position."
    sections = [Section("Largest positions", text, table=table[: 1 + REPORTED_POSITIONS])]
    if isinstance(model.covariance, FactorCovariance):
        notes = [*notes, OPTIMISM]
    if model.fit:
        parts = decompose(model.covariance, portfolio, portfolio.weights)
        drawing = picture(
            lambda ax: plot_portfolio(model.covariance, portfolio.weights, ax=ax), 8, 7.4
        )
        sections += [
            Section(
                "The portfolio on its hierarchy",
                f"The model is {model.describe()}. Assets whose moves are related, beyond any "
                "common factors, sit side by side; thicker lines are stronger ties.",
                drawing,
            ),
            Section(
                "Where the risk comes from",
                "Common factors are moves that many assets share. The levels split the rest, from "
                "the corners of the picture (level 0) to its smallest clusters.",
                picture(
                    lambda ax: plot_variance_shares(parts, ax=ax), 8, 1 + len(parts.by_level) / 3.5
                ),
            ),
        ]
    if len(rows) > REPORTED_POSITIONS:
        sections.append(Section("All positions", "Other assets have weight 0.", None, table, True))
    return render(title, headline, sections, [*notes, f"Model: {model.describe()}"])
