"""Which column of a table holds its times, and what they are."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, warn
from fbcontrol.files.cells import Kind
from fbcontrol.files.columns import Table
from fbcontrol.files.headings import (
    Timing,
    folded,
    is_counter,
    is_other_unit,
    is_seconds,
    is_time_unit,
    split_unit,
    timing,
)
from fbcontrol.files.stamps import Stamp, elapsed, parse_stamp

_NAME_IT = "Name the column of the times 'time', or give its name to read_series as time=."
_SERIAL_DAYS = (25569, 73051)  # The years 1970 to 2099, as spreadsheets count days.
_HISTORY = ("iteration", "cost")  # The optimiser's history runs over its first column.


def timing_of(table: Table, index: int) -> Timing | None:
    """How the heading of a column speaks of time, if it does."""
    return timing(table.name(index), table.unit(index))[0]


def find_time(
    table: Table, skip: Collection[int] = (), day_first: bool | None = None
) -> int | None:
    """The column that its name or its stamps show to be the time. Several must agree."""
    candidates = _candidates(table, [i for i in range(table.width) if i not in skip])
    if len(candidates) > 1 and not _agree(table, candidates, day_first):
        raise table.error(
            f"the times could be in {table.listed(candidates)}, on line {_top(table)}. {_NAME_IT}"
        )
    return candidates[0] if candidates else None


def assume_time(table: Table, asked: Collection[int]) -> int:
    """The first column of a table that names no time, if nothing else could be meant."""
    columns = [i for i in table.numeric if table.name(i) or not table.counts_rows(i)]
    timed = [index for index in columns if is_time_unit(table.unit(index))]
    if timed and timed == columns[:1] and timed[0] not in asked:
        return timed[0]
    if not _is_plain_pair(table, columns) or columns[0] in asked:
        raise table.error(
            f"it is not clear which column is the time. {table.overview()} {_NAME_IT}"
        )
    if table.name(columns[0]):
        warn(f"{table.source}: {table.label(columns[0])} is taken for the time. {_NAME_IT}")
    return columns[0]


def read_times(table: Table, index: int, day_first: bool | None = None) -> Floats:
    """The increasing times in a column: numbers as they stand, stamps as seconds from the first."""
    _check_not_days(table, index)
    times = _times(table, index, day_first)
    if len(late := np.flatnonzero(np.diff(times) <= 0) + 1) > 0:
        row, cells = late[0], list(table.cells(index))
        raise table.error(
            f"times must increase, but line {table.lines[row]} has {cells[row]} after "
            f"{cells[row - 1]} in {table.label(index)}. Sort the rows and keep one for each "
            "time, or take the times from another column."
        )
    if doubt := _doubt(table, index, times):
        warn(f"{table.source}: the times in {table.label(index)} {doubt}")
    return times


def _check_not_days(table: Table, index: int) -> None:
    """Refuse a column that is named for dates, and holds what may be a spreadsheet's days."""
    way = timing_of(table, index)
    if table.kinds[index] is not Kind.NUMBER or is_time_unit(table.unit(index)):
        return
    if way is Timing.DATE or (way is Timing.TIMESTAMP and _may_be_days(table.numbers(index))):
        raise table.error(
            f"line {table.lines[0]} has a number in {table.label(index)}, which may count days. "
            "Format the column as dates, or add the unit of the numbers to its name, as in (s)."
        )


def _may_be_days(numbers: Floats) -> bool:
    return bool(_SERIAL_DAYS[0] < numbers.min() and numbers.max() < _SERIAL_DAYS[1])


def _doubt(table: Table, index: int, times: Floats) -> str:
    """Why the times in a column may not be what the model takes them for, if there is a reason."""
    way, unit = timing(table.name(index), table.unit(index))
    if table.kinds[index] is not Kind.NUMBER:
        first = next(table.cells(index))
        is_shifted = way is Timing.ELAPSED and re.search("[1-9]", first)
        return f"count from the first row, which has {first}." if is_shifted else ""
    if unit.strip("-") and not is_seconds(unit):
        return f"are in {unit!r}, not in seconds, and are used as they stand."
    if not unit and _may_be_days(times):
        return "may be a spreadsheet's dates, in days, and are used as they stand."
    return ""


def _top(table: Table) -> int:
    return (table.layout.heading or table.layout.body)[0].line


