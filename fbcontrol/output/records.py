"""Histories and observables as CSV tables."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fbcontrol.arrays import Floats, entry_names
from fbcontrol.errors import warn
from fbcontrol.files.archives import write_arrays
from fbcontrol.files.tables import write_table
from fbcontrol.output.folder import HISTORY_TABLE, OBSERVABLES, OBSERVABLES_TABLE

TIME = "time"


def distinct_names(own: str, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, str]:
    """The name that each array has in a table whose first column is `own`.

    It is the array's name, with underscores added if that or one of its columns is taken. The
    shorter name comes first, so the entries of an array `c` stay, and a `c[0]` gives way.
    """

    def claims(name: str, shape: tuple[int, ...]) -> set[str]:
        return {name, *entry_names(name, shape)}

    given = {claim for name, shape in shapes.items() for claim in claims(name, shape)}
    taken, names = {own}, {}
    for name in sorted(shapes, key=len):
        free = name
        while claims(free, shapes[name]) & (taken if free == name else taken | given):
            free += "_"
        taken |= claims(free, shapes[name])
        names[name] = free
    return names


def write_columns(
    path: Path, own: str, first: np.ndarray, arrays: Mapping[str, np.ndarray]
) -> dict[str, str]:
    """Write the column `own` with the values `first`, then one for each entry of the arrays' rows.

    Returns:
        The name under which each array was written.
    """
    names = distinct_names(own, {name: values.shape[1:] for name, values in arrays.items()})
    columns = {own: first}
    for name, values in arrays.items():
        if names[name] != name:
            warn(f"{path} has {name!r} under the name {names[name]!r}, since its own is taken.")
        entries = entry_names(names[name], values.shape[1:])
        columns.update(zip(entries, values.reshape(len(values), -1).T, strict=True))
    write_table(path, columns)
    return names


def write_history(folder: Path, history: Mapping[str, Floats]) -> None:
    """Write a row for each iterate."""
    write_columns(folder / HISTORY_TABLE, "iteration", np.arange(len(history["cost"])), history)


def write_observables(folder: Path, times: np.ndarray, observables: Mapping[str, Floats]) -> None:
    """Write a row for each time. Among the arrays, only the name of the times is taken."""
    names = write_columns(folder / OBSERVABLES_TABLE, TIME, times, observables)
    arrays = {names[name] if name == TIME else name: values for name, values in observables.items()}
    write_arrays(folder / OBSERVABLES, {TIME: times, **arrays})
