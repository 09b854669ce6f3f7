"""What both measurement scripts need: the real data, and a way to refresh the docs' tables."""

import os
import platform
import re
import warnings
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import jax
import pandas as pd

import hmvp_jax as hmvp

DOCS = Path(__file__).parents[1] / "docs"


def read_universe(name: str) -> pd.DataFrame | None:
    """Returns from the reference data, or None if ``HMVP_DATA`` does not point to it."""
    if not os.environ.get("HMVP_DATA"):
        return None
    with warnings.catch_warnings(action="ignore", category=hmvp.HmvpWarning):
        return hmvp.read_returns(Path(os.environ["HMVP_DATA"], "universes", name))


def as_prices(returns: pd.DataFrame) -> pd.DataFrame:
    """With as many digits as a vendor's file has."""
    return (100 * (1 + returns).cumprod()).round(4)


def table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(page: str, section: str, text: str) -> None:
    """Print ``text``, and put it between the section's two markers in a page of the docs."""
    print(f"\n{text}\n", flush=True)
    path, opening, closing = DOCS / page, f"<!-- {section} -->", f"<!-- /{section} -->"
    pattern = re.compile(f"{opening}.*{closing}", re.DOTALL)
    path.write_text(pattern.sub(lambda _: f"{opening}\n{text}\n{closing}", path.read_text()))


def machine(*packages: str) -> str:
    cpus = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else []
    versions = []
    for package in packages:
        try:
            versions.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            versions.append(f"{package} absent")
    return (
        f"Measured on {names[0] if names else platform.processor()}, {os.cpu_count()} cores; "
        f"JAX device: {jax.devices()[0].device_kind}. "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )
