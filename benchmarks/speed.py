"""Our speed beside the peers', on whatever device JAX finds. Rewrites docs/performance.md.

Give section names to run only those, and `--print` to leave the page as it is. Matrices are
simulated, except where a section says not.
"""

import sys
import warnings
from functools import partial

import jax
from common import machine, publish
from fractals import batches, factors, single
from real_models import accounts, constraints, estimation, mandates, models, reading, startup
from scale import large, long_form, trees

import hmvp_jax as hmvp

SECTIONS = [
    models,
    constraints,
    mandates,
    accounts,
    startup,
    reading,
    estimation,
    batches,
    factors,
    single,
    trees,
    long_form,
    large,
]
PEERS = "qdldl", "piqp", "osqp", "clarabel", "qpax", "moreau", "sparsax", "scipy", "skfolio"

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", hmvp.HmvpWarning)
    by_name = {section.__name__: section for section in SECTIONS}
    names = [name for name in sys.argv[1:] if name != "--print"]
    show = (
        (lambda _, text: print(f"\n{text}\n"))
        if "--print" in sys.argv
        else partial(publish, "performance.md")
    )
    for name in names or by_name:
        show(name, by_name[name]())
    show("machine", machine("jax", "ml_dtypes", *PEERS))
