"""Pictures that are drawn in the caller's own process, as for a notebook."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cache
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib as mpl
import pyvista as pv
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from fbcontrol.errors import InputError, RunError
from fbcontrol.files import programs
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.model.look import Look
from fbcontrol.output import vtk
from fbcontrol.output.drawing.panels import figure_of
from fbcontrol.output.drawing.scene import Scene
from fbcontrol.output.drawing.style import MUTED, PALETTE, STYLE, Picture, literal, new_figure
from fbcontrol.output.panels import Panel

_PROBE = "import pyvista as pv; pv.Plotter(off_screen=True, window_size=[8, 8]).screenshot()"


@mpl.rc_context(STYLE)
def charts(
    panels: Sequence[Panel],
    pieces: Sequence[vtk.Piece] = (),
    time: float = 0.0,
    look: Look | None = None,
) -> Picture:
    """Panels, after the domain at one time if its pieces are given."""
    figure, spare = figure_of(panels, spare=bool(pieces))
    for axes in spare:
        with closing(_scene(pieces, look or Look())) as scene:
            scene.show(axes, 0)
        axes.set_title(scene.title(time))
        scene.explain([axes])
    return figure


@mpl.rc_context(STYLE)
def solid(pieces: Sequence[vtk.Piece]) -> Picture:
    """A mesh in 3D."""
    figure = new_figure(6.4, 4.2)
    with closing(_scene(pieces, Look())) as scene:
        scene.show(figure.subplots(), 0)
    return figure


@mpl.rc_context(STYLE)
def regions(data: MeshData) -> Picture:
    """A mesh in 1D or 2D, with its named regions in colour."""
    figure = new_figure(6.4, 1.8 if data.cell_type == "interval" else 4.2)
    axes = figure.subplots()
    handles = (_on_line if data.cell_type == "interval" else _in_plane)(axes, data, cycle(PALETTE))
    if names := [*data.subdomains, *data.boundaries]:
        axes.legend(handles, map(literal, names), loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _on_line(axes: Axes, data: MeshData, colors: Iterator[str]) -> list[Artist]:
    x, handles = data.points[:, 0], list[Artist]()
    for cells in data.subdomains.values():
        (left, right), color = x[data.cells[cells, :2]].T, next(colors)
        handles.append(axes.hlines(0 * left, left, right, color, alpha=0.25, linewidth=14))
    axes.plot(x, 0 * x, "|", color=MUTED)
    for facets in data.boundaries.values():
        handles += axes.plot(x[facets[:, 0]], 0 * facets[:, 0], "o", color=next(colors))
    axes.set(xlabel="x", yticks=[])
    return handles


def _in_plane(axes: Axes, data: MeshData, colors: Iterator[str]) -> list[Artist]:
    around = [0, 1, 2] if data.cell_type == "triangle" else [0, 1, 3, 2]
    corners, handles = data.points[data.cells[:, around]], list[Artist]()
    for cells in data.subdomains.values():
        tint = to_rgba(next(colors), 0.25)
        axes.add_collection(PolyCollection([*corners[cells]], color=tint, linewidths=0))
        handles.append(Patch(color=tint))
    axes.add_collection(PolyCollection([*corners], facecolors="none", edgecolors=MUTED, lw=0.4))
    for facets in data.boundaries.values():
        lines = LineCollection([*data.points[facets]], color=next(colors), linewidths=2.5)
        handles.append(axes.add_collection(lines))
    axes.autoscale()
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    axes.ticklabel_format(scilimits=(-3, 5))
    return handles


def _scene(pieces: Sequence[vtk.Piece], look: Look) -> Scene:
    with TemporaryDirectory() as folder:
        for k, piece in enumerate(pieces):
            vtk.write_piece(Path(folder, f"{k}.vtu"), piece)
        vtk.write_index(
            index := Path(folder, "all.pvtu"), pieces[0], [f"{k}.vtu" for k in range(len(pieces))]
        )
        grid = pv.read(index)
    try:
        scene = Scene([grid], look)
    except ValueError as error:
        raise InputError(f"Cannot plot: {error}") from None
    if scene.dim > 1 and not _can_render():
        raise RunError(
            "The domain cannot be drawn without EGL or OSMesa. Install libegl1 and libosmesa6."
        )
    return scene


@cache
def _can_render() -> bool:
    """Without a driver, VTK crashes the process. So another one tries first."""
    command, environment = [sys.executable, "-P", "-c", _PROBE], programs.environment()
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    return done.returncode == 0
