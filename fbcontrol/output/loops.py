"""The files and figures of a closed loop."""

from pathlib import Path
from typing import Any

from fbcontrol.files.tables import write_table
from fbcontrol.model.look import with_unit
from fbcontrol.output.folder import SAMPLES
from fbcontrol.output.panels import Line, Panel
from fbcontrol.studies.loop import Loop

_ESTIMATE = "estimate of "


def write_samples(folder: Path, loop: Loop) -> None:
    """A row for each sample."""
    write_table(folder / SAMPLES, loop.samples)


def record(loop: Loop) -> dict[str, Any]:
    """The summary's entries."""
    count, failed = len(loop.samples["time"]), int(loop.samples["fell back"].sum())
    later = loop.samples["seconds"][1:]
    return {
        "status": "done",
        "message": f"The loop was closed for {count} samples, of which {failed} fell back.",
        "feedback": {
            "samples": count,
            "fell_back": failed,
            "first_seconds": loop.samples["seconds"][0],
            "mean_seconds": later.mean() if len(later) else None,
            "most_seconds": later.max() if len(later) else None,
        },
    }


def estimate_panels(loop: Loop) -> list[Panel]:
    """Each estimate over the samples."""
    look, times, panels = loop.simulation._look, loop.samples["time"], []
    for key in (key for key in loop.samples if key.startswith(_ESTIMATE)):
        label = look.label(key.removeprefix(_ESTIMATE))
        line = Line("run", "", times, loop.samples[key], "dots")
        panels.append(Panel(key, with_unit("time", look.time), label, [line]))
    return panels
