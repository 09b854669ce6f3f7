"""Vendors' codes for missing values, and their adjustments for splits and dividends."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hmvp_jax.conventions.vocabulary import CODES_FOR_MISSING, means
from hmvp_jax.files.cells.grids import Cells


def without_codes(cells: Cells, field: str | None) -> Cells:
    """CRSP writes letters and impossible returns for "missing", and a quote's price as negative."""
    if field and means(field, "signed price"):
        cells = np.strings.lstrip(cells, "-")
        return np.where(np.strings.strip(cells, "0.,") == "", "", cells)
    if field and means(field, "coded return"):
        text = pd.Series(cells.ravel().astype(object), dtype="string[pyarrow]")
        coded = text.str.fullmatch(CODES_FOR_MISSING).to_numpy(bool)
        return np.where(coded.reshape(cells.shape), "", cells)
    return cells


def adjustments(fields: list[str], read: Callable[[str], pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """What to multiply raw prices by for splits and dividends, under the name of the operation."""
    found = {}
    for field in fields:
        if means(field, "divisor", "multiplier"):
            # Such a factor changes seldom, and some assets have none.
            factor = (values := read(field)).where(values > 0).ffill().bfill().fillna(1.0)
            divides = means(field, "divisor")
            found[f"{'/' if divides else '*'} {field}"] = 1 / factor if divides else factor
    return found
