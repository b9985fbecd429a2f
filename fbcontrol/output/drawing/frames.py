"""The frames of a time series, read with PyVista, and cut down to what is drawn."""

from pathlib import Path

import numpy as np
import pyvista as pv
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats, Indices
from fbcontrol.output.array_names import SUBDOMAIN, displaced

VALUES, FLOW, REGION, UNSET = "values", "flow", "region", "unset"
"""The arrays of a frame that is ready to be drawn."""

_NO_FLOWS = ("w", "boundary velocity", "front normal")  # What ready-made physics move a mesh by.


def frame_times(path: Path, count: int | None = None) -> Floats:
    """Those of a series, or up to `count` evenly spaced ones."""
    known = np.array(pv.PVDReader(path).time_values)
    if count is None:
        return known
    return known[np.unique(_nearest(known, np.linspace(known[0], known[-1], count)))]


def read_frames(path: Path, times: ArrayLike) -> list[tuple[float, pv.UnstructuredGrid]]:
    """The frames nearest to `times`, with their own times."""
    reader = pv.PVDReader(path)
    known = np.array(reader.time_values)
    chosen = _nearest(known, times)
    return [(known[i], pv.read(path.parent / reader.datasets[i].path)) for i in chosen]


def _nearest(known: Floats, times: ArrayLike) -> Indices:
    return np.abs(np.subtract.outer(np.asarray(times), known)).argmin(axis=1)


def field_name(grid: pv.UnstructuredGrid, wanted: str | None) -> str | None:
    """The field called `wanted`, or the first part of it; by default the first of all fields."""
    names = [*grid.point_data.keys(), *grid.cell_data.keys()]
    if wanted is None:
        return next(iter(names), None)
    for name in (displaced(wanted), wanted, f"{wanted}[0]"):
        if name in names:
            return name
    raise ValueError(f"there is no field {wanted!r} to draw, only {', '.join(names)}.")


def flow_name(grid: pv.UnstructuredGrid, wanted: str | None) -> str | None:
    """The vector field for arrows, if any."""
    vectors = [name for name in grid.array_names if grid[name].shape[1:] == (3,)]
    if wanted is None:
        flows = (name for name in vectors if name not in _NO_FLOWS)
        return "u" if "u" in vectors else next(flows, None)
    if wanted and (name := field_name(grid, wanted)) not in vectors:
        raise ValueError(f"the field {wanted!r} is no vector, so it has no arrows.")
    return name if wanted else None


def cells_of(grid: pv.UnstructuredGrid) -> Indices:
    """The points of each cell."""
    return grid.cell_connectivity.reshape(grid.n_cells, -1)


def values_by_cell(grid: pv.UnstructuredGrid) -> Floats:
    """The field at the points of each cell."""
    cells, values = cells_of(grid), np.asarray(grid[VALUES])
    return (
        np.broadcast_to(values[:, None], cells.shape) if VALUES in grid.cell_data else values[cells]
    )


def prepared(
    grid: pv.UnstructuredGrid, color: str | None, flow: str | None, mirror: bool
) -> pv.UnstructuredGrid:
    """A frame with just the arrays above. Of a vector or a tensor, the values are its magnitude."""
    own = pv.UnstructuredGrid()
    own.copy_structure(grid)
    values = np.asarray(grid[color]) if color in grid.array_names else np.zeros(grid.n_points)
    data = own.cell_data if color in grid.cell_data else own.point_data
    data[VALUES] = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
    if flow in grid.array_names:
        (own.cell_data if flow in grid.cell_data else own.point_data)[FLOW] = grid[flow]
    numbers = grid.cell_data.get(SUBDOMAIN, np.zeros(grid.n_cells))
    is_numbered = numbers.ndim == 1 and (numbers % 1 == 0).all()  # A field may have that name.
    own.cell_data[REGION] = numbers.astype(int) if is_numbered else np.zeros(grid.n_cells, int)
    if not mirror:
        return own
    image = own.copy()
    image.points[:, 0] *= -1
    if FLOW in image.array_names:
        image[FLOW][:, 0] *= -1
    return pv.merge([own, image], merge_points=False)
