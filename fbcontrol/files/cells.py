"""The cells of a table: what they can hold, and how numbers and names are spelled in them."""

import re
from enum import Enum, auto
from typing import NamedTuple

from fbcontrol.files.stamps import parse_stamp

NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
UNSAVED = "#UNSAVED!"
"""Stands for a spreadsheet's formula that has no saved value."""

_DATE_OR_TRUTH = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]+", re.IGNORECASE
)


class Row(NamedTuple):
    """A row that is not blank.

    Attributes:
        line: Its line in the file, from 1.
        cells: Without padding, and without the empty ones at its end.
        fields: The number of its cells, with those at its end.
    """

    line: int
    cells: list[str]
    fields: int

    @classmethod
    def of(cls, line: int, padded: list[str]) -> "Row":
        """The row of these cells as they stand in a file."""
        cells = [cell.strip("\0").strip() for cell in padded]
        while cells and not cells[-1]:
            cells.pop()
        return cls(line, cells, len(padded))

    def cell(self, index: int) -> str:
        """The cell in a column, which is empty beyond the end of the row."""
        return self.cells[index] if index < len(self.cells) else ""


class Kind(Enum):
    """What a cell holds, or a column."""

    EMPTY = auto()
    NUMBER = auto()
    MISSING = auto()
    STAMP = auto()
    TEXT = auto()


def kind_of(cell: str) -> Kind:
    """What a cell holds."""
    if not cell:
        return Kind.EMPTY
    if NUMBER.fullmatch(cell.replace("−", "-")):
        return Kind.NUMBER
    if MISSING.fullmatch(cell):
        return Kind.MISSING
    return Kind.STAMP if parse_stamp(cell) else Kind.TEXT


def plain_number(cell: str) -> str:
    """A cell without the apostrophe or the typographic minus that a number may come with."""
    return cell.strip("'").replace("−", "-")


def name_to_cell(name: str) -> str:
    """Spell a name so that no spreadsheet takes it for a formula, a number or a date."""
    plain = name[:1].isalpha() and name == name.strip()
    if not plain or MISSING.fullmatch(name) or _DATE_OR_TRUTH.fullmatch(name):
        closing = "'" if name.endswith("'") or name != name.rstrip() else ""
        name = f"'{name}{closing}"
    if re.search(r'[,;|"\t\r\n]', name):
        return '"' + name.replace('"', '""') + '"'
    return name


def cell_to_name(cell: str) -> str:
    """The name that a header cell spells."""
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell
