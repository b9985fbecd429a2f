"""Stamps, which are dates, clock times or both: how they are spelled, and their seconds."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError

DAY = 86400

_MONTHS = (  # English, German, French and Spanish.
    "jan|january|januar|janv|janvier|ene|enero",
    "feb|february|februar|févr?|février|febrero",
    "mar|march|mär|märz|mrz|mars|marzo",
    "apr|april|avr|avril|abr|abril",
    "may|mai|mayo",
    "jun|june|juni|juin|junio",
    "jul|july|juli|juil|juillet|julio",
    "aug|august|août|ago|agosto",
    "sept?|september|septembre|septiembre",
    "oct|october|okt|oktober|octobre|octubre",
    "nov|november|novembre|noviembre",
    "dec|december|dez|dezember|déc|décembre|dic|diciembre",
)
MONTH = f"(?:{'|'.join(_MONTHS)})"
_ORDINAL = r"\d\d?(?:st|nd|rd|th)?"
_DATE = rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ +)?
    (?: \d{{1,4}} [-/.] \d\d? [-/.] \d{{1,4}}
      | (?:{_ORDINAL}|\d{{4}}) [-/.\ ]* {MONTH} [-/.,\ ]* \d{{1,4}}
      | {MONTH} [-/.\ ]* {_ORDINAL} [-/,\ ]+ \d{{2,4}}
      | (?: \d\d?/\d\d? | {MONTH}\ +\d\d? | \d\d?[-\ ]{MONTH} | \d{{8}} ) (?=[\ T_]\d+:) )"""
_CLOCK = r"""(?P<minus>-)? (?:(?P<days>\d{1,6}) (?:\ days?,?\ |d\ ?|\.(?=\d\d:\d\d:)) )?
    (?P<clock>\d{1,6} :[0-5]?\d (?::[0-5]?\d)?) (?: (?:[.,]|:(?=\d{3})) (?P<fraction>\d+) )?
    (?:\ ?(?P<half>[ap])\.?m\.?)?
    (?:\ ?(?P<zone>z|(?-i:[A-Z]{2,4}[TC]))? \ ?(?P<offset>[+-]\d\d?(?::?\d\d)?(?![\d.]))? )"""
_FLAGS = re.IGNORECASE | re.VERBOSE
_STAMP = re.compile(
    rf"(?=.)(?:(?P<date>{_DATE}) (?:$|[T_:]|,?\ +(?:at\ |-\ )?))? (?:{_CLOCK})?", _FLAGS
)
# In a line of text, a comma or a sign after the seconds may just as well begin the next cell.
_TIME_IN_LINE = r"\d+(?::\d\d?)+(?:[.:]\d+)?(?:\ ?[ap]m)?(?:\ ?z|\ ?[+-]\d\d:\d\d|\ [+-]\d{4})?"
STAMP_IN_LINE = re.compile(
    rf"""(?<![\w.]) (?: [a-z]{{3}}\ {MONTH}\ +\d\d?\ [\d:]{{8}}\ \d{{4}}
    | {_DATE} (?:(?:[T_]|,?\ +){_TIME_IN_LINE})? | {_TIME_IN_LINE} ) (?!\d)""",
    _FLAGS,
)
_RESPELLINGS = (
    (re.compile(r"^(\d{8})[T_ ](\d\d)(\d\d)(\d\d)"), r"\1T\2:\3:\4"),  # ISO 8601, basic.
    (re.compile(r"^([A-Za-z ]+\d\d?) ([\d:.]{8,}(?: [A-Z]+)?) (\d{4})$"), r"\1 \3 \2"),  # C.
    (re.compile(r"^(\d+):(\d\d:\d\d:\d\d:\d{3})$"), r"\1d \2"),  # Keysight's elapsed time.
    (re.compile(r"^PT(\d+)H(\d+)M([\d.]+)S$"), r"\1:\2:\3"),  # OpenDocument's durations.
)


class Stamp(NamedTuple):
    """The parts of a stamp as they are written. Those that it lacks are empty."""

    text: str
    date: str
    minus: str
    days: str
    clock: str
    fraction: str
    half: str
    zone: str
    offset: str


def parse_stamp(cell: str) -> Stamp | None:
    """The stamp that a cell spells, if it spells one."""
    text = " ".join(cell.split())
    for pattern, respelling in _RESPELLINGS:
        text = pattern.sub(respelling, text)
    match = _STAMP.fullmatch(text)
    return Stamp(cell, **match.groupdict("")) if match else None


def elapsed(
    stamps: Sequence[Stamp], lines: Sequence[int], form: str, day_first: bool | None, wraps: bool
) -> Floats:
    """The seconds from the first stamp to each.

    Args:
        stamps: Those of one column.
        lines: The line of each, for messages.
        form: What the header says about them, which may hold "dd/mm/yyyy" or "mm:ss".
        day_first: Whether 01/02/2026 is in February, or None if the user has not said.
        wraps: Whether times without a date may be times of day, which start again at midnight.
    """
    _check_alike(stamps, lines)
    pairs = zip(stamps, lines, strict=True)
    whole, fractions = np.array([_seconds(stamp, line, form) for stamp, line in pairs]).T
    if stamps[0].date:
        whole += DAY * _days(stamps, lines, form, day_first)
    elif wraps and whole.min() >= 0 and whole.max() <= DAY:
        # A smaller step back is a row out of order, or a clock of twelve hours.
        whole[1:] += DAY * np.cumsum(np.diff(whole) <= -DAY / 2)
    return np.round(whole - whole[0] + (fractions - fractions[0]), 9)


