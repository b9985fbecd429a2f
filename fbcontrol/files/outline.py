"""Outlines: simple closed polygons in the plane."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError
from fbcontrol.files.coordinates import read_points
from fbcontrol.files.paths import PathLike
from fbcontrol.files.tables import read_table

MAX_POINTS = 100_000

_SAME = 1e-12  # Points this close, relative to the outline's size, are one point.
_SWEEP = np.array([0.83, 0.56])  # Oblique, so that straight sides do not project to a point.


def read_outline(path: PathLike, *, sheet: str | None = None) -> Floats:
    """Read an outline from the columns x and y of a table, or from its only two of numbers.

    Args:
        path: A CSV file, or a spreadsheet.
        sheet: The name of the sheet, if several could be meant.

    Returns:
        The corners, (n, 2), counter-clockwise from the first, and none of them twice.
    """
    table = read_table(path, sheet, suits=lambda table: len(table.numeric) > 1)
    points = read_points(table)
    _check_one_loop(points, table.source, table.lines)
    return _outline(points, table.source, "line", table.lines)


def checked_outline(points: ArrayLike) -> Floats:
    """Check the corners of a polygon, given in either direction, closed or not.

    Returns:
        The corners, (n, 2), counter-clockwise from the first, and none of them twice.

    Raises:
        InputError: If the outline crosses or touches itself, or encloses nothing.
    """
    try:
        array = np.array(points, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"An outline must be an (n, 2) array of numbers: {error}") from error
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"An outline must have the shape (n, 2), not {array.shape}.")
    return _outline(array, "Outline", "row", range(len(array)))


def _check_one_loop(points: Floats, source: str, lines: list[int]) -> None:
    """Refuse blocks of rows that could each be an outline, unless their ends plainly meet."""
    gaps = np.diff(lines)
    starts = np.flatnonzero(gaps > gaps.min(initial=2)) + 1
    blocks = np.split(points, starts)
    loops = sum(np.linalg.matrix_rank(block - block[0]) == 2 for block in blocks)
    firsts, lasts = (np.array([block[end] for block in blocks]) for end in (0, -1))
    closed, linked = (np.hypot(*(np.roll(firsts, -n, axis=0) - lasts).T).sum() for n in (0, 1))
    if loops > 1 and closed <= 2 * linked:
        raise InputError(
            f"{source}: a second loop may begin on line {lines[starts[0]]}, after a gap. "
            "An outline is one loop: give each its own file, or remove the gap if they are one."
        )


def _outline(points: Floats, source: str, unit: str, places: Sequence[int]) -> Floats:
    """Check an outline. Messages give the place of a point as `unit` and one of `places`."""
    if not 3 <= len(points) <= MAX_POINTS:
        raise InputError(f"{source}: an outline has 3 to {MAX_POINTS:,} points, not {len(points)}.")
    if len(bad := np.flatnonzero(~(np.abs(points) < 1e100).all(axis=1))) > 0:
        raise InputError(f"{source}: {unit} {places[bad[0]]} is NaN, infinite or beyond 1e100.")

    scaled = (points - points[0]) / (np.ptp(points, axis=0).max() or 1)
    kept = np.flatnonzero(np.append(True, np.abs(np.diff(scaled, axis=0)).max(axis=1) > _SAME))
    if np.abs(scaled[kept[-1]]).max() <= _SAME:
        kept = kept[:-1]
    start, end = scaled[kept], scaled[np.roll(kept, -1)]
    if (crossing := _crossing(start, end)) is not None:
        first, second = (places[kept[side]] for side in sorted(crossing))
        raise InputError(
            f"{source}: the outline crosses or touches itself, on the sides that start at {unit} "
            f"{first} and {unit} {second}. List the points in their order along it."
        )
    area = _cross(start, end).sum() / 2
    if abs(area) <= _SAME:
        raise InputError(f"{source}: the outline encloses no area. Its points lie on one line.")
    return points[kept if area > 0 else np.roll(kept[::-1], 1)]


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _crossing(start: Floats, end: Floats) -> Indices | None:
    """Two sides that meet and are not neighbours. Only sides that overlap along a sweep can."""
    count = len(start)
    low, high = np.sort([start @ _SWEEP, end @ _SWEEP], axis=0)
    order = np.argsort(low)
    reach = np.searchsorted(low[order], high[order] + _SAME, side="right")
    active = np.arange(count)
    for offset in range(1, count):
        active = active[active + offset < reach[active]]
        if len(active) == 0:
            break
        i, j = order[active], order[active + offset]
        apart = (np.abs(i - j) != 1) & (np.abs(i - j) != count - 1)
        meet = apart & _straddles(start, end, i, j) & _straddles(start, end, j, i)
        if meet.any():
            return np.array([i[meet][0], j[meet][0]])
    return None


def _straddles(start: Floats, end: Floats, i: Indices, j: Indices) -> NDArray[np.bool_]:
    """Whether side j meets the line through side i; if it lies in that line, the side itself."""
    along = end[i] - start[i]
    length = np.hypot(*along.T)
    ends = [start[j] - start[i], end[j] - start[i]]
    left, right = np.sort([_cross(along, point) / length for point in ends], axis=0)
    near, far = np.sort([(along * point).sum(axis=1) / length for point in ends], axis=0)
    in_line = (left >= -_SAME) & (right <= _SAME)
    overlaps = (near <= length + _SAME) & (far >= -_SAME)
    return np.where(in_line, overlaps, (left <= _SAME) & (right >= -_SAME))
