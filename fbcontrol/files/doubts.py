"""Checks on the values of a series: that they were measured, and at the times that are read."""

import re
from collections.abc import Collection

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import warn
from fbcontrol.files.columns import Table
from fbcontrol.files.headings import folded, split_unit

_NINES = [float("9" * n + tail) for n in range(3, 8) for tail in ("", ".9", ".99", ".999")]
_CODES = [*_NINES, 127, 999.25, 6999, 7999, 8888, 32767, 32768, 3276.7, 3276.8, 65535]
_OVERLOADS = [9.9e37, 9.91e37, 1e38, 9.96921e36, 3.4028235e38]


def fault_codes(table: Table, index: int, values: Floats, are_gaps: bool) -> np.ndarray:
    """Which numbers are those that loggers write for a fault, far from all others. It warns."""
    sizes = np.abs(values)
    is_code = np.isin(sizes, _CODES) | np.isclose(sizes[:, None], _OVERLOADS, 1e-4).any(axis=1)
    is_code &= values != 127  # That of a DS18B20 is negative.
    others = values[~is_code & ~np.isnan(values)]
    if len(others) > 0:
        gaps = np.maximum(others.min() - values, values - others.max())
        is_code &= gaps > np.maximum(np.ptp(others), sizes / 2)
    if is_code.any():
        row, rows = is_code.argmax(), f"in {is_code.sum()} of the rows"
        fate = f"It is used as a value, {rows}. Remove those that were not measured."
        fate = f"It counts as a gap, {rows}." if are_gaps else fate
        warn(
            f"{table.source}: line {table.lines[row]} has {values[row]:g} in {table.label(index)}, "
            f"which loggers write for a fault. {fate}"
        )
    return is_code


def check_one_series(table: Table, clock: int, values: Collection[int]) -> None:
    """Refuse values that stand beside a time of their own, in a table of series side by side."""
    times_follow = any(i < clock and not table.counts_rows(i) for i in table.numeric)
    for other in range(clock + 2, table.width):
        owned = [i for i in values if i > other or (times_follow and clock < i < other)]
        owned = [i for i in owned if _is_twin(table, clock, other, i)]
        if owned and other not in values and list(table.cells(other)) != list(table.cells(clock)):
            raise table.error(
                f"the times of {table.label(owned[0])} could be in {table.listed([clock, other])}. "
                "Put each series in a file of its own, or give the name of its times to "
                "read_series as time=."
            )


def _is_twin(table: Table, clock: int, other: int, value: int) -> bool:
    """Whether a column is named like the time, but for a number or the name of the values."""
    time, name, own = (folded(split_unit(table.name(i))[0]) for i in (clock, other, value))
    if name == time:
        return table.timing(other) is not None and table.unit(other) == table.unit(clock)
    if time == "t" and not table.unit(clock) == table.unit(other) != "":
        return table.name(other).startswith("t.")  # Otherwise t2 may well be a temperature.
    time, own = re.escape(time), re.escape(own)
    twin = rf"{time}[\W_]*(\d+|{own})\W?|{time}[ _][a-z]|{own}[\W_]*{time}|{time} ?\(.*\)\.\d+"
    return bool(time and re.fullmatch(twin, name))
