"""Draw the folder named on the command line, and print a line for each picture that fails."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from fbcontrol.files.paths import atomic
from fbcontrol.output.drawing import charts
from fbcontrol.output.files import read_json
from fbcontrol.output.folder import FIGURES, SERIES, collection, is_plain_name, load

type Painter = Callable[..., None]


def _fields(kind: str, path: Path, **options: Any) -> None:
    # Imported late, so that the charts are drawn even where VTK cannot be loaded.
    from fbcontrol.output.drawing import fields

    getattr(fields, kind)(path, **options)


def _painters(folder: Path) -> dict[str, Painter]:
    """What draws each file. Charts come first: they need no GL driver."""
    plan = read_json(folder / FIGURES) if (folder / FIGURES).exists() else {}
    scene: dict[str, Any] = {"folder": folder} | {key: plan.get(key) for key in ("color", "target")}
    plots: dict[str, Painter] = {}
    scenes: dict[str, Painter] = {}
    if (saved := load(folder)).history:
        plots["history.png"] = partial(charts.history, history=saved.history)
    if saved.fits:
        plots["fits.png"] = partial(charts.fits, saved=saved)
    if collection(folder, SERIES).exists():
        scenes["snapshots.png"] = partial(_fields, "snapshots", rows={SERIES: ""}, **scene)
        scenes["animation.gif"] = partial(_fields, "animation", **scene)
        if events := saved.summary.get("events"):
            scenes["events.png"] = partial(_fields, "events", events=events, **scene)
    for name, figure in plan.get("figures", {}).items():
        if not is_plain_name(name):
            continue
        kind = figure.pop("kind")
        if kind == "snapshots":
            options = scene | {key: value for key, value in figure.items() if value is not None}
            scenes[f"{name}.png"] = partial(_fields, kind, **options)
        else:
            chart: Painter = charts.curves if kind == "curves" else charts.heatmap
            plots[f"{name}.png"] = partial(chart, **figure)
    return plots | scenes


def main(folder: Path) -> None:
    """Draw each picture that can be drawn."""
    for name, paint in _painters(folder).items():
        try:
            with atomic(folder / name) as scratch:
                paint(scratch)
        except Exception as error:
            print(f"could not draw {name}:", *str(error).split(), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
