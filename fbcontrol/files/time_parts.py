"""Which columns look like a part of the time, by their names or their cells."""

import re

from fbcontrol.files.cells import Kind
from fbcontrol.files.columns import Table
from fbcontrol.files.headings import Timing, folded, is_other_unit, split_unit
from fbcontrol.files.stamps import MONTH, parse_stamp

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

# The names of each field, and short ones that count only beside a neighbouring field.
_FIELDS = {
    "year": ("year|yyyy|jahr|année|año|anno|jaar", "yy|yr"),
    "month": ("month|monat|mois|mes|mese|maand", "mm|mon?"),
    "day": (
        "days?|doy|jday|day ?(no|number|of ?(year|month|week))|(julian|week) ?day"
        "|(wochen)?tag|jour|d[ií]a|giorno|dag",
        "dd",
    ),
    "hour": ("hours?|hh|(hour|time) ?of ?day|clock|stunde|uhrzeit|heure|h?ora|uur", "h|hrs?|std"),
    "minute": ("minut[eo]s?", "mins?|mm?|mi"),
    "second": ("seconds?|secs?|sekunde", "ss?|sek"),
    "ms": ("ms|msecs?|millis|milli ?se[ck](ond|unde)?[sn]?", "fff"),
}
_CELLS = {
    "half": r"[ap]\.?m\.?",
    "zone": r"(utc|gmt)?[+-]\d\d:\d\d|(utc|gmt)([+-]\d+)?|[cew]es?t|[ecmp][sd]t|bst|mes?z",
    "day": rf"({'|'.join(WEEKDAYS)})([a-z]{{0,3}}day)?\.?|(mo|di|mi|do|fr|sa|so)\.?|day ?\d+",
    "hour": r"\d\d? ?(h ?\d\d|[ap]m|uhr)",
    "date": r"(\w+,? )?\d\d?\.?[-/ ]?(de )?[^\W\d]{3,}\.?[-/ ]?(de )?(\d{4}|\d\d)"
    rf"|\d\d?\.?[- ]?{MONTH}\.?|{MONTH}\.?[- ]?\d\d?"
    r"|\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|\d{4}\D+\d\d?\D+\d\d?\D?",
}
_ZONE = re.compile(r"(time ?)?zone|tz|(utc|gmt|tz) ?offset|zeitzone")


def find_parts(table: Table) -> dict[int, str]:
    """The part that each such column looks like: "date", "zone", "half", or a field like "hour"."""
    parts = {index: _part(table, index) for index in range(table.width)}
    return {index: part for index, part in parts.items() if part}


def _part(table: Table, index: int) -> str:
    if table.kinds[index] is Kind.EMPTY or is_other_unit(table.unit(index)):
        return ""
    if table.timing(index) is Timing.DATE:
        return "date"
    if table.kinds[index] is Kind.STAMP:
        return "" if has_clock(table, index) else "date"
    for part, pattern in _CELLS.items():
        if all(re.fullmatch(pattern, cell, re.I) for cell in table.cells(index) if cell):
            return part
    return "zone" if _ZONE.fullmatch(_bare_name(table, index)) else _field(table, index)


def has_clock(table: Table, index: int) -> bool:
    """Whether a column of stamps has times of day or durations, and not dates alone."""
    return any(stamp and stamp.clock for stamp in map(parse_stamp, table.spelled(index)))


def _field(table: Table, index: int) -> str:
    """The field that a column is named for. With fractions it is a quantity, as a rule."""
    before, name, after = (_bare_name(table, i) for i in (index - 1, index, index + 1))
    names = ["(?!)", *("|".join(both) for both in _FIELDS.values()), "(?!)"]
    for n, (field, (full, short)) in enumerate(_FIELDS.items()):
        in_a_row = re.fullmatch(names[n], before) or re.fullmatch(names[n + 2], after)
        if re.fullmatch(full, name) or (in_a_row and re.fullmatch(short, name)):
            is_whole = not any(re.search(r"[.,]\d*[1-9]", cell) for cell in table.cells(index))
            return (
                field if is_whole or field == "second" or (field == "hour" and name != "h") else ""
            )
    return ""


def _bare_name(table: Table, index: int) -> str:
    name = table.name(index) if 0 <= index < table.width else ""
    return folded(re.sub(r"[\W_]", " ", split_unit(name)[0]))
