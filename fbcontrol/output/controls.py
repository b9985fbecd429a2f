"""Controls in files: a table with a time column, or arrays by name."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fbcontrol.arrays import Floats, entry_names
from fbcontrol.errors import InputError, warn
from fbcontrol.files.archives import read_arrays, write_arrays
from fbcontrol.files.columns import Table
from fbcontrol.files.tables import read_table
from fbcontrol.files.time_column import find_time, read_times
from fbcontrol.files.time_parts import find_parts
from fbcontrol.model.controls import Control, TimeGrid, stretched
from fbcontrol.output.folder import CONTROL_POINTS, CONTROL_TIMES, CONTROLS, CONTROLS_TABLE, load
from fbcontrol.output.records import TIME, distinct_names, write_columns
from fbcontrol.output.resampling import resampled


def write_controls(
    folder: Path, values: Mapping[str, Floats], controls: Mapping[str, Control]
) -> None:
    """Write the controls' values both ways. The table has a row for every control's times."""
    if not controls:
        return
    write_arrays(folder / CONTROLS, values)
    if levels := {name: c.times for name, c in controls.items() if c.times is not None}:
        write_arrays(folder / CONTROL_TIMES, levels)
    controls = stretched(controls, values)
    if points := {name: c.points for name, c in controls.items() if c.points is not None}:
        write_arrays(folder / CONTROL_POINTS, points)
    grids = [c.times for c in controls.values() if c.times is not None]
    times = np.unique(np.concatenate(grids or [np.zeros(1)]))
    arrays = {}
    for name, control in controls.items():
        if control.times is None:
            arrays[name] = np.broadcast_to(values[name], (len(times), *control.shape))
        else:
            arrays[name] = _resample(values[name], control.times, times)
    write_columns(folder / CONTROLS_TABLE, TIME, times, arrays)


def read_controls(
    path: Path, controls: Mapping[str, Control], grids: Mapping[str, TimeGrid] | None = None
) -> dict[str, Floats]:
    """Some or all of the controls, from a result folder, an .npz file or a table.

    With their `grids` in time, those of a folder may be from another mesh and other steps.
    """
    if not path.exists():
        raise InputError(f"initial must be a number or a file, and there is no file {path}.")
    if not path.is_dir() and path.suffix.lower() != ".npz":
        return _from_table(path, controls)
    values = load(path).controls if path.is_dir() else read_arrays(path)
    if not values or any(array.dtype.kind not in "fiu" for array in values.values()):
        raise InputError(f"{path} holds no controls: they are arrays of real numbers, by name.")
    return resampled(path, values, controls, grids) if grids and path.is_dir() else values


def _from_table(path: Path, controls: Mapping[str, Control]) -> dict[str, Floats]:
    shapes = {name: _row_shape(control) for name, control in controls.items()}
    headings = distinct_names(TIME, shapes)
    entries = {name: entry_names(headings[name], shapes[name]) for name in controls}
    wanted = list(dict.fromkeys(h for name in controls for h in (headings[name], *entries[name])))
    table = read_table(path, suits=lambda table: any(table.find(h) is not None for h in wanted))

    # Each column has one meaning: a control's exact name, else the time, else another spelling.
    found = {h: index for h in wanted if (index := table.find(h, exact=True)) is not None}
    time = find_time(table, skip=set(found.values()))
    taken = {*found.values(), *([] if time is None else [time])}
    for heading in wanted:
        if heading not in found and (index := table.find(heading, skip=taken)) is not None:
            found[heading] = index
            taken.add(index)
    columns = {name: _columns(table, found, headings[name], entries[name]) for name in controls}
    spare = set(found.values()).difference(*columns.values())
    for name in controls:  # Beside one column for all of `c`, the name `c[0]` is free again.
        if not columns[name] and found.get(name) in spare:
            columns[name] = [found[name]]
    _check_other_columns(table, time, columns, entries)

    given = {name: control for name, control in controls.items() if columns[name]}
    times = None
    if len(table.lines) > 1 and any(control.times is not None for control in given.values()):
        if time is None:
            raise table.error(f"there is no column 'time'. Add or rename one. {table.overview()}")
        times = read_times(table, time)
    rows = {name: table.stack(columns[name]) for name in given}
    given = stretched(controls, {name: values.flat[0] for name, values in rows.items()})
    return {name: _over_time(table, times, rows[name], name, given[name]) for name in rows}


def _row_shape(control: Control) -> tuple[int, ...]:
    return control.shape if control.times is None else control.shape[1:]


def _columns(table: Table, found: Mapping[str, int], whole: str, entries: list[str]) -> list[int]:
    """The column of each of a control's entries, or one for all; none if it is left out."""
    if whole in found:
        return [found[whole]]
    missing = [entry for entry in entries if entry not in found]
    if 0 < len(missing) < len(entries):
        raise table.error(
            f"there is no column {missing[0]!r}. Give all {len(entries)} columns of {whole!r}, "
            f"or one column {whole!r} for all its values."
        )
    return [found[entry] for entry in entries if entry in found]


