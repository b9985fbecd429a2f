"""Tables of numbers, as people, programs, loggers and spreadsheets write them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, warn
from fbcontrol.files.cells import Kind, Row, kind_of, name_to_cell
from fbcontrol.files.columns import Table
from fbcontrol.files.csv_layout import lay_out
from fbcontrol.files.csv_text import split_rows
from fbcontrol.files.doubts import check_one_series, fault_codes
from fbcontrol.files.headings import Timing
from fbcontrol.files.paths import PathLike, atomic, reading
from fbcontrol.files.spreadsheets import is_workbook, read_sheets
from fbcontrol.files.time_column import assume_time, find_time, read_times
from fbcontrol.files.time_parts import find_parts

MAX_MEGABYTES = 200


def read_table(
    path: PathLike, sheet: str | None = None, suits: Callable[[Table], bool] = lambda _: True
) -> Table:
    """Read a text file or a spreadsheet, with or without a header row.

    Args:
        path: The file. Its contents tell its format.
        sheet: The name of a sheet.
        suits: Whether a table could be the one that is meant, if several sheets hold one.

    Raises:
        InputError: If there are no numbers, or it is not clear in which column they are.
    """
    with reading(path, MAX_MEGABYTES) as file:
        content = file.read_bytes()
        if is_workbook(content):
            tables = _sheet_tables(path, content, sheet)
        elif sheet is None:
            return _text_table(path, content)
        else:
            raise InputError("this is a text file, which has no sheets. Leave out sheet=.")
    names = [name for name, table in tables.items() if suits(table)] or list(tables)
    if len(names) > 1:
        raise InputError(
            f"{path}: the table could be on the sheet {' or '.join(map(repr, names))}. Hide or "
            "remove the others, or give its name to read_series or read_outline as sheet=."
        )
    return tables[names[0]]


def _sheet_tables(path: PathLike, content: bytes, sheet: str | None) -> dict[str, Table]:
    """The table on each sheet that has numbers."""
    tables = {}
    for name, rows in read_sheets(content, sheet).items():
        with suppress(InputError):
            tables[name] = Table(f"{path}, sheet {name!r}", lay_out(rows, ""), ".")
    if not tables:
        raise InputError(
            "there are no rows of numbers. If they are formulas, open the file in a "
            "spreadsheet program and save it, so that it holds their values."
        )
    return tables


def _text_table(path: PathLike, content: bytes) -> Table:
    rows, delimiter = split_rows(content)
    layout = lay_out(rows, delimiter)
    if _ends_early(layout.body) and not content.rstrip(b"\0").endswith((b"\n", b"\r")):
        warn(f"{path}: line {layout.body[-1].line} is short, and may have been cut off.")
    return Table(str(path), layout, "," if delimiter == ";" else ".")


def _ends_early(body: list[Row]) -> bool:
    """Whether the last row stops short of a number that the row above it has."""
    return any(Kind.NUMBER in map(kind_of, row.cells[body[-1].fields :]) for row in body[-2:-1])


def read_series(
    path: PathLike,
    column: str | Sequence[str] | None = None,
    *,
    time: str | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    gaps: bool = False,
) -> tuple[Floats, Floats]:
    """Read increasing times, and a value or a row of values at each.

    Args:
        path: A CSV file, or a spreadsheet.
        column: The name of the values, or several names. It may be left out if there is only
            one other column of numbers.
        time: The name of the times. It may be left out if the table shows which they are.
        sheet: The name of the sheet, if several could be meant.
        day_first: Whether 01/02/2026 is in February, if the dates leave that open.
        gaps: Whether a value may be missing: empty, a word or a fault code. It is then NaN.

    Returns:
        The times: numbers as they stand, or clock times and dates as seconds from the first row.
        And the values: (rows,), or (rows, columns) for a sequence of names.
    """
    names = _checked_names(column, time)

    def suits(table: Table) -> bool:
        readings = sum(kind in (Kind.NUMBER, Kind.STAMP) for kind in table.kinds)
        return readings > 1 and all(table.find(name) is not None for name in names)

    table = read_table(path, sheet, suits)
    meant = [index for name in names if (index := table.find(name)) is not None]
    meant = meant or (table.numeric[-1:] if table.width == 2 else [])
    clock = find_time(table, (), day_first, meant) if time is None else table.index(time)
    asked = [_value_column(table, name, clock) for name in names]
    if clock is None:
        clock = assume_time(table, asked)
    times = read_times(table, clock, day_first, meant)
    asked = asked or [_only_value_column(table, clock)]
    if time is None:
        check_one_series(table, clock, asked)
    values = _values(table, asked, gaps)
    return times, values[:, 0] if isinstance(column, str | None) else values


def _values(table: Table, asked: list[int], gaps: bool) -> Floats:
    values = table.stack(asked, gaps=True)
    for index, numbers in zip(asked, values.T, strict=True):
        if (missing := np.isnan(numbers)).all() or (missing.any() and not gaps):
            hint = "" if missing.all() else " For m.fit, gaps=True reads it as missing."
            try:
                table.numbers(index)
            except InputError as error:
                raise InputError(f"{error}{hint}") from None
        numbers[fault_codes(table, index, numbers, gaps) & gaps] = np.nan
    return values


def _checked_names(column: str | Sequence[str] | None, time: str | None) -> list[str]:
    if not isinstance(time, str | None):
        raise InputError(f"time must be the name of a column, not {time!r}.")
    if column is None:
        return []
    names = list(column) if np.iterable(column) and not isinstance(column, str) else [column]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"column must be a name or a sequence of names, not {column!r}.")
    return list(map(str, names))


def _value_column(table: Table, name: str, clock: int | None) -> int:
    """The column of this name. The time `t` does not stand in for a `T` that is not there."""
    is_letter = clock is not None and len(name) == 1 and not table.name(clock).startswith(name)
    return table.index(name, skip=[clock] if clock is not None and is_letter else [])


def _only_value_column(table: Table, clock: int) -> int:
    others = [index for index in table.numeric if index != clock]
    times = (Timing.TIME, Timing.ELAPSED, Timing.DATE, Timing.TIMESTAMP)
    measured = [i for i in others if not table.counts_rows(i) and table.timing(i) not in times]
    if table.kinds[clock] is Kind.STAMP:
        measured = sorted({*measured} - {*find_parts(table)}) or measured
    if len(others) == 1 and table.width == 2:
        return others[0]
    if len(measured) == 1:
        return measured[0]
    if measured:
        raise table.error(
            f"a series has one column of values, and this has {len(measured)}. "
            f"Keep one, or name the column to read. {table.overview()}"
        )
    raise table.error(
        f"line {table.lines[0]} has a time, but no value that is a plain number. "
        f"Add a column of them, or name the column to read. {table.overview()}"
    )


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
