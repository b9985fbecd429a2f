"""Tables of numbers in CSV files, as people, programs and spreadsheets write them."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError
from fbcontrol.files.csv_layout import parse_table
from fbcontrol.files.csv_text import cell_to_name, name_to_cell
from fbcontrol.files.paths import PathLike, atomic, reading

MAX_MEGABYTES = 200

_UNIT_SUFFIX = re.compile(r"\s*(\([^\W\d][^()]*\)|\[[^\W\d][^\[\]]*\])$")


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
        header, values, lines = parse_table(file.read_bytes())
        names = tuple(map(cell_to_name, header))
        if header[:1] == [""] and len(header) > 1 and (np.diff(values[:, 0]) == 1).all():
            names, values = names[1:], values[:, 1:]  # The row numbers of pandas or R.
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"several columns are named {repeated[0]!r}. Rename them.")
        return Table(file, names, values, lines)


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
    with atomic(Path(path)) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        file.write(header + "\n")
        file.writelines(",".join(map(_number_to_cell, row)) + "\n" for row in rows)


def _number_to_cell(value: float) -> str:
    return repr(int(value) if isinstance(value, int) else float(value))


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()
