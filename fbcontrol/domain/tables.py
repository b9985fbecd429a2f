"""Tables of numbers in CSV files, as people, programs and spreadsheets write them."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.domain.csv_text import (
    MISSING,
    NUMBER,
    Row,
    cell_to_name,
    name_to_cell,
    plain_number,
    split_rows,
)
from fbcontrol.domain.data import Floats, Indices
from fbcontrol.domain.paths import PathLike, reading
from fbcontrol.errors import InputError

MAX_MEGABYTES = 200

_UNIT = re.compile(r"\(.*\)|\[.*\]|[mc]?m|m?s|m/s|K|°C|-|")
_UNIT_SUFFIX = re.compile(r"\s*(\([^\W\d][^()]*\)|\[[^\W\d][^\[\]]*\])$")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TO_PYTHON = str.maketrans(",dD", ".ee")


@dataclass(frozen=True)
class Table:
    """Finite numbers in columns.

    Attributes:
        path: The file that they came from.
        names: The name of each column; none if the file has no header row.
        values: The numbers, (rows, columns).
        lines: The line of the file, from 1, that each row stands on.
    """

    path: Path
    names: tuple[str, ...]
    values: Floats
    lines: Indices

    def find(self, name: str) -> int | None:
        """The column of this name, or failing that in another letter case or with a unit."""
        matches = self._spellings.get(_folded(name), [])
        matches = [index for index in matches if self.names[index] == name] or matches
        if len(matches) > 1:
            found = " or ".join(repr(self.names[index]) for index in matches)
            raise InputError(f"{self.path}: the column {name!r} could be {found}. Rename one.")
        return matches[0] if matches else None

    def column(self, name: str) -> Floats:
        """The values of the column that `find` gives, which must exist."""
        if (index := self.find(name)) is None:
            known = ", ".join(self.names[:12]) + (", ..." if len(self.names) > 12 else "")
            hint = f"Its columns are {known}." if self.names else "Add a header row."
            raise InputError(f"{self.path}: there is no column {name!r}. {hint}")
        return self.values[:, index]

    @cached_property
    def _spellings(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            for spelling in {_folded(name), _folded(_UNIT_SUFFIX.sub("", name))}:
                columns.setdefault(spelling, []).append(index)
        return columns


def read_table(path: PathLike) -> Table:
    """Read a CSV file of numbers, with or without a header row.

    Raises:
        InputError: If a cell is empty or not a finite number, or the file is ambiguous.
    """
    with reading(path, MAX_MEGABYTES) as file:
        rows, delimiter = split_rows(file.read_bytes())
        header, body = _header_and_body(rows, delimiter)
        header, body = _without_empty_columns(header, body)
        names = tuple(map(cell_to_name, header))
        values = _values(body, len(names or body[0].cells), delimiter)
        if header[:1] == [""] and len(header) > 1 and (np.diff(values[:, 0]) == 1).all():
            names, values = names[1:], values[:, 1:]  # The row numbers of pandas or R.
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"several columns are named {repeated[0]!r}. Rename them.")
        return Table(file, names, values, np.array([row.line for row in body]))


def read_series(path: PathLike, column: str | None = None) -> tuple[Floats, Floats]:
    """Read increasing times, and a value at each.

    Args:
        path: A CSV file. The times are its column "time" or "t", or else its first.
        column: The name of the values. It may be left out if there is only one other column.
    """
    table = read_table(path)
    time = table.find("time")
    if time is None:
        time = table.names.index("t") if "t" in table.names else 0
    times = table.values[:, time]
    if column is not None:
        values = table.column(column)
    elif table.values.shape[1] == 2:
        values = table.values[:, 1 - time]
    else:
        raise InputError(
            f"{path}: a series has two columns, time and value, and this has "
            f"{table.values.shape[1]}. Keep two, or name the column to read."
        )
    if len(late := np.flatnonzero(np.diff(times) <= 0) + 1) > 0:
        raise InputError(
            f"{path}: times must increase, but line {table.lines[late[0]]} has "
            f"{times[late[0]]:g} after {times[late[0] - 1]:g}."
        )
    return times, values


def write_table(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns of one length as CSV, so that `read_table` gives back names and numbers.

    The file is replaced in one step: after a failure it is as it was before.
    """
    arrays = [np.asarray(values) for values in columns.values()]
    if not arrays or any(array.shape != (arrays[0].size,) for array in arrays):
        shapes = {name: array.shape for name, array in zip(columns, arrays, strict=True)}
        raise InputError(f"{path}: the columns must be 1D and of one length, not {shapes}.")
    header = ",".join(map(name_to_cell, columns))
    encoding = "utf-8" if header.isascii() else "utf-8-sig"  # Excel needs the mark.
    rows = zip(*(array.tolist() for array in arrays), strict=True)
    partial = Path(path).with_name(f".{Path(path).name}.{os.getpid()}.partial")
    try:
        with partial.open("w", encoding=encoding, newline="") as file:
            file.write(header + "\n")
            file.writelines(",".join(map(_number_to_cell, row)) + "\n" for row in rows)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _number_to_cell(value: float) -> str:
    return repr(int(value) if isinstance(value, int) else float(value))


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, or stands for a missing one."""
    return bool(NUMBER.fullmatch(cell.replace("−", "-")) or MISSING.fullmatch(cell))


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not _is_value(row.cells[0])


def _header_and_body(rows: list[Row], delimiter: str) -> tuple[list[str], list[Row]]:
    """The header's cells, if there is one, and the rows of numbers. Titles and comments go."""
    comments = [row for row in rows if _is_comment(row)]
    rows = [row for row in rows if not _is_comment(row)]
    starts = (i for i, row in enumerate(rows) if _is_value(next(filter(None, row.cells))))
    if (start := next(starts, None)) is None:
        if len(rows) < 2:
            raise InputError("there are no rows of numbers.")
        start = 1  # Reading it says what is wrong with it.
    width = max(len(row.cells) for row in rows[start : start + 2])
    # A row with some numbers is a faulty row of data, unless it is like "time, 1, 2, 3" on top.
    while start > 0 and len(rows[start - 1].cells) == width:
        if not any(map(_is_value, rows[start - 1].cells)) or (start == 1 and width > 2):
            break
        start -= 1
    above, body = [row.cells for row in rows[:start]], rows[start:]

    if len(above) > 1 and len(above[-2]) == width and all(map(_UNIT.fullmatch, above[-1])):
        above.pop()
    if not above:  # NumPy writes its header as a comment.
        uncommented = [_uncommented(row.cells) for row in comments if row.line < body[0].line]
        above = [cells for cells in uncommented[-1:] if len(cells) == width]
    header = above[-1] if above else []
    if delimiter == "," and width == 2 and len(header) < 2:
        _refuse_lone_decimal_commas(body, titled=bool(header))
    is_title = len(header) != width and (sum(map(bool, header)) == 1 or delimiter == " ")
    return [] if is_title else header, body


