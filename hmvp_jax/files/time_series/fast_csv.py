"""A short cut for the commonest large file: headings, then a date and plain numbers on each line.

It decides nothing. The full reader judges a sample of the lines, and must agree on them.
"""

import io
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hmvp_jax.conventions.dates import is_date
from hmvp_jax.files.cells.numbers import without_sentinels

LEAST_BYTES, SAMPLE_LINES = 2**16, 24
_PLAIN_BYTES = b"0123456789.,+-eE\r\n/: T"


class CleanTable(NamedTuple):
    dates: np.ndarray
    values: np.ndarray
    sample: bytes  # The headings and a few of the lines, as a file of their own.
    sampled_rows: np.ndarray


def read_clean(content: bytes) -> CleanTable | None:
    """None for any file that is small, or not plainly of this form."""
    headings, _, body = content.partition(b"\n")
    if len(body) < LEAST_BYTES or body.translate(None, _PLAIN_BYTES):
        return None
    lines = body.splitlines()
    names = [str(k) for k in range(lines[0].count(b",") + 1)]
    types = dict.fromkeys(names, pa.float64()) | {"0": pa.string()}
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(body) + 1),
            convert_options=pyarrow.csv.ConvertOptions(column_types=types, null_values=[""]),
        )
    except (pa.ArrowInvalid, OverflowError):
        return None
    dates = np.array(table[0].to_pylist())
    if len(names) < 2 or len(dates) != len(lines) or not all(is_date(d, False) for d in dates):
        return None
    values = np.array([column.to_numpy() for column in table.columns[1:]]).T
    rows = np.unique(np.linspace(0, len(lines) - 1, SAMPLE_LINES).astype(int))
    sample = b"\n".join([headings, *(lines[row] for row in rows), b""])
    return CleanTable(dates, without_sentinels(values), sample, rows)
