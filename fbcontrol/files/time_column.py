"""Which column of a table holds its times, and what they are."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, warn
from fbcontrol.files.cells import Kind
from fbcontrol.files.columns import Table
from fbcontrol.files.digits import may_be_clock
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
from fbcontrol.files.time_joining import loose_parts, stamp_times
from fbcontrol.files.time_parts import find_parts, has_clock

_NAME_IT = "Name the column of the times 'time', or give its name to read_series as time=."
_JOIN_THEM = "Write the whole time in one column, as seconds or like 2026-03-31 12:00:00."
_SERIAL_DAYS = (25569, 73051)  # The years 1970 to 2099, as spreadsheets count days.
_STATED_UNIT = re.compile(r"(?i)\b(?:time|zeit)s?[\W_]*(?:units?|einheit|(?:is |are )?in)\W+(\w+)")
_HISTORY = ("iteration", "cost")  # The optimiser's history runs over its first column.


def find_time(
    table: Table,
    skip: Collection[int] = (),
    day_first: bool | None = None,
    values: Collection[int] = (),
) -> int | None:
    """The column that its name or its stamps show to be the time. Several must agree.

    The columns in `skip` are not the time, and neither they nor `values` are a part of it.
    """
    candidates = _candidates(table, [i for i in range(table.width) if i not in skip])
    if len(candidates) > 1 and not _agree(table, candidates, day_first):
        is_repeated = len({table.name(index) for index in candidates}) < len(candidates)
        fix = "Rename all but the one that is meant." if is_repeated and table.names else _NAME_IT
        raise table.error(
            f"the times could be in {table.listed(candidates)}, on line {_top(table)}. {fix}"
        )
    if candidates:
        _check_whole(table, candidates[0], {*skip, *values})
    return candidates[0] if candidates else None


def _check_whole(table: Table, clock: int, values: Collection[int]) -> None:
    """Refuse a time column if another one may hold a part of the time, and cannot be joined."""
    if loose := loose_parts(table, clock, values):
        raise table.error(
            f"{table.label(loose[0])} changes, and may be a part of the time in "
            f"{table.label(clock)}, on line {_top(table)}. {_JOIN_THEM} If it is no part of it, "
            f"remove it, or give read_series time={table.name(clock)!r}."
        )


def assume_time(table: Table, asked: Collection[int]) -> int:
    """The first column of a table that names no time, if nothing else could be meant."""
    columns = [i for i in table.numeric if table.name(i) or not table.counts_rows(i)]
    timed = [index for index in columns if is_time_unit(table.unit(index))]
    if timed and timed == columns[:1] and timed[0] not in asked:
        return timed[0]
    if not _is_plain_pair(table, columns) or columns[0] in asked:
        fix = _JOIN_THEM if len(find_parts(table)) > 1 else _NAME_IT
        raise table.error(f"it is not clear which column is the time. {table.overview()} {fix}")
    if table.name(columns[0]):
        warn(f"{table.source}: {table.label(columns[0])} is taken for the time. {_NAME_IT}")
    return columns[0]


def read_times(
    table: Table, index: int, day_first: bool | None = None, values: Collection[int] = ()
) -> Floats:
    """The increasing times in a column: numbers as they stand, stamps as seconds from the first.

    Stamps are completed by other columns, but not by those of the `values`.
    """
    _check_not_days(table, index)
    _check_not_clock(table, index)
    times = _times(table, index, day_first, values)
    if len(late := np.flatnonzero(np.diff(times) <= 0) + 1) > 0:
        row, cells = late[0], list(table.cells(index))
        raise table.error(
            f"times must increase, but line {table.lines[row]} has {cells[row]} after "
            f"{cells[row - 1]} in {table.label(index)}. {_remedy(table, index, times, row)}"
        )
    if doubt := _doubt(table, index, times):
        warn(f"{table.source}: the times in {table.label(index)} {doubt}")
    return times


def _remedy(table: Table, index: int, times: Floats, row: int) -> str:
    """What to do about a time that is no later than the one above it."""
    if times[row] == times[row - 1]:
        return "If the two rows were taken at different times, write those in full. Else keep one."
    cause = "the count starts again there, make it run on"
    if table.kinds[index] is Kind.STAMP:
        stamp, back = table.stamps(index)[row], times[row - 1] - times[row]
        if stamp.clock.count(":") == 1 and not stamp.date and back < 3600:
            cause = "these are minutes and seconds that pass the hour, add the hours"
        elif not stamp.half and 3600 < back < 12 * 3600:
            cause = "this is a clock of 12 hours, add AM and PM or use 24 hours"
        else:
            cause = "the clock was set back or a new day began, add full dates and UTC offsets"
    return f"If {cause}. Only if the rows are out of order, sort them."


def _check_not_clock(table: Table, index: int) -> None:
    """Refuse numbers without a unit that look like clock times, such as 0850, 0855, 0900."""
    way, unit = timing(table.name(index), table.unit(index))
    if table.kinds[index] is not Kind.NUMBER or unit or way is Timing.ELAPSED:
        return
    cells = list(table.cells(index))
    if may_be_clock(cells, dated=bool({"date", "day"} & {*find_parts(table).values()})):
        form = "hh.mm" if not cells[0].isdecimal() else "hhmmss" if len(cells[-1]) > 4 else "hhmm"
        raise table.error(
            f"line {table.lines[0]}: {cells[0]!r} in {table.label(index)} could be a number or a "
            f"clock time. Name the column 'time ({form})', or with its unit, as in 'time (s)'."
        )


def _check_not_days(table: Table, index: int) -> None:
    """Refuse a column that is named for dates, and holds what may be a spreadsheet's days."""
    way = table.timing(index)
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
    preamble = "\n".join(" ".join(row.cells) for row in table.layout.preamble)
    unit = unit or next(filter(is_time_unit, _STATED_UNIT.findall(preamble)), "")
    if unit.strip("-") and not is_seconds(unit):
        return f"are in {unit!r}, not in seconds, and are used as they stand."
    if not unit and _may_be_days(times):
        return "may be a spreadsheet's dates, in days, and are used as they stand."
    return ""


def _top(table: Table) -> int:
    return (table.layout.heading or table.layout.body)[0].line


def _candidates(table: Table, columns: list[int]) -> list[int]:
    """The columns with the best claim to be the time."""
    ways = {index: table.timing(index) for index in columns}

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
    timed = [index for index in stamped if has_clock(table, index)]
    if timed or any(table.timing(index) is Timing.TIME for index in {*columns} - {*stamped}):
        return timed
    return stamped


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
        any(table.timing(i) or re.search(r"\d[-/.:]\d", next(table.cells(i))) for i in texts)
        or (name and any(index < first for index in texts))
        or is_other_unit(table.unit(first))
        or is_time_unit(table.unit(second))
        or is_counter(name)
        or folded(name).startswith("temp")
        or (name == "T" and not _starts_at_zero(table, first))
    )


def _times(
    table: Table, index: int, day_first: bool | None, values: Collection[int] = ()
) -> Floats:
    if table.kinds[index] is Kind.NUMBER:
        return table.numbers(index)
    return stamp_times(table, index, day_first, values)
