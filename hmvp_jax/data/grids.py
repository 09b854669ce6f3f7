"""From bytes to grids of text cells, whatever the file format."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hmvp_jax.data.sources import Source
from hmvp_jax.errors import InputError, listing
from hmvp_jax.limits import MAX_TABLE_CELLS, check_limit

# Everything stays text until its role is known, so that tickers like NA and 0700 survive.
Cells = NDArray[Any]
TEXT = np.dtypes.StringDType()
_SEPARATORS = "\t;|, "
_STRAY_BYTE = "[\udc80-\udcff]"


class Grid(NamedTuple):
    """A text file or one sheet. ``lines`` numbers the rows as the file does."""

    cells: Cells
    lines: NDArray[np.intp]
    sheet: str | None = None
    separator: str | None = None


def read_grids(source: Source) -> list[Grid]:
    content = source.content
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        try:
            grids = [_parquet(content)] if content.startswith(b"PAR1") else _workbook(content)
        except InputError:
            raise
        except ImportError:
            raise InputError("old .xls workbooks need the `xls` extra: hmvp-jax[xls].") from None
        except Exception as error:  # These parsers raise whatever the damage leads them to.
            raise InputError(f"the file is damaged or of an unknown kind ({error}).") from None
    else:
        grids = [_delimited(_decode(content))]
    if not (grids := [grid for grid in grids if grid.cells.size]):
        raise InputError("the file is empty.")
    return grids


def pick_sheets(grids: list[Grid], sheet: str | None) -> list[Grid]:
    if sheet is None or grids[0].sheet is None:
        return grids
    if not (named := [grid for grid in grids if grid.sheet == sheet]):
        names = listing((grid.sheet for grid in grids), 20)
        raise InputError(f"there is no sheet {sheet!r}. --sheet takes {names}.")
    return named


def _tidy(cells: Cells, sheet: str | None = None, separator: str | None = None) -> Grid:
    """Without padding, empty rows or empty columns."""
    cells = np.strings.strip(cells, " \t\r\n\xa0\u200b\ufeff\x1a")
    filled = cells != ""
    rows = np.flatnonzero(filled.any(axis=1))
    return Grid(cells[rows][:, filled.any(axis=0)], rows + 1, sheet, separator)


def _decode(content: bytes) -> str:
    if content.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        encoding = "utf-32"
    elif content.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    elif content[:200].count(0) > len(content[:200]) / 3:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_legacy(content)
    if "\0" in text.rstrip("\0") or text.lstrip()[:5].lower() in (
        "<!doc",
        "<html",
        "<?xml",
        "%pdf-",
    ):
        raise InputError("this is not a CSV, Excel or Parquet file.")
    return unicodedata.normalize("NFC", text.rstrip("\0"))


def _decode_legacy(content: bytes) -> str:
    """Lone stray bytes are too little to guess from, and are nearly always Western accents."""
    text = content.decode("utf-8-sig", errors="surrogateescape")
    if re.search(f"{_STRAY_BYTE}{{3}}", text[:100_000]):
        import charset_normalizer  # Slow to import, and seldom needed.

        lines = [line for line in content[:100_000].splitlines() if not line.isascii()]
        if guess := charset_normalizer.from_bytes(b"\n".join(lines)).best():
            return content.decode(guess.encoding, errors="replace")
    return re.sub(
        _STRAY_BYTE,
        lambda m: m[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
        text,
    )


def _delimited(text: str) -> Grid:
    check_limit(max(map(text.count, _SEPARATORS + "\n")), MAX_TABLE_CELLS, "cells")
    lines = io.StringIO(text, newline=None).readlines()
    separator = _separator(lines)
    try:
        rows = [np.array(row, TEXT) for row in _split(lines, separator)]
    except csv.Error as error:
        raise InputError(f"a quotation mark is not closed ({error}).") from None
    width = max(map(len, rows), default=0)
    check_limit(len(rows) * width, MAX_TABLE_CELLS, "cells")
    cells = np.zeros((len(rows), width), TEXT)
    for number, row in enumerate(rows):
        cells[number, : len(row)] = row
    if len(rows) > 2 and not text.endswith(("\n", "\r")):
        cut_short = len(rows[-1]) < len(rows[-2]) == len(rows[-3])
        if cut_short and rows[-1][0][:1].isdigit():
            raise InputError(f"line {len(rows)} stops part-way, so the file looks cut off.")
    if (np.strings.count(cells, "\n") > 2).any():
        line = np.argwhere(np.strings.count(cells, "\n") > 2)[0, 0] + 1
        raise InputError(f"a quotation mark on line {line} is not closed.")
    return _tidy(cells, separator=separator)


def _split(lines: list[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = [line.strip() for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """The one that gives many lines the same number of cells. A comma may be a decimal mark."""
    sample = list(islice((line for line in lines if line.strip()), 200))

    def agreement(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in _split(sample, separator) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    enough = max(max(scores.values()) / 2, 1)
    return next((separator for separator, score in scores.items() if score >= enough), ",")


def _workbook(content: bytes) -> list[Grid]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About styles, which do not matter here.
        sheets = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False
        )
    return [_tidy(_as_text(frame), sheet=str(name)) for name, frame in sheets.items()]


def _parquet(content: bytes) -> Grid:
    import pyarrow.parquet  # Slow to import, and seldom needed.

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    check_limit(file.metadata.num_rows * file.metadata.num_columns, MAX_TABLE_CELLS, "cells")
    frame = file.read().to_pandas()
    if not isinstance(frame.index, pd.RangeIndex):
        frame.index.names = [name or " " * (i + 1) for i, name in enumerate(frame.index.names)]
        frame = frame.reset_index()
    return _tidy(np.vstack([_as_text(frame.columns.to_frame().T), _as_text(frame)]))


def _as_text(frame: pd.DataFrame) -> Cells:
    return np.where(frame.isna(), "", frame.to_numpy(object)).astype(TEXT)
