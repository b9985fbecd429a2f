"""Which columns of a table hold the x and y of points in the plane."""

import re
from contextlib import suppress

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, warn
from fbcontrol.files.columns import Table
from fbcontrol.files.headings import is_other_unit, split_unit

_ANGLE = re.compile(r"\b(theta|phi|[θϑφϕ]|angle|winkel|azimuth|deg(rees?)?)\b| rad(ians?)?\b|°")
_METRES = re.compile(r"m|met(er|re)s?|-*", re.IGNORECASE)
_FLAT = 0.01  # A z that varies by less than this, relative to x and y, is noise.


def read_points(table: Table) -> Floats:
    """The points in a table, (rows, 2), in the units that they are written in."""
    x, y = _columns(table)
    points = table.stack([x, y])
    if (z := _axis(table, "z")) is not None and z not in (x, y):
        _check_flat(table, z, np.ptp(points, axis=0).max())
    units = _unit(table, x), _unit(table, y)
    if all(units) and units[0] != units[1]:
        warn(
            f"{table.source}: x is in {units[0]!r} and y in {units[1]!r}. "
            "They are used as they stand."
        )
    elif not _METRES.fullmatch(unit := max(units)):
        warn(
            f"{table.source}: the points are in {unit!r}, not in metres, "
            "and are used as they stand."
        )
    return points


def _columns(table: Table) -> tuple[int, int]:
    """The columns of x and y. If they are not named, any further ones must be constant."""
    x, y = _axis(table, "x"), _axis(table, "y")
    if x is not None and y is not None:
        return x, y
    columns = [index for index in table.numeric if not table.counts_rows(index)]
    varying = any(np.ptp(table.numbers(index)) for index in columns[2:])
    if len(columns) < 2 or varying or not {x, y} <= {None, *columns[:2]}:
        raise table.error(
            f"an outline has two columns of numbers, and this has {len(columns)}. "
            f"Keep two, or name them x and y. {table.overview()}"
        )
    first, second = columns[:2]
    for index in (first, second):
        if _ANGLE.search(" ".join([*_words(table, index), table.unit(index).lower()])):
            raise table.error(
                f"{table.label(index)} is an angle, but an outline needs x and y. Add the columns "
                "x = r cos(angle) and y = r sin(angle)."
            )
    return (second, first) if x == second or y == first else (first, second)


def _axis(table: Table, letter: str) -> int | None:
    """The column named so, or else the only one with this word in its name, as `y_m` or `posY`."""
    if (index := table.find(letter)) is not None:
        return index
    word = re.compile(rf"(pos|coord)?{letter}(pos(ition)?|coord(inate)?s?|val(ue)?s?|s|mm)?")
    named = [i for i in table.numeric if any(map(word.fullmatch, _words(table, i)))]
    return named[0] if len(named) == 1 else None


def _words(table: Table, index: int) -> list[str]:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(table.name(index))[0])
    return re.findall(r"[^\W\d_]+", name.lower())


def _unit(table: Table, index: int) -> str:
    """The unit of a column, also at the end of a name like `x_mm`."""
    glued = filter(is_other_unit, _words(table, index)[1:][-1:])
    return table.unit(index) or next(glued, "")


def _check_flat(table: Table, z: int, size: float) -> None:
    spread = 0.0
    with suppress(InputError):  # A column with gaps holds no coordinates.
        spread = np.ptp(table.numbers(z))
    if spread > _FLAT * size:
        raise table.error(
            f"{table.label(z)} varies, but an outline lies in the plane of x and y. Give its "
            "coordinates in its own plane, or remove the column to take its view from above."
        )
