"""Controls in files: a table with a time column, or arrays by name."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.files.tables import Table, read_table
from fbcontrol.model.controls import Control
from fbcontrol.output.files import read_arrays, write_arrays
from fbcontrol.output.folder import CONTROL_POINTS, CONTROLS, CONTROLS_TABLE, load
from fbcontrol.output.records import column_names, write_columns


def write_controls(
    folder: Path, values: Mapping[str, Floats], controls: Mapping[str, Control]
) -> None:
    """Write the controls' values both ways. The table has a row for every control's times."""
    if not controls:
        return
    write_arrays(folder / CONTROLS, values)
    if points := {name: c.points for name, c in controls.items() if c.points is not None}:
        write_arrays(folder / CONTROL_POINTS, points)
    grids = [c.times for c in controls.values() if c.times is not None]
    times = np.unique(np.concatenate(grids or [np.zeros(1)]))
    arrays = {"time": times}
    for name, control in controls.items():
        if control.times is None:
            arrays[name] = np.broadcast_to(values[name], (len(times), *control.shape))
        else:
            arrays[name] = _resample(values[name], control.times, times)
    write_columns(folder / CONTROLS_TABLE, arrays)


def read_controls(path: Path, controls: Mapping[str, Control]) -> dict[str, Floats]:
    """Some or all of the controls, from a result folder, an .npz file or a table."""
    if not path.exists():
        raise InputError(f"initial must be a number or a file, and there is no file {path}.")
    if not path.is_dir() and path.suffix.lower() != ".npz":
        return _from_table(read_table(path), controls)
    values = load(path).controls if path.is_dir() else read_arrays(path)
    if not values or any(array.dtype.kind not in "fiu" for array in values.values()):
        raise InputError(f"{path} holds no controls: they are arrays of real numbers, by name.")
    return values


def _from_table(table: Table, controls: Mapping[str, Control]) -> dict[str, Floats]:
    columns = {name: _columns(table, name, control) for name, control in controls.items()}
    used = {table.find("time"), *(index for indices in columns.values() for index in indices)}
    unknown = [name for index, name in enumerate(table.names) if index not in used]
    if unknown or not any(columns.values()):
        fault = f"{unknown[0]!r} is no control" if unknown else "no column names a control"
        names = [column_names(name, _row_shape(c)) for name, c in controls.items()]
        known = ", ".join(n[0] if len(n) == 1 else f"{n[0]} to {n[-1]}" for n in names)
        raise InputError(f"{table.path}: {fault}. The header row should name time, {known}.")
    return {
        name: _over_time(table, table.values[:, columns[name]], name, control)
        for name, control in controls.items()
        if columns[name]
    }


def _row_shape(control: Control) -> tuple[int, ...]:
    return control.shape if control.times is None else control.shape[1:]


def _columns(table: Table, name: str, control: Control) -> list[int]:
    """The column of each of a control's entries; none if the table leaves the control out."""
    names = column_names(name, _row_shape(control))
    if (whole := table.find(name)) is not None:
        return [whole] * len(names)
    found = [table.find(entry) for entry in names]
    indices = [index for index in found if index is not None]
    if 0 < len(indices) < len(names):
        raise InputError(
            f"{table.path}: there is no column {names[found.index(None)]!r}. Give all "
            f"{len(names)} columns of {name!r}, or one column {name!r} for all its values."
        )
    return indices


def _over_time(table: Table, rows: Floats, name: str, control: Control) -> Floats:
    """A control's values at its own times, from its rows in the table."""
    if control.times is None:
        if np.ptp(rows, axis=0).any():
            raise InputError(f"{table.path}: {name!r} is constant in time, but its rows differ.")
        return rows[0].reshape(control.shape)
    if len(rows) == 1:
        return rows.repeat(len(control.times), axis=0).reshape(control.shape)
    times = table.column("time")
    gaps = np.diff(times)
    if (gaps <= 0).any():
        line = table.lines[np.argmax(gaps <= 0) + 1]
        raise InputError(f"{table.path}: times must increase, but that on line {line} does not.")
    first, last = control.times[[0, -1]]
    if max((times[0] - first) / gaps[0], (last - times[-1]) / gaps[-1]) > 1.001:
        raise InputError(
            f"{table.path}: its times run from {times[0]:g} to {times[-1]:g}, but {name!r} needs "
            f"values from {first:g} to {last:g}. Add rows, or change dt or steps."
        )
    return _resample(rows, times, control.times).reshape(control.shape)


def _resample(values: Floats, times: Floats, wanted: Floats) -> Floats:
    """Interpolate linearly along the first axis, holding the values at either end."""
    return np.apply_along_axis(lambda column: np.interp(wanted, times, column), 0, values)
