"""The charts of controls: with their bounds, and beside those of another run."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fbcontrol.arrays import Floats, entry_names
from fbcontrol.model.controls import DURATION, Control, Norm, stretched
from fbcontrol.model.look import Look, with_unit
from fbcontrol.output.panels import Line, Panel, Role, Shades, Style, limit_lines

_MOST_CURVES = 10
_MOST_SHADES = 200  # Along each side of a map.


@dataclass(frozen=True)
class Applied:
    """The controls of one run, with its label and its first and last time."""

    label: str
    controls: Mapping[str, Control]
    values: Mapping[str, Floats]
    start: float
    end: float = np.inf


def control_panels(run: Applied, reference: Applied | None, look: Look) -> list[Panel]:
    """A panel for each control, and a map too for one of many values that vary in time."""
    panels = []
    for name in run.controls:
        own = _Values(run, name, "run")
        both = [_Values(reference, name, "reference"), own] if reference else [own]
        unit = look.units.get(name, look.time * (name == DURATION))
        panels += (_constant if own.times is None else _varying)(both, name, unit, look)
    return panels


def undeclared(
    values: Mapping[str, Floats], times: Mapping[str, Floats], points: Mapping[str, Floats]
) -> dict[str, Control]:
    """Controls without bounds, for values whose problem is not at hand."""
    free = (0.0, -np.inf, np.inf, None, Norm(), None)
    return {
        name: Control(name, own.shape, *free, times.get(name), points.get(name))
        for name, own in values.items()
    }


class _Values:
    """One control of one run, with a row for each time and a column for each entry."""

    def __init__(self, run: Applied, name: str, role: Role) -> None:
        control = stretched(run.controls, run.values)[name]
        self.label, self.role, self.points = run.label, role, control.points
        times, count = control.times, 1 if control.times is None else len(control.times)
        self.shape = control.shape if times is None else control.shape[1:]
        arrays = [
            np.broadcast_to(array, control.shape).reshape(count, -1)
            for array in (run.values[name], control.lower, control.upper)
        ]
        self.style: Style = "points" if times is None else "line"
        if times is not None and times[0] > run.start:  # A value per step holds over its step.
            self.style, times = "steps", np.append(run.start, times)
            arrays = [np.vstack([array[:1], array]) for array in arrays]
        if times is not None and times[-1] > run.end:  # An event has ended the run.
            last = int(np.searchsorted(times, run.end).clip(1))
            times, arrays = times[: last + 1].copy(), [a[: last + 1].copy() for a in arrays]
            if self.style == "line":
                arrays[0][-1] = [np.interp(run.end, times, column) for column in arrays[0].T]
            times[-1] = run.end
        self.times, (self.rows, self.lower, self.upper) = times, arrays

    def line(self, label: str, y: Floats, color: int = 0) -> Line:
        """A curve over time. That of a reference has the reference's label."""
        own = label if self.role == "run" and label else self.label
        return Line(self.role, own, np.asarray(self.times), y, self.style, color)

    def at_points(self) -> Floats:
        """The rows of a field, with the magnitude of a vector."""
        rows = self.rows.reshape(len(self.rows), self.shape[0], -1)
        return rows[..., 0] if rows.shape[2] == 1 else np.linalg.norm(rows, axis=2)


def _varying(both: list[_Values], name: str, unit: str, look: Look) -> list[Panel]:
    own, time = both[-1], with_unit("time", look.time)
    times, count = np.asarray(own.times), own.rows.shape[1]
    bounds = limit_lines(times, own.lower.min(axis=1), own.upper.max(axis=1), "bound", own.style)
    if count <= _MOST_CURVES and own.points is None:
        labels = entry_names(name, own.shape) if count > 1 else [""]
        lines = [run.line(n, run.rows[:, k], k) for run in both for k, n in enumerate(labels)]
        return [Panel(name, time, unit, lines + bounds)]
    lines = [run.line("mean", run.rows.mean(axis=1)) for run in both]
    lines += [own.line("least and greatest", f(own.rows, axis=1), 3) for f in (np.min, np.max)]
    spread, label = Panel(name, time, unit, lines + bounds), with_unit(name, unit)
    if own.points is None:
        y, rows, ylabel = np.arange(count, dtype=float), own.rows, "entry"
    elif (axis := _axis_along(own.points)) is not None:
        y, rows, ylabel = own.points[:, axis], own.at_points(), _coordinate(axis, look)
    else:
        mean = own.at_points().mean(axis=0)
        return [spread, _over_space(f"{name}, mean over its times", own.points, mean, label, look)]
    i, j = _some(len(times)), np.argsort(y)[_some(len(y))]
    return [spread, Panel(name, time, ylabel, shades=Shades(times[i], y[j], rows[i][:, j], label))]


def _constant(both: list[_Values], name: str, unit: str, look: Look) -> list[Panel]:
    own = both[-1]
    if own.points is None:
        x = np.arange(own.rows.size, dtype=float)
        lines = [Line(run.role, run.label, x, run.rows[0], "points") for run in both]
        lines += limit_lines(x, own.lower[0], own.upper[0], "bound", "points")
        if own.shape:
            return [Panel(name, "entry", unit, lines)]
        return [Panel(f"{name} = {own.rows.item():.6g} {unit}".strip(), "", unit, lines)]
    if (axis := _axis_along(own.points)) is None:
        return [_over_space(name, own.points, own.at_points()[0], with_unit(name, unit), look)]
    lines = []
    for run in both:
        order = np.argsort(x := np.asarray(run.points)[:, axis])
        lines.append(Line(run.role, run.label, x[order], run.at_points()[0, order]))
    if own.rows.size == len(x):
        lines += limit_lines(x[order], own.lower[0, order], own.upper[0, order], "bound", "line")
    return [Panel(name, _coordinate(axis, look), unit, lines)]


def _over_space(title: str, points: Floats, values: Floats, label: str, look: Look) -> Panel:
    """Dots in the plane of the two widest axes."""
    i, j = sorted(np.argsort(-np.ptp(points, axis=0))[:2])
    some = _some(len(points), _MOST_SHADES**2)
    shades = Shades(points[some, i], points[some, j], values[some], label)
    return Panel(title, _coordinate(i, look), _coordinate(j, look), shades=shades)


def _axis_along(points: Floats) -> int | None:
    """The axis over which the points form one curve, if there is one."""
    extents = np.ptp(points, axis=0)
    axis = int(extents.argmax())
    path = np.linalg.norm(np.diff(points[np.argsort(points[:, axis])], axis=0), axis=1).sum()
    return axis if path <= 2 * extents[axis] else None


def _coordinate(axis: int, look: Look) -> str:
    return with_unit(("rz " if look.mirror else "xyz")[axis], look.length)


def _some(count: int, most: int = _MOST_SHADES) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