def _candidates(table: Table, columns: list[int]) -> list[int]:
    """The columns with the best claim to be the time."""
    ways = {index: timing_of(table, index) for index in columns}

    def numbers(*wanted: Timing) -> list[int]:
        return [i for i in columns if ways[i] in wanted and table.kinds[i] is Kind.NUMBER]

    clocks = _clocks(table, columns)
    times, letters = numbers(Timing.TIME), numbers(Timing.LETTER)
    spans, words = numbers(Timing.ELAPSED), numbers(Timing.OTHER_WORD)
    # Beside a clock, t and t_min may well be temperatures, and a run time that of a machine.
    if any(not table.unit(index) and not _starts_at_zero(table, index) for index in letters):
        letters += spans + words + clocks
    if not all(_starts_at_zero(table, index) for index in words):
        words += clocks
    unreadable = [i for i in columns if ways[i] and table.kinds[i] in (Kind.TEXT, Kind.EMPTY)]
    ranks = (
        [index for index in times if table.name(index) == "time"],
        times,
        letters,
        [0] if table.names[:2] == _HISTORY else [],
        spans,
        words,
        clocks,
        numbers(Timing.TIMESTAMP, Timing.UNIT),
        numbers(Timing.DATE),
        [index for index in unreadable if ways[index] in (Timing.TIME, Timing.LETTER)],
    )
    return next(filter(None, ranks), [])


def _clocks(table: Table, columns: list[int]) -> list[int]:
    """The columns of stamps; those of dates alone only if no other has the time of day."""
    stamped = [index for index in columns if table.kinds[index] is Kind.STAMP]
    timed = [index for index in stamped if _has_clock(table, index)]
    if timed or any(timing_of(table, index) is Timing.TIME for index in {*columns} - {*stamped}):
        return timed
    return stamped


def _has_clock(table: Table, index: int) -> bool:
    return any(stamp and stamp.clock for stamp in map(parse_stamp, table.cells(index)))


def _starts_at_zero(table: Table, index: int) -> bool:
    return not re.search("[1-9]", re.split("[eEdD]", next(table.cells(index)))[0])


def _agree(table: Table, columns: list[int], day_first: bool | None) -> bool:
    with suppress(InputError):
        first, *others = (_times(table, index, day_first) for index in columns)
        return all(np.array_equal(first, other) for other in others)
    return False


def _is_plain_pair(table: Table, columns: list[int]) -> bool:
    """Whether there are two columns of numbers, and nothing speaks against time, then value."""
    if len(columns) != 2:
        return False
    first, second = columns
    name = split_unit(table.name(first))[0]
    texts = [index for index, kind in enumerate(table.kinds) if kind in (Kind.TEXT, Kind.STAMP)]
    return not (
        any(timing_of(table, i) or re.search(r"\d[-/.:]\d", next(table.cells(i))) for i in texts)
        or (name and any(index < first for index in texts))
        or is_other_unit(table.unit(first))
        or is_time_unit(table.unit(second))
        or is_counter(name)
        or folded(name).startswith("temp")
        or (name == "T" and not _starts_at_zero(table, first))
    )


def _times(table: Table, index: int, day_first: bool | None) -> Floats:
    if table.kinds[index] is Kind.NUMBER:
        return table.numbers(index)
    stamps, parts = _stamps(table, index), [index]
    is_elapsed = timing_of(table, index) is Timing.ELAPSED
    if not is_elapsed and not stamps[0].date and (dates := _dates(table, index)) is not None:
        days = _stamps(table, dates)
        stamps = [stamp._replace(date=day.date) for stamp, day in zip(stamps, days, strict=True)]
        parts.append(dates)
    if halves := [i for i in range(table.width) if _holds_halves(table, i)]:
        pairs = zip(stamps, table.cells(halves[0]), strict=True)
        stamps = [stamp._replace(half=half[0]) for stamp, half in pairs]
    form = " ".join(f"{table.name(part)} {table.unit(part)}" for part in parts)
    try:
        return elapsed(stamps, table.lines, form, day_first, wraps=not is_elapsed)
    except InputError as error:
        raise table.error(str(error)) from None


def _dates(table: Table, clock: int) -> int | None:
    """The column of dates that goes with one of clock times."""
    others = [i for i in range(table.width) if i != clock and table.kinds[i] is not Kind.EMPTY]
    named = [index for index in others if timing_of(table, index) is Timing.DATE]
    stamped = [index for index in others if table.kinds[index] is Kind.STAMP]
    dates = named or [index for index in stamped if not _has_clock(table, index)]
    return min(dates, key=lambda index: abs(index - clock), default=None)


def _holds_halves(table: Table, index: int) -> bool:
    return all(cell.upper() in ("AM", "PM") for cell in table.cells(index))


def _stamps(table: Table, index: int) -> list[Stamp]:
    stamps = []
    for line, cell in zip(table.lines, table.cells(index), strict=True):
        stamp = parse_stamp(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell))
        if stamp is None:
            raise table.bad_cell(line, index, cell, "a time like 12:00:00 or 2026-03-31 12:00:00")
        stamps.append(stamp)
    return stamps
