"""Frames in one view and on one colour scale. PyVista renders them onto Matplotlib's axes."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib.axes import Axes
from numpy.typing import NDArray

from fbcontrol.arrays import Floats
from fbcontrol.model.look import Look, with_unit
from fbcontrol.output.drawing import colors, frames
from fbcontrol.output.drawing.arrows import Arrows
from fbcontrol.output.drawing.frames import REGION, UNSET, VALUES
from fbcontrol.output.drawing.style import BLANK, INK, PALETTE, TARGET, literal

_PIXELS = 900
_MAX_CELLS_WITH_EDGES = 12_000
_ARROWS: dict[str, Any] = {
    **{"angles": "xy", "units": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"},
    **{"color": INK, "edgecolor": "white", "linewidth": 0.15},
}


class Scene:
    """What several frames share.

    Attributes:
        dim: Of the cells.
        color: The name of the field that is shown; None if there is no field.
        scale: From its values to colours.
        aspect: The view's height over its width.
    """

    def __init__(self, grids: Sequence[pv.UnstructuredGrid], look: Look) -> None:
        self.dim, self._look = grids[0].get_cell(0).dimension, look
        self.color = frames.field_name(grids[-1], look.color)
        self._flow = frames.flow_name(grids[-1], look.flow) if self.dim > 1 else None
        self._is_mirrored = bool(look.mirror) and self.dim == 2
        self._grids = [frames.prepared(g, self.color, self._flow, self._is_mirrored) for g in grids]
        self._choose_colors()
        self._arrows = Arrows(self._grids, self.dim) if self._flow else None
        self._targets = [] if look.target is None else [np.array(look.target, float)]
        if self._is_mirrored:
            self._targets += [target * (-1, 1) for target in self._targets]
        clouds = [grid.points[:, : self.dim] for grid in self._grids]
        points = np.concatenate(clouds + [own.reshape(-1, self.dim) for own in self._targets])
        margin = 0.04 * np.ptp(points, axis=0).max()
        self._low, self._high = points.min(axis=0) - margin, points.max(axis=0) + margin
        self._radius = np.linalg.norm(points - (self._low + self._high) / 2, axis=1).max() + margin
        size = self._high - self._low
        self.aspect = size[1] / size[0] if self.dim == 2 else {1: 0.7, 3: 1.0}[self.dim]
        self._plotter: pv.Plotter | None = None

    def _choose_colors(self) -> None:
        rows, values = [frames.values_by_cell(grid) for grid in self._grids], []
        for grid, own, unset in zip(self._grids, rows, colors.unset_cells(rows), strict=True):
            grid.cell_data[UNSET] = unset
            values.append(own[~unset].ravel())
        every, centre = np.concatenate(values), None
        for k in (-1, len(rows) // 2, 0):  # A phase may be gone by the end.
            grid, is_set = self._grids[k], ~self._grids[k][UNSET]
            if centre is None and len(np.unique(grid[REGION][is_set])) > 1:
                corners = grid.points[frames.cells_of(grid)[is_set]]
                centre = colors.phase_change(corners, rows[k][is_set], grid[REGION][is_set])
        self._peaks = np.array([every.min(), every.max()])
        self.scale = colors.field_scale(every, centre)

    def show(self, axes: Axes, frame: int) -> None:
        """Draw one of the frames."""
        grid, names = self._grids[frame], "rz" if self._look.mirror else "xy"
        x, y = (literal(with_unit(name, self._look.length)) for name in names)
        if self.dim == 3:
            axes.imshow(self._render(grid))
            axes.set(xticks=[], yticks=[], frame_on=False)
            return
        axes.locator_params(nbins=int(np.clip(5 / self.aspect, 1, 5)), axis="x")
        axes.locator_params(nbins=5, axis="y")
        axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
        if self.dim == 1:
            self._show_graph(axes, grid)
            axes.set(xlabel=x, ylabel=literal(self._look.label(self.color or "")))
            return
        extent = (self._low[0], self._high[0], self._low[1], self._high[1])
        axes.imshow(self._render(grid), extent=extent)
        if self._arrows and len((arrows := self._arrows.of(grid))[0]):
            places, vectors = (own[:, :2].T for own in arrows)
            axes.quiver(*places, *vectors, width=0.1 * self._arrows.spacing, **_ARROWS)
        for target in self._targets:
            closed = np.vstack([target, target[:1]]) if len(target) > 2 else target
            axes.plot(*closed.T, "--", color=TARGET, linewidth=1.4)
        axes.set(xlim=extent[:2], ylim=extent[2:], xlabel=x, ylabel=y)

    def title(self, time: float, digits: int = 4) -> str:
        """That of a frame."""
        rounded = float(f"{time:.{digits}g}")
        return literal(f"t = {rounded:.{max(digits, 7)}g} {self._look.time}".strip())

    def explain(self, axes: Sequence[Axes]) -> None:
        """Put the colour bar beside some axes, with the scale of the arrows."""
        if self.dim == 1 or self.color is None:
            return
        label = self._look.label(self.color)
        if self._flow and self._arrows and self._arrows.speed:
            unit = self._look.units.get(self._flow, "")
            label += f"\nlongest arrows: {self._flow} ≥ {self._arrows.speed:.2g} {unit}"
        colors.add_bar(self.scale, axes, label, self._peaks)

    def mark(self, axes: Axes, place: Sequence[float]) -> None:
        """Draw a ring around a place, or in 1D a line through it."""
        if self.dim == 1:
            axes.axvline(place[0], linestyle=":", color=TARGET)
        else:
            axes.plot(*place, "o", color=TARGET, markersize=16, fillstyle="none")

    def close(self) -> None:
        """Free the renderer."""
        if self._plotter:
            self._plotter.close()

    def _show_graph(self, axes: Axes, grid: pv.UnstructuredGrid) -> None:
        """The field over a one-dimensional domain, on a shade for each piece of a subdomain."""
        x = grid.points[frames.cells_of(grid), 0]
        y = np.where(grid[UNSET][:, None], np.nan, frames.values_by_cell(grid))
        order = np.argsort(x.mean(axis=1))
        x, y, regions = x[order], y[order], grid[REGION][order]
        gaps = x.min(axis=1)[1:] - x.max(axis=1)[:-1] > 1e-9 * np.ptp(x)
        for a, b in pairwise([0, *np.flatnonzero(gaps | (np.diff(regions) != 0)) + 1, len(x)]):
            centre = getattr(self.scale.norm, "vcenter", None)  # The warmer phase is orange.
            kind = regions[a] if centre is None else int(np.nanmean(y[a:b]) > centre)
            shade = PALETTE[kind % len(PALETTE)]
            axes.axvspan(x[a:b].min(), x[a:b].max(), color=shade, alpha=0.12, linewidth=0)
            along = np.argsort(x[a:b], axis=1)
            graph = (np.take_along_axis(own[a:b], along, 1).ravel() for own in (x, y))
            axes.plot(*graph, color=shade, linewidth=2)
        for position in np.ravel(self._targets):
            axes.axvline(position, linestyle="--", color=TARGET)
        low, high = self._peaks if np.ptp(self._peaks) else self.scale.get_clim()
        axes.set_xlim(self._low[0], self._high[0])
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))

    def _render(self, grid: pv.UnstructuredGrid) -> NDArray[np.uint8]:
        with pv.vtk_verbosity("error"):  # It warns that there is no screen, which none needs.
            return self._rendered(grid)

    def _rendered(self, grid: pv.UnstructuredGrid) -> NDArray[np.uint8]:
        plotter = self._plotter = self._plotter or self._new_plotter()
        plotter.clear_actors()
        skin = grid.extract_surface(nonlinear_subdivision=2, algorithm="dataset_surface")
        for part, style in (*self._faces(skin), *self._lines(skin), *self._glyphs(grid)):
            if part.n_points:
                plotter.add_mesh(
                    part, reset_camera=False, render=False, **{"lighting": False} | style
                )
        plotter.reset_camera_clipping_range()
        plotter.render()
        return plotter.screenshot(return_img=True)

    def _faces(self, skin: pv.PolyData) -> Iterator[tuple[pv.DataSet, dict[str, Any]]]:
        """In 3D, they let arrows show through."""
        style: dict[str, Any] = {"lighting": self.dim == 3, "ambient": 0.35, "diffuse": 0.7}
        style["opacity"] = 0.45 if self.dim == 3 and self._arrows else 1.0
        unset = np.asarray(skin[UNSET], bool) | (self.color is None)
        if unset.any():
            yield skin.extract_cells(unset), style | {"color": BLANK}
            skin = skin.extract_cells(~unset)
        if skin.n_cells:
            shares = np.clip(np.asarray(self.scale.norm(np.asarray(skin[VALUES]))), 0, 1)
            kind = "cell" if VALUES in skin.cell_data else "point"
            style |= {"cmap": self.scale.cmap, "clim": (0, 1), "show_scalar_bar": False}
            yield skin, style | {"scalars": shares, "preference": kind}

    def _lines(self, skin: pv.PolyData) -> Iterator[tuple[pv.DataSet, dict[str, Any]]]:
        """Cell edges, the rim of each subdomain in 2D and the target in 3D, with their styles."""
        skin = skin.triangulate().clean(tolerance=1e-7, absolute=False)
        cells = skin.cell_data["vtkOriginalCellIds"]
        if len(np.unique(cells)) <= _MAX_CELLS_WITH_EDGES:
            opacity = 0.1 if self._arrows else 0.22
            yield _borders(skin, cells), {"color": INK, "opacity": opacity, "line_width": 1.5}
        if self.dim == 2:
            yield _borders(skin, skin.cell_data[REGION]), {"color": INK, "line_width": 4}
            return
        for target in self._targets:
            net = pv.StructuredGrid(*np.moveaxis(target, -1, 0))
            yield net, {"color": TARGET, "style": "wireframe", "line_width": 2, "opacity": 0.6}

    def _glyphs(self, grid: pv.UnstructuredGrid) -> Iterator[tuple[pv.DataSet, dict[str, Any]]]:
        if self.dim == 3 and self._arrows and len((arrows := self._arrows.of(grid))[0]):
            tails = pv.PolyData(arrows[0] - arrows[1] / 2)
            tails["arrows"] = arrows[1]
            yield tails.glyph(orient="arrows", scale="arrows"), {"color": INK}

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


def _borders(skin: pv.PolyData, labels: Floats) -> pv.PolyData:
    """The edges around each set of triangles that share a label."""
    edges = np.sort(skin.regular_faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    keys = edges[:, 0].astype(np.int64) * skin.n_points + edges[:, 1]
    keys += np.repeat(labels, 3).astype(np.int64) * skin.n_points**2
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    lines = pv.CellArray.from_regular_cells(edges[first[counts == 1]])
    return pv.PolyData(skin.points, lines=lines)
