import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data():
    """The folder of real reference data."""
    folder = os.environ.get("HMVP_DATA")
    if not folder:
        pytest.skip("needs real data: set HMVP_DATA to the reference data folder")
    return Path(folder)
