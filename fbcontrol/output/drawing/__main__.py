"""Draw the folder named on the command line, and print a line for each picture that fails."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib as mpl

from fbcontrol.files.paths import atomic
from fbcontrol.output.drawing import charts, panels
from fbcontrol.output.drawing.style import STYLE
from fbcontrol.output.folder import SERIES, collection, is_plain_name, load
from fbcontrol.output.run_charts import history_panels
from fbcontrol.output.sheet import Sheet

type Painter = Callable[..., None]


def _fields(kind: str, path: Path, **options: Any) -> None:
    # Imported late, so that the charts are drawn even where VTK cannot be loaded.
    from fbcontrol.output.drawing import fields

    getattr(fields, kind)(path, **options)


def _painters(folder: Path) -> dict[str, Painter]:
    """What draws each file. Charts come first: they need no GL driver."""
    saved = load(folder)
    sheet = Sheet.read(folder, saved)
    scene: dict[str, Any] = {"folder": folder, "look": sheet.look}
    wanted = sheet.charts | {"history": history_panels(saved.history) if saved.history else []}
    plots: dict[str, Painter] = {
        name: partial(panels.chart, panels=own) for name, own in wanted.items() if own
    }
    scenes: dict[str, Painter] = {}
    if saved.fits:
        plots["fits"] = partial(charts.fits, saved=saved, look=sheet.look)
    if has_frames := collection(folder, SERIES).exists():
        scenes["snapshots"] = partial(_fields, "snapshots", rows=sheet.rows, **scene)
        if events := saved.summary.get("events"):
            scenes["events"] = partial(_fields, "events", events=events, **scene)
    for name, figure in sheet.figures.items():
        if (kind := figure.pop("kind")) == "snapshots":
            look = replace(sheet.look, color=figure.pop("color", None) or sheet.look.color)
            scenes[name] = partial(_fields, kind, folder=folder, look=look, **figure)
        else:
            scenes.pop(name, None)
            plots[name] = partial(charts.curves if kind == "curves" else charts.heatmap, **figure)
    painters = {f"{name}.png": own for name, own in (plots | scenes).items() if is_plain_name(name)}
    if has_frames:
        painters["animation.gif"] = partial(_fields, "animation", **scene)
    return painters


def main(folder: Path) -> None:
    """Draw each picture that can be drawn."""
    for name, paint in _painters(folder).items():
        try:
            with mpl.rc_context(STYLE), atomic(folder / name) as scratch:
                paint(scratch)
        except Exception as error:
            print(f"could not draw {name}:", *str(error).split(), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
