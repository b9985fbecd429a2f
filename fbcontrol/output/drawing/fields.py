"""Snapshots and animations of the moving domain."""

import json
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib.axes import Axes
from PIL import Image

from fbcontrol.model.look import Look
from fbcontrol.output.drawing.frames import frame_times, read_frames
from fbcontrol.output.drawing.scene import Scene
from fbcontrol.output.drawing.style import Picture, literal, new_figure
from fbcontrol.output.folder import SERIES, collection

_SNAPSHOTS = 4
_EVENTS = 6
_ANIMATION_FRAMES = 31
_FRAME_MILLISECONDS = 110

type Frames = list[tuple[float, pv.UnstructuredGrid]]


def snapshots(
    path: Path,
    folder: Path,
    rows: Mapping[str, str],
    look: Look,
    times: Sequence[float] | None = None,
) -> None:
    """A row of frames for each run; `rows` holds the label of each."""
    runs = []
    for run in rows:  # Runs that are compared with the main one are shown at its times.
        clock = collection(folder, SERIES if [*rows][-1] == SERIES else run)
        own = frame_times(clock, _SNAPSHOTS) if times is None else times
        runs.append(read_frames(collection(folder, run), own))
    _save_cropped(_table(runs, [*rows.values()], look)[0], path)


def events(path: Path, folder: Path, events: Sequence[Mapping[str, Any]], look: Look) -> None:
    """For each of the first changes of topology, the frames just before and after it."""
    file, times = collection(folder, SERIES), sorted({event["time"] for event in events})[:_EVENTS]
    known = frame_times(file)
    later = known[np.minimum(np.searchsorted(known, np.nextafter(times, np.inf)), len(known) - 1)]
    runs = [read_frames(file, own) for own in (times, later)]
    figure, table, scene = _table(runs, ["before", "after"], look)
    for (before, after), time in zip(table.T, times, strict=True):
        own = [event for event in events if event["time"] == time]
        for event in own:
            scene.mark(before, event["place"])
            scene.mark(after, event["place"])
        kinds = ", ".join(dict.fromkeys(event["kind"] for event in own))
        before.set_title(f"{kinds}\n{scene.title(time)}")
        after.set_title("")
    _save_cropped(figure, path)


def _save_cropped(figure: Picture, path: Path) -> None:
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # Another pass would move labels out of the crop.
    figure.savefig(path, bbox_inches="tight")


def _table(runs: list[Frames], labels: list[str], look: Look) -> tuple[Picture, np.ndarray, Scene]:
    scene = Scene([grid for frames in runs for _, grid in frames], look)
    columns, numbers = max(map(len, runs)), count()
    width, height = _panel(scene, 2.8)
    figure = new_figure(columns * width + 1.8, len(runs) * (height + 0.3) + 0.6)
    table = figure.subplots(len(runs), columns, squeeze=False, sharex=True, sharey=True)
    for row, frames, label in zip(table, runs, labels, strict=True):
        for axes, (time, _) in zip(row, frames, strict=False):
            scene.show(axes, next(numbers))
            axes.set_title(scene.title(time))
            axes.label_outer()
        if label:
            _name_row(row[0], label)
    scene.explain(figure.axes)
    return figure, table, scene


def _name_row(axes: Axes, label: str) -> None:
    place: dict[str, Any] = {"xycoords": axes.yaxis.label, "textcoords": "offset points"}
    font: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "center", "fontsize": "large"}
    axes.annotate(literal(label), (0, 0.5), (-6, 0), weight="bold", **place, **font)


def animation(path: Path, folder: Path, look: Look) -> None:
    """A GIF of the main run, which rests on its last frame. Its comment lists the times."""
    file = collection(folder, SERIES)
    times, grids = zip(*read_frames(file, frame_times(file, _ANIMATION_FRAMES)), strict=True)
    scene = Scene(grids, look)
    width, height = _panel(scene, 4.2)
    figure = new_figure(width + 1.9, height + 0.9, dpi=100)
    axes = figure.subplots()
    scene.explain([axes])
    # A GIF joins frames that look the same, so their titles must differ.
    digits = next(n for n in range(4, 18) if len({scene.title(t, n) for t in times}) == len(times))
    images = []
    for frame, time in enumerate(times):
        for artist in (*axes.images, *axes.lines, *axes.patches, *axes.collections):
            artist.remove()
        scene.show(axes, frame)
        axes.set_title(scene.title(time, digits))
        pixels, size = figure.canvas.print_to_buffer()  # type: ignore[attr-defined]
        figure.set_layout_engine("none")  # The first frame's layout holds for all.
        image = Image.frombytes("RGBA", size, pixels).convert("RGB")
        images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))
    durations = [_FRAME_MILLISECONDS] * (len(images) - 1) + [12 * _FRAME_MILLISECONDS]
    options: dict[str, Any] = {"duration": durations, "loop": 0, "comment": json.dumps(times)}
    images[0].save(path, save_all=True, append_images=images[1:], **options)


def _panel(scene: Scene, inches: float) -> tuple[float, float]:
    """The width and height of a panel of about `inches` square."""
    stretch = np.sqrt(np.clip(scene.aspect, 0.25, 4))
    return inches / stretch, inches * stretch
