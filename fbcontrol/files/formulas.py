"""The cells of a workbook that hold an error, or a formula without a saved value.

The library that reads the values gives both as empty cells.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fbcontrol.files.cells import UNSAVED

type Fault = tuple[int, int, str]
"""A row and a column, from 0, and the text that stands for the cell."""


def faulty_cells(content: bytes, sheet: str) -> list[Fault]:
    """Those on one sheet of an .xlsx or .ods file."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return list(_in_xlsx(archive.read(_xlsx_member(archive, sheet))))
        if "content.xml" in archive.namelist():
            return list(_in_ods(archive.read("content.xml"), sheet))
    return []


def _attribute(element: Element, name: str) -> str:
    """An attribute in any namespace; the last, if there are several."""
    return {key.rpartition("}")[2]: value for key, value in element.items()}.get(name, "")


def _xlsx_member(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    key = {entry.get("name"): _attribute(entry, "id") for entry in sheets}[sheet]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {link.get("Id"): link.attrib["Target"] for link in links}[key]
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _in_xlsx(xml: bytes) -> Iterator[Fault]:
    if not re.search(rb"""[<:]f[ />]|t=["']e["']""", xml):
        return
    line = 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.rpartition("}")[2] != "row":
            continue
        line, column = int(row.get("r", line + 1)), 0
        for cell in row.iterfind("{*}c"):
            letters = reversed(cell.get("r", "").rstrip("0123456789"))
            column = sum(26**n * (ord(c) - 64) for n, c in enumerate(letters)) or column + 1
            value, kind = cell.findtext("{*}v"), cell.get("t")
            if kind == "e":
                yield line - 1, column - 1, value or UNSAVED
            elif cell.find("{*}f") is not None and (value is None or not (value or kind == "str")):
                yield line - 1, column - 1, UNSAVED
        row.clear()


def _in_ods(xml: bytes, sheet: str) -> Iterator[Fault]:
    if b":formula=" not in xml:
        return
    tables = ElementTree.fromstring(xml).iterfind(".//{*}table")
    table = next(table for table in tables if _attribute(table, "name") == sheet)
    for lines, row in _repeated(table.iterfind(".//{*}table-row"), "rows"):
        for columns, cell in _repeated(iter(row), "columns"):
            kind, text = _attribute(cell, "value-type"), cell.findtext("{*}p")
            if kind == "error" or (_attribute(cell, "formula") and not kind and text is None):
                shown = text if text and text.startswith("#") else "#ERROR!" if kind else UNSAVED
                yield from ((line, column, shown) for line in lines for column in columns)


def _repeated(elements: Iterator[Element], what: str) -> Iterator[tuple[range, Element]]:
    """Each row or cell of an .ods file, with the places that it stands for."""
    places = range(0)
    for element in elements:
        count = int(_attribute(element, f"number-{what}-repeated") or 1)
        places = range(places.stop, places.stop + count)
        yield places, element