def _check_other_columns(
    table: Table,
    time: int | None,
    columns: Mapping[str, list[int]],
    entries: Mapping[str, list[str]],
) -> None:
    """Refuse a column of numbers that may have been meant for a control, and warn of any other."""
    used = {time, *find_parts(table), *(index for indices in columns.values() for index in indices)}
    unused = [i for i in table.numeric if i not in used and not table.counts_rows(i)]
    spans = (n[0] if len(n) == 1 else f"{n[0]} to {n[-1]}" for n in entries.values())
    fix = f"The header row should name time, {', '.join(spans)}."
    for index in unused if table.names else []:
        is_entry = re.search(r"\[\d+\]", table.name(index))
        if is_entry or not (all(columns.values()) or table.timing(index)):
            line = table.layout.heading[0].line
            raise table.error(f"{table.label(index)} is no control, on line {line}. {fix}")
        warn(f"{table.source}: {table.label(index)} is no control, and is ignored.")
    if not any(columns.values()):
        raise table.error(f"no column names a control. {fix}")


def _over_time(
    table: Table, times: Floats | None, rows: Floats, name: str, control: Control
) -> Floats:
    """A control's values at its own times, from its rows in the table."""
    shape = _row_shape(control)
    rows = np.broadcast_to(rows, (len(rows), math.prod(shape))).reshape(len(rows), *shape)
    if control.times is None or times is None:
        if len(changes := np.flatnonzero((rows != rows[0]).reshape(len(rows), -1).any(axis=1))):
            raise table.error(
                f"{name!r} is constant in time, but line {table.lines[changes[0]]} differs from "
                "the first row. Give it one value."
            )
        return np.broadcast_to(rows[0], control.shape).copy()
    gaps, (first, last) = np.diff(times), control.times[[0, -1]]
    if max((times[0] - first) / gaps[0], (last - times[-1]) / gaps[-1]) > 1.001:
        raise table.error(
            f"its times run from {times[0]:g} to {times[-1]:g}, but {name!r} needs "
            f"values from {first:g} to {last:g}. Give the times in the model's units, add rows, or "
            "change dt or steps."
        )
    beyond = max(times[0] - first, last - times[-1])
    if beyond > max(0.1 * (last - first), 1.001 * np.diff(control.times).max(initial=0)):
        warn(
            f"{table.source}: its times run from {times[0]:g} to {times[-1]:g}, so {name!r} is "
            f"held constant for the rest of the time from {first:g} to {last:g}."
        )
    return _resample(rows, times, control.times)


def _resample(values: Floats, times: Floats, wanted: Floats) -> Floats:
    """Interpolate linearly along the first axis, holding the values at either end."""
    return np.apply_along_axis(lambda column: np.interp(wanted, times, column), 0, values)
