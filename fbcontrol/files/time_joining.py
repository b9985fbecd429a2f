"""A time that is spread over several columns.

Another column that looks like a part of the time, and that changes, is joined to a column of
stamps if it can mean only one thing. Otherwise it is loose, and the user must say what is meant.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.files.cells import Kind
from fbcontrol.files.columns import Table
from fbcontrol.files.headings import Timing, split_unit
from fbcontrol.files.stamps import DAY, Stamp, elapsed, full_year, parse_stamp
from fbcontrol.files.time_parts import WEEKDAYS, find_parts

_SECONDS = {"date": DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1, "ms": 1e-3}
_LIMITS = {"hour": 25, "minute": 60, "second": 61, "ms": 1000}
_CALENDAR = ("year", "month", "day")
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-]?)(\d\d?(?::?\d\d)?)")


def loose_parts(table: Table, clock: int, values: Collection[int]) -> list[int]:
    """The parts that change, and that the times in the column `clock` would not account for."""
    parts = find_parts(table)
    changing = [i for i in parts if i != clock and i not in values and _changes(table, i)]
    if table.timing(clock) is Timing.ELAPSED or not changing:
        return []
    if table.kinds[clock] is Kind.NUMBER:
        return [index for index in changing if _adds_to(table, clock, index, parts)]
    return [index for index in _Joined(table, clock, values).loose if index in changing]


def stamp_times(
    table: Table, clock: int, day_first: bool | None, values: Collection[int]
) -> Floats:
    """The seconds from the first row, by a column of stamps and the parts that go with it."""
    joined = _Joined(table, clock, values)
    form = " ".join(f"{table.name(index)} {table.unit(index)}" for index in joined.columns)
    try:
        times = elapsed(joined.stamps, table.lines, form, day_first, joined.wraps)
    except InputError as error:
        raise table.error(str(error)) from None
    return np.round(times + (joined.seconds - joined.seconds[0]), 9)


class _Joined:
    """A column of stamps, completed by the nearest columns that hold what it lacks.

    Attributes:
        stamps: With the date, the zone and AM or PM from other columns.
        seconds: What columns of numbers add to each.
        wraps: Whether the stamps may start again at midnight, with nothing to count the days.
        columns: Those that were used.
        loose: Those that hold something that the stamps lack, but could not be used.
    """

    def __init__(self, table: Table, clock: int, values: Collection[int]) -> None:
        self.table, self.columns, self.loose = table, [clock], list[int]()
        self.stamps, self.seconds = table.stamps(clock), np.zeros(len(table.lines))
        self.wraps = table.timing(clock) is not Timing.ELAPSED
        parts = sorted(find_parts(table).items(), key=lambda item: abs(item[0] - clock))
        self._parts = {part: i for i, part in reversed(parts) if i != clock and i not in values}
        for part in filter(self._parts.__contains__, self._lacking()):
            index = self._parts[part]
            try:
                if _changes(table, index) or part in ("half", "date"):
                    self._join(part, index)
                    self.columns.append(index)
            except ValueError:
                if _changes(table, index) and table.timing(index) is Timing.DATE:
                    raise
                self.loose.append(index)

    def _lacking(self) -> Iterator[str]:
        """The parts that the stamps lack, once those before them have been joined."""
        yield "half"
        if not self.wraps:
            return
        if not any(stamp.days or int(stamp.clock.split(":")[0] or 0) > 24 for stamp in self.stamps):
            yield from (part for part in ("date", *_CALENDAR) if not self.stamps[0].date)
        if not any(stamp.offset or stamp.zone for stamp in self.stamps):
            yield "zone"
        if not any(stamp.fraction for stamp in self.stamps):
            fields = max(stamp.clock.count(":") + bool(stamp.clock) for stamp in self.stamps)
            yield from list(_LIMITS)[fields:]

    def _join(self, part: str, index: int) -> None:
        """Add a column. Raises a ValueError if its meaning is not plain."""
        table = self.table
        if part == "half":
            self._set("half", [cell[:1] for cell in table.cells(index)])
        elif part == "zone":
            zones = map(_OFFSET.fullmatch, table.cells(index))
            self._set("offset", [(zone[1] or "+") + zone[2] if zone else "" for zone in zones])
        elif part == "date":
            self._set("date", [stamp.date for stamp in table.stamps(index, ditto=True)])
        elif part in _LIMITS:
            self.seconds += _SECONDS[part] * _field(table, index, part)
        elif self._parts.keys() >= {*_CALENDAR}:
            rows = zip(*(table.cells(self._parts[field]) for field in _CALENDAR), strict=True)
            dates = (parse_stamp(f"{full_year(year)}-{month}-{day}") for year, month, day in rows)
            self._set("date", [stamp.date if stamp else "" for stamp in dates])
        elif part == "day":
            self.seconds += DAY * _counts(table, index)
            self.wraps = False
        else:
            raise ValueError(part)

    def _set(self, field: str, texts: list[str]) -> None:
        if not all(texts):
            raise ValueError(field)
        pairs = zip(self.stamps, texts, strict=True)
        self.stamps = [Stamp(**stamp._asdict() | {field: text}) for stamp, text in pairs]


def _changes(table: Table, index: int) -> bool:
    return len(set(table.cells(index)) - {""}) > 1


def _field(table: Table, index: int, part: str) -> Floats:
    """The numbers in a field of a clock. `Hours` could be a quantity, and 8.30 half past eight."""
    numbers = table.numbers(index)
    fits = numbers.min() >= 0 and numbers.max() < _LIMITS[part]
    if part in ("second", "ms"):
        return numbers * fits  # Larger ones run beside the clock, and add nothing to it.
    if not fits or (numbers % 1).any() or table.timing(index) is Timing.UNIT:
        raise ValueError(part)
    return numbers


def _counts(table: Table, index: int) -> Floats:
    """The numbers in a part, or the days that its dates or days of the week stand for."""
    if table.kinds[index] is Kind.NUMBER:
        return table.numbers(index)
    if table.kinds[index] is Kind.STAMP:
        return elapsed(table.stamps(index, ditto=True), table.lines, "", None, False) / DAY
    days = [WEEKDAYS.index(cell[:3].lower()) for cell in table.cells(index)]
    return np.cumsum(np.diff(days, prepend=days[0]) % 7, dtype=float)


def _adds_to(table: Table, clock: int, index: int, parts: dict[int, str]) -> bool:
    """Whether a part tells something that a column of plain numbers does not, in any unit."""
    times, own = table.numbers(clock), _SECONDS.get(parts.get(clock, ""), 1)
    is_from_start = times[0] == 0 and split_unit(table.name(clock))[1]
    if is_from_start or parts[index] not in _SECONDS or len(table.name(index)) == 1:
        return False
    length, last = _SECONDS[parts[index]], float(times.max())
    try:
        counts = _counts(table, index)
    except ValueError:
        return own < length and times[0] != 0 and last <= length
    if length <= own:
        return length < own and all(counts < _LIMITS[parts[index]]) and not any(times % 1)
    lap = np.cumsum(np.diff(counts, prepend=counts[0]) < 0) == 0  # Until it starts again.
    lags = (unit * times[lap] - length * counts[lap] for unit in _SECONDS.values())
    return last <= length and all(np.ptp(lag) >= length for lag in lags)
