"""The charts of what runs observe, with their limits, and of an optimiser's history."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.model.look import Look, with_unit
from fbcontrol.model.operations import Constraint
from fbcontrol.output.panels import Line, Panel, Role, Style, limit_lines
from fbcontrol.studies.joint import JointSimulation
from fbcontrol.sweep.simulation import Simulation


@dataclass(frozen=True)
class _Shown:
    """A run, and how its curves look."""

    run: Simulation
    role: Role
    label: str
    color: int

    def line(self, x: Floats, y: Floats, style: Style = "line") -> Line:
        return Line(self.role, self.label, x, y, style, self.color)


def observable_panels(runs: Mapping[str, Simulation]) -> list[Panel]:
    """A panel for each observable and each constraint. One that is both has a single panel.

    Args:
        runs: By label. Any before the last are there to compare with.
    """
    shown, last = [*_shown(runs)], [*runs.values()][-1]
    look, time = last._look, with_unit("time", last._look.time)
    main, panels = [own for own in shown if own.role == "run"], {}
    for name in dict.fromkeys(name for own in main for name in own.run.observables):
        having = [own for own in shown if name in own.run.observables]
        lines = [own.line(own.run.times, own.run.observables[name]) for own in having]
        panels[name] = Panel(name, time, look.units.get(name, ""), lines)
    limited = []
    for name in dict.fromkeys(name for own in main for name in own.run._extremes):
        having = [own for own in shown if len(own.run._extremes.get(name, ()))]
        if not having:
            continue
        limits = _limits(having, name)
        if twin := next((key for key in panels if _is_same(having, name, key)), None):
            panels[twin].lines.extend(replace(own, label=f"{name}: {own.label}") for own in limits)
        else:
            limited.append(_constraint_panel(having, name, limits, look))
    if not panels and not limited:
        lines = [own.line(own.run.times, np.array(own.run._volumes)) for own in shown]
        return [Panel(look.size_label(last.final.dim), time, "", lines)]
    has_limit = {name: any(own.role == "limit" for own in p.lines) for name, p in panels.items()}
    return limited + [panels[name] for name in sorted(panels, key=lambda n: not has_limit[n])]


def _shown(runs: Mapping[str, Simulation]) -> Iterator[_Shown]:
    for label, run in runs.items():
        role: Role = "run" if label == [*runs][-1] else "reference"
        if not isinstance(run, JointSimulation):
            yield _Shown(run, role, label, 0)
            continue
        for k, (name, own) in enumerate(run.scenarios.items()):
            yield _Shown(own, role, name if role == "run" else label, k)


def _limits(having: list[_Shown], name: str) -> list[Line]:
    """Those of a constraint. Scenarios may each have their own."""
    times = np.concatenate([own.run._extremes[name][:, 0] for own in having])
    end = having[-1].run._extremes[name][-1, 0]
    distinct: dict[Constraint, None] = dict.fromkeys(own.run._limits[name] for own in having)
    lines = []
    for limits in distinct:
        x = np.array([times.min(), times.max()] if limits.stepwise else [end])
        lower, upper = (np.full(len(x), side) for side in (limits.lower, limits.upper))
        lines += limit_lines(x, lower, upper, "limit", "line" if limits.stepwise else "points")
    return lines


def _is_same(having: list[_Shown], constraint: str, observable: str) -> bool:
    """Whether they have the same values in every run, and not by being zero."""
    for own in having:
        times, *extremes = own.run._extremes[constraint].T
        if observable not in own.run.observables:
            return False
        values = np.interp(times, own.run.times, own.run.observables[observable])
        if not values.any() or not np.allclose(extremes, values, 1e-9, 0):
            return False
    return True


def _constraint_panel(having: list[_Shown], name: str, limits: list[Line], look: Look) -> Panel:
    """Of values at many nodes, it shows those nearest to the limits."""
    constraint, unit = having[-1].run._limits[name], look.units.get(name, "")
    sides = [k for k, side in ((1, constraint.lower), (2, constraint.upper)) if np.isfinite(side)]
    tables = [(own, own.run._extremes[name]) for own in having]
    if len(tables[-1][1]) > 1:
        lines = [own.line(table[:, 0], table[:, k]) for own, table in tables for k in sides]
        title = name if constraint.stepwise else f"{name}, integrated"
        return Panel(title, with_unit("time", look.time), unit, lines + limits)
    lines = [own.line(np.zeros(len(sides)), table[-1, sides], "points") for own, table in tables]
    return Panel(f"{name}, at the end", "", unit, lines + [replace(own, x=[0.0]) for own in limits])


def history_panels(history: Mapping[str, Floats]) -> list[Panel]:
    """The cost, the gradient norm and any violation. Rings mark those well above the last."""
    x, violation = history["evaluations"], history.get("violation", np.zeros(1))
    changes = {
        "the topology changes": np.flatnonzero(history.get("topology", [])),
        "another level": np.flatnonzero(np.diff(history.get("level", []))) + 1,
    }
    marks = [
        Line("mark", label, x[rows], [], color=k)
        for k, (label, rows) in enumerate(changes.items())
        if len(rows)
    ]
    titles = {"cost": "cost", "gradient_norm": "gradient norm"}
    if violation.any():
        titles["violation"] = "largest violation of a constraint"
    panels = []
    for k, (key, title) in enumerate(titles.items()):
        lines = [Line("run", "", x, history[key], "dots", k)]
        is_log = bool(0 <= 10 * history[key].min() < history[key].max())
        panels.append(Panel(title, "evaluations", "", lines, is_log=is_log))
    if (is_broken := violation > max(2 * violation[-1], 1e-3 * violation.max())).any():
        costs = history["cost"][is_broken]
        panels[0].lines.append(Line("broken", "breaks a constraint", x[is_broken], costs))
    panels[0].lines.extend(marks)
    return panels
