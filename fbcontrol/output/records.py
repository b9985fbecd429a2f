"""Histories and observables as CSV tables."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.files.tables import write_table
from fbcontrol.output.files import write_arrays
from fbcontrol.output.folder import HISTORY_TABLE, OBSERVABLES, OBSERVABLES_TABLE


def column_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array, such as `c[0][1]`. A scalar keeps its own."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]


def write_columns(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write arrays that share their first axis, with a column for each entry of a row."""
    columns: dict[str, Floats] = {}
    for name, values in arrays.items():
        names = column_names(name, values.shape[1:])
        columns.update(zip(names, values.reshape(len(values), -1).T, strict=True))
    write_table(path, columns)


def write_history(folder: Path, history: Mapping[str, Floats]) -> None:
    """Write a row for each iterate."""
    iterations = np.arange(len(history["cost"]))
    write_columns(folder / HISTORY_TABLE, {"iteration": iterations, **history})


def write_observables(folder: Path, times: np.ndarray, observables: Mapping[str, Floats]) -> None:
    """Write a row for each time."""
    arrays = {"time": times, **observables}
    write_arrays(folder / OBSERVABLES, arrays)
    write_columns(folder / OBSERVABLES_TABLE, arrays)
