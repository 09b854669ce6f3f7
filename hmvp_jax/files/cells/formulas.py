"""Find a workbook's formulas that have no stored value, which readers give as empty cells."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

# A character that no file uses starts the text of such a cell.
UNCALCULATED = "\ue000"
_BARE_FORMULA = re.compile(
    rb'<c r="([A-Z]+)(\d+)"((?: [\w:]+="[^"]*")*)><f(?: [^<>]*)?(?:/>|>[^<]*</f>)'
    rb"(<v ?/>|<v></v>)?</c>"
)


def uncalculated_cells(content: bytes) -> dict[str, dict[tuple[int, int], str]]:
    """By sheet, and by row and column from 0: the text to stand in for the value."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        paths = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        return {
            sheet.get("name", ""): _in_sheet(archive.read(paths[link].lstrip("/")))
            for sheet in sheets
            for name, link in sheet.items()
            if name.endswith("}id")
        }


def _in_sheet(xml: bytes) -> dict[tuple[int, int], str]:
    found = {}
    for letters, row, attributes, empty_value in _BARE_FORMULA.findall(xml):
        if not (empty_value and b't="str"' in attributes):  # That is a result of "".
            column = sum((letter - 64) * 26**k for k, letter in enumerate(letters[::-1]))
            found[int(row) - 1, column - 1] = UNCALCULATED + (letters + row).decode()
    return found


def advice(cell: str) -> str:
    return (
        f"cell {cell.removeprefix(UNCALCULATED)} has a formula with no stored value. "
        "Open the workbook in a spreadsheet program, recalculate it and save it."
    )
