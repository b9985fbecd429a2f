"""Frames of a time series, read and rendered with PyVista."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyvista as pv
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from fbcontrol.arrays import Floats
from fbcontrol.output.array_names import SUBDOMAIN, displaced
from fbcontrol.output.drawing.style import INK, PALETTE, TARGET, color_scale, literal

_PIXELS = 900
_MAX_CELLS_WITH_EDGES = 12_000


def frame_times(path: Path) -> Floats:
    """Those of a series."""
    return np.array(pv.PVDReader(path).time_values)


def read_frames(
    path: Path, times: Sequence[float] | Floats | None, count: int
) -> list[tuple[float, pv.UnstructuredGrid]]:
    """The frames nearest to `times`, or else up to `count` evenly spaced ones, with their times."""
    reader = pv.PVDReader(path)
    known = np.array(reader.time_values)
    wanted = np.linspace(known[0], known[-1], count) if times is None else times
    chosen = np.abs(np.subtract.outer(wanted, known)).argmin(axis=1)
    chosen = np.unique(chosen) if times is None else chosen
    return [(known[i], pv.read(path.parent / reader.datasets[i].path)) for i in chosen]


class Scene:
    """One view and one colour scale for several frames.

    Attributes:
        dim: Of the cells.
        color: The name of the field that is shown; None if there is no field.
        scale: From its values to colours.
        aspect: The view's height over its width.
    """

    def __init__(
        self, grids: Sequence[pv.UnstructuredGrid], color: str | None, target: ArrayLike | None
    ) -> None:
        self.dim = grids[0].get_cell(0).dimension
        self.color = _field_name(grids[-1], color)
        values = np.concatenate([self._values(grid) for grid in grids])
        self.scale = color_scale(np.nanmin(values), np.nanmax(values))
        self._target = None if target is None else np.array(target, float)
        clouds = [grid.points[:, : self.dim] for grid in grids]
        if self._target is not None:
            clouds.append(self._target.reshape(-1, self.dim))
        points = np.concatenate(clouds)
        margin = 0.04 * np.ptp(points, axis=0).max()
        self._low, self._high = points.min(axis=0) - margin, points.max(axis=0) + margin
        self._radius = np.linalg.norm(points - (self._low + self._high) / 2, axis=1).max() + margin
        size = self._high - self._low
        self.aspect = size[1] / size[0] if self.dim == 2 else {1: 0.7, 3: 1.0}[self.dim]
        self._plotter: pv.Plotter | None = None

    def show(self, axes: Axes, grid: pv.UnstructuredGrid) -> None:
        """Draw a frame on Matplotlib's axes."""
        if self.dim == 1:
            self._show_graph(axes, grid)
        elif self.dim == 2:
            extent = (self._low[0], self._high[0], self._low[1], self._high[1])
            axes.imshow(self._render(grid), extent=extent)
            axes.locator_params(nbins=5)
            axes.ticklabel_format(scilimits=(-3, 4))
            if (target := self._target) is not None:
                closed = np.vstack([target, target[:1]]) if len(target) > 2 else target
                axes.plot(*closed.T, "--", color=TARGET, linewidth=1.4)
        else:
            axes.imshow(self._render(grid))
            axes.set(xticks=[], yticks=[], frame_on=False)

    def mark(self, axes: Axes, place: Sequence[float]) -> None:
        """Draw a ring around a place, or in 1D a line through it."""
        if self.dim == 1:
            axes.axvline(place[0], linestyle=":", color=TARGET)
        else:
            axes.plot(
                *place,
                "o",
                color=TARGET,
                markersize=16,
                fillstyle="none",
                scalex=False,
                scaley=False,
            )

    def _values(self, grid: pv.DataSet) -> Floats:
        """The field at points or in cells; of a vector or a tensor, its magnitude."""
        if self.color not in grid.array_names:
            return np.zeros(grid.n_points)
        values = np.asarray(grid[self.color])
        return values if values.ndim == 1 else np.linalg.norm(values, axis=1)

    def _show_graph(self, axes: Axes, grid: pv.UnstructuredGrid) -> None:
        """The field over a one-dimensional domain."""
        cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
        x, values = grid.points[cells, 0], self._values(grid)
        y = values.repeat(cells.shape[1]) if self.color in grid.cell_data else values[cells].ravel()
        order = np.lexsort((x.ravel(), x.mean(axis=1).repeat(cells.shape[1])))
        starts, ends = np.sort(x.min(axis=1)), np.sort(x.max(axis=1))
        gaps = np.flatnonzero(starts[1:] - ends[:-1] > 1e-9 * np.ptp(x)) + 1
        for piece in np.split(order, gaps * cells.shape[1]):
            own = x.ravel()[piece]
            axes.axvspan(own[0], own[-1], color=PALETTE[0], alpha=0.1, linewidth=0)
            axes.plot(own, y[piece], color=PALETTE[0])
        for position in () if self._target is None else self._target.ravel():
            axes.axvline(position, linestyle="--", color=TARGET)
        low, high = self.scale.get_clim()
        axes.set_xlim(self._low[0], self._high[0])
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        axes.set(xlabel="x", ylabel=literal(self.color or ""))

    def _render(self, grid: pv.UnstructuredGrid) -> NDArray[np.uint8]:
        plotter = self._plotter = self._plotter or self._new_plotter()
        plotter.clear_actors()
        skin = grid.extract_surface(nonlinear_subdivision=2, algorithm="dataset_surface")
        plotter.add_mesh(
            skin,
            scalars=self._values(skin),
            preference="cell" if self.color in skin.cell_data else "point",
            cmap=self.scale.cmap,
            clim=self.scale.get_clim(),
            lighting=self.dim == 3,
            ambient=0.35,
            diffuse=0.7,
            show_scalar_bar=False,
            reset_camera=False,
            render=False,
        )
        for lines, style in self._lines(skin):
            if lines.n_points:
                plotter.add_mesh(lines, lighting=False, reset_camera=False, render=False, **style)
        plotter.reset_camera_clipping_range()
        plotter.render()
        return plotter.screenshot(return_img=True)

    def _lines(self, skin: pv.PolyData) -> Iterator[tuple[pv.DataSet, dict[str, object]]]:
        """Cell edges, the rim of each subdomain in 2D and the target in 3D, with their styles."""
        skin = skin.triangulate().clean(tolerance=1e-7, absolute=False)
        cells = skin.cell_data["vtkOriginalCellIds"]
        if len(np.unique(cells)) <= _MAX_CELLS_WITH_EDGES:
            yield _borders(skin, cells), {"color": INK, "opacity": 0.22, "line_width": 1.5}
        if self.dim == 2:
            yield _borders(skin, _subdomains(skin)), {"color": INK, "line_width": 4}
        elif self._target is not None:
            net = pv.StructuredGrid(*np.moveaxis(self._target, -1, 0))
            yield net, {"color": TARGET, "style": "wireframe", "line_width": 2, "opacity": 0.6}

    def _new_plotter(self) -> pv.Plotter:
        shape = np.array([1, self.aspect]) / max(1, self.aspect)
        pixels = np.maximum(_PIXELS * shape, 16).round().astype(int).tolist()
        plotter = pv.Plotter(off_screen=True, window_size=pixels)
        plotter.set_background("white")
        # Keeps lines in front of the faces that they lie on.
        pv.DataSetMapper.SetResolveCoincidentTopologyToPolygonOffset()
        plotter.enable_parallel_projection()
        size = self._high - self._low
        centre = np.pad((self._low + self._high) / 2, (0, 3 - self.dim))
        eye, up = ((0, 0, 1), (0, 1, 0)) if self.dim == 2 else ((1, -1.6, 0.9), (0, 0, 1))
        plotter.camera_position = [centre + 2 * size.max() * np.array(eye), centre, up]
        plotter.camera.parallel_scale = size[1] / 2 if self.dim == 2 else self._radius
        return plotter


