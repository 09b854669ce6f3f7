"""The cells of an Excel workbook's sheets, old or new."""

import io
import warnings
from typing import Any

import pandas as pd

from hmvp_jax.errors import InputError

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    if content.startswith(OLD_WORKBOOK):
        return _old_sheets(content)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are about styles.
        as_written: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
        return pd.read_excel(io.BytesIO(content), None, engine="openpyxl", **as_written)


def _old_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    try:
        import xlrd  # Not through pandas, which is dropping it.
    except ImportError:
        raise InputError("old .xls workbooks need the `xls` extra: hmvp-jax[xls].") from None
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        match cell.ctype:
            case xlrd.XL_CELL_DATE:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if cell.value < 1 else moment
            case xlrd.XL_CELL_NUMBER if cell.value.is_integer():
                return int(cell.value)
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    return {
        sheet.name: pd.DataFrame([list(map(value, row)) for row in sheet.get_rows()], dtype=object)
        for sheet in book.sheets()
    }
