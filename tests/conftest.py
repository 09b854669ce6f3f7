import gc
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


def pytest_configure(config):
    # Nearly all of the suite's time is compilation. These settings reach its subprocesses too.
    os.environ["MPLBACKEND"] = "agg"
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if jax.__version_info__ < (0, 11):  # Later releases abort on this flag.
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    jax.config.update("jax_disable_most_optimizations", True)
    # Tracing makes millions of objects, and lowering would record where each came from.
    gc.set_threshold(200_000, 50, 100)
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ["XDG_CACHE_HOME"] = cache.name


@pytest.fixture(scope="session")
def data():
    """The folder of real reference data."""
    folder = os.environ.get("HMVP_DATA")
    if not folder:
        pytest.skip("needs real data: set HMVP_DATA to the reference data folder")
    return Path(folder)
