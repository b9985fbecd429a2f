"""Dates and clock times that are written as digits, such as 20260331 or 0850."""

import re
from collections.abc import Sequence

import numpy as np

from fbcontrol.files.stamps import full_year

_FORM = re.compile(
    r"(?<![a-z])(?=[ymdh]{2}|h[.,]m)(?P<date>(?:yy)?yymmdd|(?:ddmm|mmdd)(?:yy)?yy)?[t_ ]?"
    r"(?P<clock>h?h[.,]?mm(?:[.,]?ss)?|mm[.,]?ss)?(?![a-z])(?<=[a-z]{2})"
)
_DATED = re.compile(
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){1,2})?"
)
_CLOCK = re.compile(r"\d\d?([0-5]\d){1,2}|\d\d?[.,][0-5]\d|[0-5]?\d")


def stated_form(heading: str) -> str:
    """The form, such as `hhmm` or `hh.mm`, that a heading states. Empty if it states none."""
    matches = (m for m in _FORM.finditer(heading.lower()) if m["date"] or m["clock"])
    return next((match[0] for match in matches), "")


def evident_form(cells: Sequence[str]) -> str:
    """The form of cells that all begin with a date like 20260331. Empty if they do not."""
    if all(len(cell) == len(cells[0]) and _DATED.fullmatch(cell) for cell in cells):
        return "yyyymmddhhmmss"[: len(cells[0])]
    return ""


def spelled_out(cell: str, form: str) -> str:
    """Digits in a form as a usual stamp, with the zeros that a spreadsheet drops. Else empty."""
    parts = _FORM.fullmatch(form)
    assert parts
    date, clock = parts["date"] or "", re.sub(r"^h(?!h)", "hh", parts["clock"] or "")
    head, *tail = re.split("[.,]", date + clock)
    whole, *rest = re.split("[.,]", re.sub("[T_ ]", "", cell))
    rest += [""] * (len(tail) + 1 - len(rest))
    digits = whole.zfill(len(head)) + "".join(field.ljust(2, "0") for field in rest[:-1])
    if not (whole and digits.isdecimal() and len(digits) == len(head) + 2 * len(tail)):
        return ""
    year, month, day = (digits[date.find(c) : date.rfind(c) + 1] for c in "ymd")
    year = full_year(year)
    fields = ["00"] * clock.startswith("m") + re.findall("..", digits[len(date) :])
    if rest[-1] and len(fields) < 3:
        return ""
    time = ":".join([*fields, "00"][:3]) + f".{rest[-1]}".rstrip(".")
    return " ".join([f"{year}-{month}-{day}"] * bool(date) + [time] * bool(clock))


def may_be_clock(cells: Sequence[str], dated: bool) -> bool:
    """Whether numbers could all be clock times, and something suggests that they are.

    That is even steps but for a jump at the full hour or minute; or a start after 0, with a
    leading zero or with a date in another column.
    """
    if not all(map(_CLOCK.fullmatch, cells)) or len(set(map(str.isdecimal, cells))) > 1:
        return False
    numbers = np.array([int(re.sub("[.,]", "", cell)) for cell in cells])
    is_padded = any(re.fullmatch(r"0\d{3}(\d\d)?", cell) for cell in cells)
    if numbers[0] and (is_padded or (dated and re.fullmatch(r"\d{3,}", cells[0]))):
        return True
    steps = np.diff(numbers // 10000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100)
    if len(steps) < 2 or 10 * np.ptp(steps) >= np.ptp(np.diff(numbers)):
        return False
    return bool(is_padded or numbers[-1] > 200)  # Short lists like 0, 30, 100 are so by chance.