def _check_alike(stamps: Sequence[Stamp], lines: Sequence[int]) -> None:
    first = stamps[0]
    for stamp, line in zip(stamps, lines, strict=True):
        if bool(stamp.date) != bool(first.date):
            fix = "Give every row a date, or none."
        elif _zone(stamp) != _zone(first):
            fix = "Give every row its offset from UTC, such as +01:00, or none."
        else:
            continue
        raise InputError(f"line {line}: {stamp.text!r} is not written like {first.text!r}. {fix}")


def _zone(stamp: Stamp) -> str:
    """The zone that a stamp is in, once its offset is taken off."""
    return "UTC" if stamp.offset or stamp.zone.upper() in ("Z", "GMT") else stamp.zone


def _seconds(stamp: Stamp, line: int, form: str) -> tuple[int, float]:
    """The whole seconds since the midnight of its date, and their fraction."""
    fields = [int(field) for field in stamp.clock.split(":")] if stamp.clock else [0, 0, 0]
    if len(fields) == 2:
        fields = [*fields, 0] if _begins_with_hours(stamp, line, form) else [0, *fields]
    hours, minutes, seconds = fields
    if stamp.half and hours <= 12:
        hours = hours % 12 + 12 * (stamp.half in "pP")
    if offset := re.fullmatch(r"([+-])(\d\d??):?(\d\d)?", stamp.offset):
        minutes -= int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0))
    sign, days = (-1 if stamp.minus else 1), int(stamp.days or 0)
    whole = DAY * days + 3600 * hours + 60 * minutes + seconds
    return sign * whole, sign * float(f"0.{stamp.fraction}")


def _begins_with_hours(stamp: Stamp, line: int, form: str) -> bool:
    """Whether a clock time of two fields is hh:mm, rather than mm:ss."""
    if re.search(r"\bh+(rs?|ours?)?:m", form, re.IGNORECASE):
        return not stamp.fraction
    if stamp.fraction or re.search(r"\bm+(in)?:s", form, re.IGNORECASE):
        return False
    if stamp.date or stamp.days or stamp.half or stamp.zone or stamp.offset:
        return True
    raise InputError(
        f"line {line}: {stamp.text!r} could be hours and minutes, or minutes and seconds. "
        "Name the column 'time (hh:mm)' or 'time (mm:ss)'."
    )


def _days(
    stamps: Sequence[Stamp], lines: Sequence[int], form: str, day_first: bool | None
) -> Floats:
    """The days from the first date to each. All orders of day and month that fit must agree."""
    first_lines: dict[str, int] = {}
    for stamp, line in zip(stamps, lines, strict=True):
        first_lines.setdefault(stamp.date, line)
    dates = list(first_lines)
    if len(dates) == 1:
        return np.zeros(len(stamps))

    orders = _orders(dates[0], form, day_first)
    readings = {order: [_ordinal(date, order) for date in dates] for order in orders}
    valid = {order: np.array(days) - days[0] for order, days in readings.items() if all(days)}
    if day_first is not None and len(orders) > 1 and "ymd" in valid:
        # day_first does not tell where the year is. It is last, unless that turns days into years.
        spans = [np.ptp(days) for days in valid.values()]
        if spans[0] <= 20 * spans[-1]:
            del valid["ymd"], readings["ymd"]
    if not valid:
        date = dates[max(days.index(0) for days in readings.values())]
        raise InputError(
            f"line {first_lines[date]}: {date!r} is no date, or has its day, month and year in "
            "another order than expected. Correct it, or write the dates like 2026-03-31."
        )
    if np.ptp(list(valid.values()), axis=0).any():
        date = next(date for date in dates if len({_ordinal(date, order) for order in valid}) > 1)
        raise InputError(f"line {first_lines[date]}: {_ambiguity(date, list(valid))}")
    days = dict(zip(dates, next(iter(valid.values())), strict=True))
    return np.array([days[stamp.date] for stamp in stamps], dtype=float)


def _ambiguity(date: str, orders: list[str]) -> str:
    """What a date could mean, and how to say which it does."""
    fields = {"d": "dd", "m": "mm", "y": "yyyy" if re.search(r"\d{4}", date) else "yy"}
    names = " or ".join(
        f"'date ({'/'.join(fields[part] for part in order)})' for "
        f"{datetime.date.fromordinal(_ordinal(date, order))}"
        for order in orders
    )
    keyword = "" if "ymd" in orders else " read_series also takes day_first=True or False."
    return f"the date {date!r} is ambiguous. In the file, name its column {names}.{keyword}"


def _orders(date: str, form: str, day_first: bool | None) -> list[str]:
    orders = ["dmy", "mdy", "ymd"]
    stated = [order for order in orders if re.search("+[-/. ]".join(order), form, re.IGNORECASE)]
    if day_first is not None and stated != ["ymd"]:
        return ["dmy" if day_first else "mdy", "ymd"]
    return stated or (["dmy"] if re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", date) else orders)


def _ordinal(date: str, order: str) -> int:
    """The number of a day in the calendar, or 0 if there is none with its fields in this order."""
    fields = re.findall(rf"\d+|(?<![^\W\d]){MONTH}(?![^\W\d])", date, re.IGNORECASE)
    if len(fields) == 1:
        fields = [fields[0][:4], fields[0][4:6], fields[0][6:]]
    if len(fields) != 3:
        return 0
    if not fields[0].isdecimal():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif not fields[1].isdecimal():
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    try:
        return datetime.date(int(full_year(year)), _month(month), int(day)).toordinal()
    except ValueError:
        return 0


def _month(field: str) -> int:
    named = (n for n, names in enumerate(_MONTHS, 1) if re.fullmatch(names, field, re.IGNORECASE))
    return next(named, None) or int(field)


def full_year(year: str) -> str:
    """One of two digits lies between 1969 and 2068."""
    if len(year) > 2 or not year.isdecimal():
        return year
    return str(int(year) + (2000 if int(year) < 69 else 1900))