def _uncommented(cells: list[str]) -> list[str]:
    first = cells[0].lstrip("# ")
    return [first, *cells[1:]] if first else cells[1:]


def _refuse_lone_decimal_commas(body: list[Row], titled: bool) -> None:
    """Refuse pairs of whole numbers that look like one column with decimal commas."""
    texts = [",".join(row.cells) for row in body]
    if all(map(NUMBER.fullmatch, texts)) and (titled or re.search(",0[0-9]", " ".join(texts))):
        row = next(row for row in body if len(row.cells) == 2)
        raise InputError(
            f"line {row.line}: {','.join(row.cells)!r} could be two numbers, or one with a "
            "decimal comma. Give each column a name, or use decimal points."
        )


def _without_empty_columns(header: list[str], body: list[Row]) -> tuple[list[str], list[Row]]:
    all_cells = [header, *(row.cells for row in body)]
    empty = {index for index, cell in enumerate(body[0].cells) if not cell}
    empty = {index for index in empty if not any(any(c[index : index + 1]) for c in all_cells)}
    if not empty:
        return header, body
    header, *kept = ([c for index, c in enumerate(row) if index not in empty] for row in all_cells)
    return header, [Row(row.line, cells) for row, cells in zip(body, kept, strict=True)]


def _values(body: list[Row], width: int, delimiter: str) -> Floats:
    rows = [Row(row.line, list(map(plain_number, row.cells))) for row in body]
    values = np.empty((len(rows), width))
    for index, (line, cells) in enumerate(rows):
        if len(cells) > width:
            raise InputError(
                f"line {line} has {len(cells)} cells, but the rows above it have {width}. "
                "Look for an empty cell above, or a decimal comma in a comma-separated file."
            )
        if len(cells) < width or not all(map(NUMBER.fullmatch, cells)):
            column, cell = next(
                (i, c) for i, c in enumerate([*cells, ""]) if not NUMBER.fullmatch(c)
            )
            fault = f"{cell[:40]!r} is not a plain number" if cell else "the cell is empty"
            raise InputError(f"line {line}, column {column + 1}: {fault}. Correct or drop the row.")
        values[index] = " ".join(cells).translate(_TO_PYTHON).split()
    if len(huge := np.argwhere(np.isinf(values))) > 0:
        row, column = huge[0]
        raise InputError(f"line {rows[row].line}, column {column + 1}: the number is too large.")
    _check_decimal_marks(rows, usual="," if delimiter == ";" else ".")
    return values


def _check_decimal_marks(rows: list[Row], usual: str) -> None:
    """Refuse a table in which a point or a comma may separate thousands."""
    other = "." if usual == "," else ","
    unusual = [(line, cell) for line, cells in rows for cell in cells if other in cell]
    if not unusual:
        return
    line, cell = unusual[0]
    if any(usual in cell for _, cells in rows for cell in cells):
        raise InputError(
            f"line {line}: {cell!r} has '{other}' where other numbers have '{usual}'. "
            "Use one decimal mark, and no thousands separators."
        )
    if all(_THOUSANDS.fullmatch(cell) for _, cell in unusual):
        raise InputError(
            f"line {line}: the '{other}' in {cell!r} could be a decimal mark or separate "
            f"thousands. Use '{usual}' for decimals, and no thousands separators."
        )
