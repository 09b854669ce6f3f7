"""Our speed beside the peers', on whatever device JAX finds. Rewrites docs/performance.md.

Give section names to run only those. Matrices are simulated, except where a section says not.
"""

import importlib.util
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import peers
from common import DOCS, machine, publish, read_universe, table
from peers import first
from timing import Entrant, check_agreement, compiled, in_new_process, race

import hmvp_jax as hmvp

OURS = "hmvp-jax"


def random_batch(family: str, level: int, size: int, factors: int = 0):
    hierarchy, rng = hmvp.Hierarchy(family, level), np.random.default_rng(0)
    variances = rng.uniform(1, 2, (size, hierarchy.n_nodes))
    covariances = rng.uniform(-0.15, 0.15, (size, hierarchy.n_edges))
    batch = jax.vmap(hmvp.HierarchicalCovariance.from_entries)(hierarchy, variances, covariances)
    if not factors:
        return batch
    return jax.vmap(hmvp.FactorCovariance)(rng.normal(size=(*variances.shape, factors)), batch)


def in_float32(batch):
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), batch)


def weights_of(covariance):
    """The weights are NaN on failure, so the status checks stay in the timed program."""
    return hmvp.min_variance(covariance).weights


def batch_weights(batch, **bounds):
    return hmvp.min_variance_batch(batch, **bounds).weights


def with_gradient(weights):
    """The gradient of a loss on the weights, with the weights' own loss per portfolio."""

    def loss(batch):
        losses = (weights(batch) ** 2).sum(axis=1, keepdims=True)
        return losses.sum(), losses

    return jax.grad(loss, has_aux=True, allow_int=True)


def race_table(title, entrants, unit, per_second, rounds=15):
    times, rows = race(entrants, rounds), []
    for name, entrant in entrants.items():
        ours = name.startswith(OURS)
        costs = [f"{entrant.compile_seconds:.1f}", f"{entrant.megabytes:.0f}"] if ours else ["", ""]
        rows.append(
            [name, f"{times[name] * per_second:,.1f}", f"{times[name] / times[OURS]:.2f}", *costs]
        )
    return table([title, unit, "Times ours", "Compile, s", "Memory, MB"], rows)


