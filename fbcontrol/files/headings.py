"""What the heading of a column says: its name, its unit, and whether it is the time."""

import re
from enum import Enum, auto

_SECONDS = r"s|(?i:secs?|seconds?|sek|sekunden?|secondes?|segundos?)"
_TIME_UNIT = rf"""{_SECONDS} | [mµμun]s | [hd] | TS
    | (?i: (milli|micro|nano|m|µ|u)sec(ond)?s? | millis | mins? | minut[eo][sn]? | hrs? | hours?
         | std | stunden? | days? | tage? | weeks? | yrs? | years? )"""
_FORM = r"(?i:[ymdhs]+([-/.:\ T]+[ymdhsf0]+)+|(h|hrs?):min|min:s(ec)?|utc|gmt)"
_SYMBOL = rf"""(?: {_TIME_UNIT} | [kMGhcmµμun]?(?:m|g|Pa|W|J|N|V|A|Hz|K|[lL]|bar|mol|Ω|[oO]hm)
    | [°º]\ ?[CFK]? | [CF%‰℃] | (?i:deg(?:rees?)?\ ?[CFK]? | kelvin | celsius | volts? | amps?
    | watts? | met(?:er|re)s? | inch(?:es)? | in | ft | psi | rpm | rad | ppm | %\ ?rh) )
    (?:\^?-?\d|[²³])?"""
_UNIT = re.compile(rf"(?:1/)?{_SYMBOL}(?:[/*·.\ ]\(?{_SYMBOL}\)?)*|{_FORM}|-+", re.VERBOSE)
_IN_BRACKETS = re.compile(r"(.*?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{(.*)\})", re.S)
_AFTER_MARK = re.compile(r"(.+?)(?:\s*[/,]\s*|\s+in\s+)(.+)")
_GLUED_UNIT = re.compile(rf"(.+?)(?:[_\ .-]|(?<=[a-z]{{3}})(?=[A-Z]))({_TIME_UNIT})", re.VERBOSE)
_COUNTER = re.compile(
    r"#|n[or°]?\.?|id|idx|i|unnamed: 0|"
    r"(index|scan|sweep|sample|record|row|line|point|reading|number|frame|step)"
    r"[ _]?(#|no\.?|number)?"
)


class Timing(Enum):
    """The ways in which a name can speak of time."""

    TIME = auto()
    LETTER = auto()
    ELAPSED = auto()
    OTHER_WORD = auto()
    DATE = auto()
    TIMESTAMP = auto()
    UNIT = auto()


_TIMINGS = {
    Timing.TIME: "time",
    Timing.ELAPSED: "(time)?elapsed(time)?|rel(ative)?time|time(rel(ative)?|(since|from)start)",
    Timing.OTHER_WORD: "times|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|xvalue|xaxis"
    "|(run|test|total|sim|simulation|flow|sample|scan)time|laufzeit",
    Timing.DATE: "date|datum|fecha",
    Timing.TIMESTAMP: "timestamp|date(and)?time|clock(time)?|timeofday|uhrzeit|zeitstempel"
    "|(unix|epoch)(time)?",
    Timing.UNIT: "secs?|seconds|millis|milliseconds|minutes|hours|days",
}


def folded(name: str) -> str:
    """A name as it compares, whatever its letter case and spacing."""
    return " ".join(name.split()).casefold()


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in `T (K)`, `T [K]`, `T/K`, `T, K` or `T in K`. `c[0]` has none."""
    if match := _IN_BRACKETS.fullmatch(heading):
        unit = (match[2] or match[3] or match[4] or "").strip()
        if not re.fullmatch(r"[\d, ]*", unit):
            return match[1], unit
    if (match := _AFTER_MARK.fullmatch(heading)) and _UNIT.fullmatch(match[2]):
        return match[1], match[2]
    return heading, ""


def unbracketed(cell: str) -> str:
    """The unit in a cell of a row of units."""
    name, unit = split_unit(cell)
    return cell if name else unit


def is_unit(cell: str) -> bool:
    """Whether a cell is in brackets, or is a unit that is widely used."""
    return unbracketed(cell) != cell or bool(_UNIT.fullmatch(cell))


def is_time_unit(unit: str) -> bool:
    """Whether this is a unit of time, or the form of a date or a clock time."""
    return bool(re.fullmatch(f"{_TIME_UNIT}|{_FORM}", unit, re.VERBOSE)) and unit != "mm"


def is_other_unit(unit: str) -> bool:
    """Whether this is known as the unit of something that is not a time."""
    return bool(_UNIT.fullmatch(unit)) and not is_time_unit(unit) and bool(unit.strip("-"))


def is_seconds(unit: str) -> bool:
    """Whether this spells seconds."""
    return bool(re.fullmatch(_SECONDS, unit.lower()))


def is_counter(heading: str) -> bool:
    """Whether this is what loggers and programs call a column of row numbers."""
    return bool(_COUNTER.fullmatch(folded(heading)))


def timing(heading: str, unit: str = "") -> tuple[Timing | None, str]:
    """How a heading speaks of time, if it does, and the unit: its own, or else the one given."""
    name, own = split_unit(heading.lstrip("#% "))
    unit = own or unit
    if not own and (glued := _GLUED_UNIT.fullmatch(name)) and _timing(glued[1], ""):
        name, unit = glued[1], glued[2]
    way = _timing(name, unit)
    if way is Timing.UNIT:
        return way, unit or name
    return None if is_other_unit(unit) and way is not Timing.TIME else way, unit


def _timing(name: str, unit: str) -> Timing | None:
    if name == "t" or (name == "T" and is_time_unit(unit)):
        return Timing.LETTER
    letters = re.sub(r"[\W_]", "", name.casefold())
    return next((way for way, names in _TIMINGS.items() if re.fullmatch(names, letters)), None)
