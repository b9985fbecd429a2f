"""A table as columns, which are found by name and turned into numbers only when asked for."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.files.cells import NUMBER, UNSAVED, Kind, Row, cell_to_name, kind_of, plain_number
from fbcontrol.files.csv_layout import Layout
from fbcontrol.files.digits import evident_form, spelled_out, stated_form
from fbcontrol.files.headings import (
    Timing,
    folded,
    is_counter,
    is_unit,
    split_unit,
    timing,
    unbracketed,
)
from fbcontrol.files.stamps import Stamp, parse_stamp

_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NEARLY_A_NUMBER = re.compile(r"[^\w#]{0,3}\d[\d\W]*(?:[^\W\d]{0,4}|[eE][\d\W]+)")
_A_STAMP = "a time like 12:00:00 or 2026-03-31 12:00:00"
_A_DATE = "a date with a year, and a month as a number or in English, German, French or Spanish"
_DIGIT = re.compile(r"\d(?!\d*!)")  # But for that of #DIV/0!
_TO_PYTHON = str.maketrans(",dD", ".ee")


@dataclass(frozen=True)
class Table:
    """Columns of cells. A fault in one that is never read does no harm.

    Attributes:
        source: The file, and the sheet if it has those, for messages.
        layout: Its header and its rows of data.
        decimal_mark: The one to expect, given the delimiter.
    """

    source: str
    layout: Layout
    decimal_mark: str

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each column; none if there is no header row."""
        heading = self.layout.heading
        return tuple(cell_to_name(row.cell(i)) for row in heading[:1] for i in range(self.width))

    @cached_property
    def width(self) -> int:
        """The number of columns."""
        return max(len(row.cells) for row in self.layout.heading[:1] + self.layout.body)

    @cached_property
    def lines(self) -> list[int]:
        """The line of the file, from 1, that each row stands on."""
        return [row.line for row in self.layout.body]

    @cached_property
    def kinds(self) -> list[Kind]:
        """What each column mostly holds. One of NaN, or of misspelt numbers, holds numbers."""
        return [_column_kind(self.spelled(index)) for index in range(self.width)]

    @property
    def numeric(self) -> list[int]:
        """The columns of numbers."""
        return [index for index, kind in enumerate(self.kinds) if kind is Kind.NUMBER]

    def name(self, index: int) -> str:
        """The name of a column, which may be empty."""
        return self.names[index] if self.names else ""

    def label(self, index: int) -> str:
        """A column as a message speaks of it."""
        name, place = self.name(index), f"column {index + 1}"
        if not name:
            return place
        return repr(name) if self.names.count(name) == 1 else f"{name!r} ({place})"

    def timing(self, index: int) -> Timing | None:
        """How the heading of a column speaks of time, if it does."""
        return timing(self.name(index), self.unit(index))[0]

    def unit(self, index: int) -> str:
        """The unit that a column declares, in its name or else below it."""
        below = [cell for row in self.layout.heading[1:] if (cell := row.cell(index))]
        cell = next(filter(is_unit, below), below[0] if below else "")
        return split_unit(self.name(index))[1] or unbracketed(cell)

    def cells(self, index: int) -> Iterator[str]:
        """The cells of a column, as text."""
        return (row.cell(index) for row in self.layout.body)

    def spelled(self, index: int) -> Iterator[str]:
        """The cells of a column, with dates and clock times in digits spelled out as stamps."""
        form = stated_form(f"{self.name(index)} {self.unit(index)}")
        if not form and self.timing(index) and not is_unit(self.unit(index)):
            form = evident_form(list(self.cells(index)))
        return (spelled_out(cell, form) or cell if form else cell for cell in self.cells(index))

    def stamps(self, index: int, ditto: bool = False) -> list[Stamp]:
        """The stamps in a column. With `ditto`, an empty cell repeats the one above it."""
        stamps: list[Stamp] = []
        for line, cell in zip(self.lines, self.spelled(index), strict=True):
            stamp = stamps[-1] if ditto and stamps and not cell else parse_stamp(cell)
            if stamp is None:
                raise self.bad_cell(line, index, cell, _A_DATE if ditto else _A_STAMP)
            stamps.append(stamp)
        return stamps

    def counts_rows(self, index: int) -> bool:
        """Whether a column holds row numbers, by its name or the lack of one, and its values."""
        if is_counter(self.name(index)) or (self.names and index == 0 and not self.names[0]):
            with suppress(InputError):
                return bool((np.diff(self.numbers(index)) == 1).all())
        return False

    def find(self, name: str, skip: Collection[int] = (), *, exact: bool = False) -> int | None:
        """The column of this name; failing that, with a unit; failing that, in another case."""
        keys = (name, name, folded(name))[: 1 if exact else None]
        for key, spellings in zip(keys, self._spellings, strict=False):
            matches = [index for index in spellings.get(key, ()) if index not in skip]
            if len(matches) > 1:
                raise self.error(
                    f"several columns could be {name!r}: {self.listed(matches)}, on line "
                    f"{self.layout.heading[0].line}. Give the name in full, or rename one."
                )
            if matches:
                return matches[0]
        return None

    def index(self, name: str, skip: Collection[int] = ()) -> int:
        """The column that `find` gives, which must exist."""
        if (index := self.find(name, skip)) is None:
            raise self.error(f"there is no column {name!r}. {self.overview()}")
        return index

    def column(self, name: str) -> Floats:
        """The numbers in the column that `find` gives, which must exist."""
        return self.numbers(self.index(name))

    def numbers(self, index: int, gaps: bool = False) -> Floats:
        """The numbers in a column, which are finite. With `gaps`, a cell with no digit is NaN."""
        cells = [plain_number(cell) for cell in self.cells(index)]
        is_gap = [gaps and cell != UNSAVED and not _DIGIT.search(cell) for cell in cells]
        cells = ["0" if gap else cell for gap, cell in zip(is_gap, cells, strict=True)]
        for line, cell in zip(self.lines, cells, strict=True):
            if not NUMBER.fullmatch(cell):
                raise self.bad_cell(line, index, cell, "a plain number like -1234.5")
        self._check_decimal_marks(cells)
        values = np.array(" ".join(cells).translate(_TO_PYTHON).split(), dtype=float)
        if np.isinf(values).any():
            raise self.error(
                f"line {self.lines[np.isinf(values).argmax()]}: a number is too large."
            )
        return np.where(is_gap, np.nan, values)

    def stack(self, indices: Iterable[int], gaps: bool = False) -> Floats:
        """The numbers in several columns, (rows, columns)."""
        return np.column_stack([self.numbers(index, gaps) for index in indices])

    def overview(self) -> str:
        """A sentence that tells which columns there are."""
        if not self.names:
            return f"Add a header row above line {self.lines[0]}, with a name for each column."
        named = [name for name in self.names if name]
        known = ", ".join(named[:12]) + (", ..." if len(named) > 12 else "")
        return f"Its columns are {known} (line {self.layout.heading[0].line})."

    def listed(self, indices: Iterable[int]) -> str:
        """Some columns, as alternatives."""
        return " or ".join(map(self.label, indices))

    def error(self, message: str) -> InputError:
        """An error that names the file."""
        return InputError(f"{self.source}: {message}")

    def bad_cell(self, line: int, index: int, cell: str, expected: str) -> InputError:
        """An error for a cell that does not hold what it should."""
        fault = f"{cell[:40]!r} is not {expected}" if cell else "the cell is empty"
        fix = "Correct it, or remove the row."
        if cell == UNSAVED:
            fault = "the formula has no saved value"
            fix = "Open the file in a spreadsheet program and save it."
        elif cell and expected == _A_DATE:
            fix = "Write the dates like 2026-03-31."
        return self.error(f"line {line}, column {index + 1}: {fault}. {fix}")

    @cached_property
    def _spellings(self) -> list[dict[str, list[int]]]:
        """The columns by their names, by their other names, and by both in any letter case."""
        exact, other, loose = tiers = [dict[str, list[int]]() for _ in range(3)]
        for index, name in enumerate(self.names):
            others = _other_names(name, self.unit(index), self.layout.heading[1:], index)
            exact.setdefault(name, []).append(index)
            for spelling in others:
                other.setdefault(spelling, []).append(index)
            for spelling in set(map(folded, [name, *others])):
                loose.setdefault(spelling, []).append(index)
        return tiers

    @cached_property
    def _sure_marks(self) -> set[str]:
        """The marks that some number in the table has where no thousands separator could be."""
        cells = (plain_number(cell) for row in self.layout.body for cell in row.cells)
        sure = "".join(c for c in cells if NUMBER.fullmatch(c) and not _THOUSANDS.fullmatch(c))
        return {mark for mark in ".," if mark in sure}

    def _check_decimal_marks(self, cells: list[str]) -> None:
        """Refuse a column in which a point or a comma may separate thousands."""
        text, usual = "".join(cells), self.decimal_mark
        mark, other = sorted(".,", key=lambda mark: (mark not in text, mark == usual))
        marked = [(line, c) for line, c in zip(self.lines, cells, strict=True) if mark in c]
        doubtful = bool(marked) and all(_THOUSANDS.fullmatch(cell) for _, cell in marked)
        if other in text or (doubtful and other in self._sure_marks):
            line, cell = marked[0]
            raise self.error(
                f"line {line}: {cell!r} has '{mark}' where other numbers have '{other}'. "
                "Use one decimal mark, and no thousands separators."
            )
        if doubtful and mark != usual and mark not in self._sure_marks:
            line, cell = marked[0]
            raise self.error(
                f"line {line}: the '{mark}' in {cell!r} could be a decimal mark or separate "
                f"thousands. Use '{usual}' for decimals, and no thousands separators."
            )


def _column_kind(cells: Iterator[str]) -> Kind:
    counts = Counter(map(_lenient_kind, islice(filter(None, cells), 200)))
    if not counts:
        return Kind.EMPTY
    return max((Kind.NUMBER, Kind.STAMP, Kind.TEXT), key=counts.__getitem__)


def _lenient_kind(cell: str) -> Kind:
    kind = kind_of(cell)
    return Kind.NUMBER if kind is Kind.TEXT and _NEARLY_A_NUMBER.fullmatch(cell) else kind


def _other_names(name: str, unit: str, below: list[Row], index: int) -> set[str]:
    """A name without its unit or with it, the parts of `101 <TC1>`, and names in later rows."""
    bare = split_unit(name)[0]
    names = {bare, split_unit(bare)[0]}
    if unit:
        names |= {f"{bare} ({unit})", f"{bare} [{unit}]"}
    if channel := re.fullmatch(r"(\d+) ?<(.+)>", bare):
        names |= set(channel.groups())
    return (names | {row.cell(index) for row in below if not is_unit(row.cell(index))}) - {""}
