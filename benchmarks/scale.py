"""Time and memory of large jobs, each in a new process."""

import tempfile
from pathlib import Path

from common import as_prices, table
from timing import in_new_process

import hmvp_jax as hmvp

TREE = """
import scipy.sparse as sp
n, rng = {}, np.random.default_rng(0)
edges = np.column_stack([np.arange(1, n), rng.integers(np.arange(1, n))])
covariances = rng.uniform(-1, 1, n - 1)
variances = 1 + np.bincount(edges.ravel(), np.abs(covariances).repeat(2))
half = sp.coo_array((covariances, edges.T), shape=(n, n))
def solve():
    cov = hmvp.SparseCovariance.from_entries(hmvp.Pattern(n, edges), variances, covariances)
    portfolio = hmvp.min_variance(cov)
    w = np.asarray(portfolio.weights)
    marginal = variances * w + half @ w + half.T @ w
    assert np.abs(marginal / float(portfolio.variance) - 1).max() < 1e-10
"""


def trees() -> str:
    rows = []
    for size in (100_000, 1_000_000):
        cold, megabytes = in_new_process(TREE.format(size), "solve()")
        warm, _ = in_new_process(TREE.format(size) + "solve()", "solve()")
        rows.append([f"{size:,}", f"{cold:.1f}", f"{warm:.2f}", f"{megabytes:,.0f}"])
    return table(["Assets", "Seconds, first call", "Seconds, later calls", "Peak memory, MB"], rows)


def long_form() -> str:
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        for assets in (200, 2000):
            prices = as_prices(hmvp.simulate_market(assets, 2500).returns)
            prices.rename_axis(columns="ticker").stack().rename("close").to_csv(
                path := Path(folder, "long.csv")
            )
            reading = f"assert hmvp.read_returns({str(path)!r}).shape == (2499, {assets})"
            costs[assets] = in_new_process(f"hmvp.read_returns\ndef read(): {reading}", "read()")
    rows = [[f"{n:,}", f"{seconds:.1f}", f"{size:,.0f}"] for n, (seconds, size) in costs.items()]
    return table(["Assets, over 2,500 days", "Seconds", "Peak memory, MB"], rows)


def large() -> str:
    def market(assets, periods):
        return f"returns = hmvp.simulate_market({assets}, {periods}).returns"

    jobs = {
        "`estimate_covariance`, 1,000 × 10,000": (
            market(10_000, 1000),
            "hmvp.estimate_covariance(returns)",
        ),
        "Long-only, 30,000 assets": (
            f"{market(30_000, 100)}; cov = hmvp.estimate_covariance(returns)",
            "hmvp.min_variance(cov, lower=0.0)",
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        for assets in (500, 5000):
            path = Path(folder, f"{assets}.csv")
            as_prices(hmvp.simulate_market(assets, 2500).returns).to_csv(path)
            job = f"hmvp.min_variance(hmvp.estimate_covariance(hmvp.read_returns({str(path)!r})))"
            jobs[f"Read and allocate, 2,500 × {assets:,}"] = "", job
        costs = {name: in_new_process(*job) for name, job in jobs.items()}
    rows = [[name, f"{seconds:.0f}", f"{size:,.0f}"] for name, (seconds, size) in costs.items()]
    return table(["Job", "Seconds, with compilation", "Peak memory of the process, MB"], rows)
