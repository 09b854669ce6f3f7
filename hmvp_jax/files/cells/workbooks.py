"""The filled cells of an Excel workbook's sheets, old or new. Empty cells take no memory.

pandas and python-calamine both lay out every cell up to the farthest one, which can be billions.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

from hmvp_jax.errors import InputError
from hmvp_jax.files.cells.formulas import uncalculated_cells

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class Sheet(NamedTuple):
    name: str
    hidden: bool
    cells: dict[tuple[int, int], Any]  # By row and column, from 0.


def read_sheets(content: bytes) -> Iterator[Sheet]:
    return _old_sheets(content) if content.startswith(OLD_WORKBOOK) else _new_sheets(content)


def _new_sheets(content: bytes) -> Iterator[Sheet]:
    import openpyxl  # Slow to import, and seldom needed.

    formulas = uncalculated_cells(content)
    about_styles: dict[str, Any] = {"action": "ignore", "category": UserWarning}
    with warnings.catch_warnings(**about_styles):
        book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
    with closing(book):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Else every row is filled up to the farthest cell.
            with warnings.catch_warnings(**about_styles):
                cells = {
                    (cell.row - 1, cell.column - 1): _whole(cell.value)
                    for row in sheet.iter_rows()
                    for cell in row
                    if cell.value is not None and cell.data_type != "e"
                }
            cells |= formulas.get(sheet.title, {})
            yield Sheet(sheet.title, sheet.sheet_state != "visible", cells)


def _old_sheets(content: bytes) -> Iterator[Sheet]:
    try:
        import xlrd
    except ImportError:
        raise InputError("old .xls workbooks need the `xls` extra: hmvp-jax[xls].") from None
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _whole(cell.value)

    for sheet in book.sheets():
        cells = {
            (row, column): value(cell)
            for row, in_row in enumerate(sheet.get_rows())
            for column, cell in enumerate(in_row)
            if cell.ctype not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_ERROR)
        }
        yield Sheet(sheet.name, sheet.visibility != 0, cells)


def _whole(value: Any) -> Any:
    """A code such as 7203 must not read as 7203.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