def batches() -> str:
    tables = []
    for level, size in ((4, 8192), (6, 1024)):
        batch = random_batch("sierpinski", level, size)
        n = batch.n_assets
        forward = {
            OURS: compiled(batch_weights, batch, count=size),
            "hmvp-jax, plain `vmap`": compiled(jax.vmap(weights_of), batch, count=size),
            "QDLDL": peers.with_qdldl(batch),
            "sparsax": peers.with_sparsax(batch),
            "SciPy sparse LU": peers.with_superlu(first(batch, size // 8)),
            "Dense Cholesky": peers.with_cholesky(first(batch, 8 if level == 6 else 512)),
        }
        single = {"hmvp-jax, float32": compiled(batch_weights, in_float32(batch), count=size)}
        gradients = {
            "hmvp-jax, with gradient": compiled(with_gradient(batch_weights), batch, count=size),
            "sparsax, with gradient": peers.with_sparsax(batch, with_gradient),
        }
        check_agreement(forward, 1e-10)
        check_agreement({OURS: forward[OURS]} | single, 1e-4)
        check_agreement(gradients, 1e-10)
        one_pass = compiled(
            lambda b, n=n: b.variances + b.covariances[:, :n] + b.covariances[:, -n:],
            batch,
            count=size,
        )
        entrants = forward | single | gradients | {"One pass over the data": one_pass}
        title = f"{size:,} portfolios of {n:,} assets (level {level})"
        tables.append(race_table(title, entrants, "ns per asset", 1e9 / n))
    return "\n\n".join(tables)


def factors() -> str:
    batch = random_batch("sierpinski", 5, 1024, factors=8)
    entrants = {
        OURS: compiled(batch_weights, batch, count=1024),
        "Dense Cholesky": peers.with_cholesky(first(batch, 128)),
    }
    check_agreement(entrants, 1e-9)
    entrants["hmvp-jax, float32"] = compiled(batch_weights, in_float32(batch), count=1024)
    return race_table("1,024 portfolios of 366 assets, 8 factors", entrants, "µs each", 1e6)


def one_portfolio(family: str, level: int) -> tuple[list[str], dict[str, float]]:
    # The peers solve two in turn, since sparsax would not factorise the same values again.
    batch = random_batch(family, level, 2)
    ours = compiled(weights_of, jax.tree.map(lambda x: x[0], batch))
    entrants = {OURS: ours, "QDLDL": peers.with_qdldl(batch), "sparsax": peers.with_sparsax(batch)}
    entrants["SciPy sparse LU"] = peers.with_superlu(batch)
    check_agreement(entrants, 1e-10)
    times = race(entrants, rounds=9)
    peer = min(list(times)[1:], key=times.get)
    figures = [
        f"{batch.n_assets:,}",
        f"{times[OURS] * 1e3:.3g}",
        peer,
        f"{times[peer] / times[OURS]:.2f}",
    ]
    return [
        f"{family} {level}",
        *figures,
        f"{ours.compile_seconds:.1f}",
        f"{ours.megabytes:.2f}",
    ], times


def single() -> str:
    levels = range(2, 13, 2)
    rows, times = zip(*(one_portfolio("sierpinski", level) for level in levels), strict=True)
    others = {"vicsek": 7, "pentagasket": 7, "hexagasket": 6, "tetrahedron": 8}
    rows = [*rows, *(one_portfolio(*graph)[0] for graph in others.items())]
    _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    sizes = [hmvp.Hierarchy("sierpinski", level).n_nodes for level in levels]
    for name in times[0]:
        ax.loglog(
            sizes, [1e3 * t[name] for t in times], "o-", label=name, lw=2.5 if name == OURS else 1
        )
    ax.set(xlabel="Assets in one portfolio", ylabel="Milliseconds, warm")
    ax.legend(frameon=False)
    plt.savefig(DOCS / "scaling.png", dpi=110)
    headings = [
        "Family, level",
        "Assets",
        "Ours, ms",
        "Fastest peer",
        "Times ours",
        "Compile, s",
        "Memory, MB",
    ]
    growth = times[-1][OURS] / times[-2][OURS]
    remark = f"Level 12 has 9 times the assets of level 10, and takes {growth:.1f} times as long."
    return f"{table(headings, rows)}\n\n{remark}"


def sp500():
    returns = read_universe("sp500_2015_2020_prices.csv.gz")
    if returns is None:
        return "simulated", hmvp.simulate_market(471, 1439).returns
    return "S&P", returns


def constraints() -> str:
    source, returns = sp500()
    models = [hmvp.estimate_covariance(returns[end - 252 : end]) for end in range(252, 1439, 38)]
    batch, size = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models), len(models)

    def ours(batch):
        return batch_weights(batch, lower=0.0, upper=0.05)

    entrants = {
        OURS: compiled(ours, batch, count=size),
        "Clarabel, sparse factor form": peers.with_clarabel(models, 0.05),
        "qpax": compiled(peers.qpax_weights(0.05), first(batch, 2), count=2),
    }
    if importlib.util.find_spec("moreau"):
        entrants["moreau, sparse factor form"] = peers.with_moreau(models, 0.05)
    check_agreement(entrants, 1e-2)  # Interior-point weights stop short of their bounds.
    entrants["hmvp-jax, with gradient"] = compiled(with_gradient(ours), batch, count=size)
    slow_gradient = with_gradient(peers.qpax_weights(0.05))
    entrants["qpax, with gradient"] = compiled(slow_gradient, first(batch, 2), count=2)
    return race_table(f"{size} {source} models of 471 stocks", entrants, "ms each", 1e3, rounds=7)


def estimation() -> str:
    from skfolio.moments import LedoitWolf
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    source, returns = sp500()
    peer = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=LedoitWolf()))
    entrants = {
        OURS: Entrant(lambda: hmvp.estimate_covariance(returns[-252:])),
        "skfolio": Entrant(lambda: peer.fit(returns[-252:]).weights_),
    }
    times = race(entrants, rounds=3)
    return (
        f"On 252 × 471 {source} returns, a warm `estimate_covariance` takes {times[OURS]:.2f} s: "
        f"{times[OURS] / times['skfolio']:.2f} of the time of "
        "skfolio's `MeanRisk` fit with Ledoit-Wolf."
    )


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
            (100 * (1 + hmvp.simulate_market(assets, 2500).returns).cumprod()).round(4).to_csv(path)
            job = f"hmvp.min_variance(hmvp.estimate_covariance(hmvp.read_returns({str(path)!r})))"
            jobs[f"Read and allocate, 2,500 × {assets:,}"] = "", job
        costs = {name: in_new_process(*job) for name, job in jobs.items()}
    rows = [[name, f"{seconds:.0f}", f"{size:,.0f}"] for name, (seconds, size) in costs.items()]
    return table(["Job", "Seconds, with compilation", "Peak memory of the process, MB"], rows)


SECTIONS = {f.__name__: f for f in (batches, factors, single, constraints, estimation, large)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", hmvp.HmvpWarning)
    for section in sys.argv[1:] or SECTIONS:
        publish("performance.md", section, SECTIONS[section]())
    packages = "jax", "qdldl", "sparsax", "scipy", "clarabel", "qpax", "moreau", "skfolio"
    publish("performance.md", "machine", machine(*packages))