def _field_name(grid: pv.UnstructuredGrid, wanted: str | None) -> str | None:
    """The field called `wanted`, or the first part of it; by default the first of all fields."""
    names = [*grid.point_data.keys(), *grid.cell_data.keys()]
    if wanted is None:
        return next(iter(names), None)
    for name in (displaced(wanted), wanted, f"{wanted}[0]"):
        if name in names:
            return name
    raise ValueError(f"there is no field {wanted!r} to colour by, only {', '.join(names)}.")


def _subdomains(skin: pv.PolyData) -> Floats:
    """The number of each cell's subdomain. Without subdomains, a field may have their name."""
    single = np.zeros(skin.n_cells)
    numbers = skin.cell_data.get(SUBDOMAIN, single)
    return numbers if numbers.ndim == 1 and (numbers % 1 == 0).all() else single


def _borders(skin: pv.PolyData, labels: Floats) -> pv.PolyData:
    """The edges around each set of triangles that share a label."""
    edges = np.sort(skin.regular_faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    keys = edges[:, 0].astype(np.int64) * skin.n_points + edges[:, 1]
    keys += np.repeat(labels, 3).astype(np.int64) * skin.n_points**2
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    lines = pv.CellArray.from_regular_cells(edges[first[counts == 1]])
    return pv.PolyData(skin.points, lines=lines)
