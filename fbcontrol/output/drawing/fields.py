"""Snapshots and animations of the moving domain."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from fbcontrol.output.drawing.scene import Scene, frame_times, read_frames
from fbcontrol.output.drawing.style import literal, new_figure
from fbcontrol.output.folder import SERIES, collection

_SNAPSHOTS = 4
_EVENTS = 6
_ANIMATION_FRAMES = 31
_FRAME_MILLISECONDS = 110


def snapshots(
    path: Path,
    folder: Path,
    rows: Mapping[str, str],
    color: str | None,
    target: ArrayLike | None,
    times: Sequence[float] | None = None,
) -> None:
    """A row of frames for each run; `rows` holds the label of each."""
    runs = [read_frames(collection(folder, run), times, _SNAPSHOTS) for run in rows]
    scene = Scene([grid for frames in runs for _, grid in frames], color, target)
    columns = max(map(len, runs))
    width, height = _panel(scene, 2.8)
    figure = new_figure(columns * width + 1.4, len(runs) * (height + 0.3) + 0.5)
    table = figure.subplots(len(runs), columns, squeeze=False, sharex=True, sharey=True)
    for row, frames, label in zip(table, runs, rows.values(), strict=True):
        for axes, (time, grid) in zip(row, frames, strict=False):
            scene.show(axes, grid)
            axes.set_title(f"t = {time:.4g}")
            axes.label_outer()
        if label:
            row[0].set_ylabel(literal(label), fontsize="large")
    _add_colorbar(figure, scene)
    figure.savefig(path, bbox_inches="tight")


def events(
    path: Path,
    folder: Path,
    events: Sequence[Mapping[str, Any]],
    color: str | None,
    target: ArrayLike | None,
) -> None:
    """For each of the first changes of topology, the frames just before and after it."""
    file, times = collection(folder, SERIES), sorted({event["time"] for event in events})[:_EVENTS]
    known = frame_times(file)
    later = known[np.minimum(np.searchsorted(known, np.nextafter(times, np.inf)), len(known) - 1)]
    rows = [read_frames(file, own, 0) for own in (times, later)]
    scene = Scene([grid for frames in rows for _, grid in frames], color, target)
    width, height = _panel(scene, 2.8)
    figure = new_figure(len(times) * width + 1.4, 2 * (height + 0.3) + 0.5)
    table = figure.subplots(2, len(times), squeeze=False, sharex=True, sharey=True)
    for row, frames, label in zip(table, rows, ("before", "after"), strict=True):
        for axes, time, (_, grid) in zip(row, times, frames, strict=True):
            scene.show(axes, grid)
            own = [event for event in events if event["time"] == time]
            for event in own:
                scene.mark(axes, event["place"])
            kinds = ", ".join(dict.fromkeys(event["kind"] for event in own))
            axes.set_title(f"{kinds} at t = {time:.4g}" * (label == "before"))
            axes.label_outer()
        row[0].set_ylabel(label, fontsize="large")
    _add_colorbar(figure, scene)
    figure.savefig(path, bbox_inches="tight")


def animation(path: Path, folder: Path, color: str | None, target: ArrayLike | None) -> None:
    """A GIF of the main run, which rests on its last frame."""
    frames = read_frames(collection(folder, SERIES), None, _ANIMATION_FRAMES)
    scene = Scene([grid for _, grid in frames], color, target)
    width, height = _panel(scene, 4.2)
    figure = new_figure(width + 1.4, height + 0.7, dpi=100)
    axes = figure.subplots()
    _add_colorbar(figure, scene)
    images = []
    for time, grid in frames:
        for artist in (*axes.images, *axes.lines, *axes.patches):
            artist.remove()
        axes.set_prop_cycle(None)
        scene.show(axes, grid)
        axes.set_title(f"t = {time:.4g}")
        pixels, size = figure.canvas.print_to_buffer()  # type: ignore[attr-defined]
        figure.set_layout_engine("none")  # The first frame's layout holds for all.
        image = Image.frombytes("RGBA", size, pixels).convert("RGB")
        images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))
    durations = [_FRAME_MILLISECONDS] * (len(images) - 1) + [12 * _FRAME_MILLISECONDS]
    images[0].save(path, save_all=True, append_images=images[1:], duration=durations, loop=0)


def _panel(scene: Scene, inches: float) -> tuple[float, float]:
    """The width and height of a panel of about `inches` square."""
    stretch = np.sqrt(np.clip(scene.aspect, 0.25, 4))
    return inches / stretch, inches * stretch


def _add_colorbar(figure: Figure, scene: Scene) -> None:
    if scene.dim > 1 and scene.color is not None:
        bar = figure.colorbar(scene.scale, ax=figure.axes, label=literal(scene.color), pad=0.02)
        bar.outline.set_visible(False)
