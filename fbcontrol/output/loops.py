"""The files and figures of a closed loop."""

from pathlib import Path
from typing import Any

import numpy as np

from fbcontrol.files.tables import write_table
from fbcontrol.output.figures import Figures
from fbcontrol.output.folder import SAMPLES, plain_name
from fbcontrol.output.records import column_names
from fbcontrol.studies.loop import Loop

_MOST_CURVES = 12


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


def plan_figures(figures: Figures, loop: Loop) -> None:
    """A chart of each control that is no field, each observable and each estimate."""
    for name, control in loop.problem.controls.items():
        rows = loop.controls[name].reshape(control.shape[0], -1).T
        if len(rows) <= _MOST_CURVES:
            labels = column_names(name, control.shape[1:])
            curves = {
                k: (np.asarray(control.times), row) for k, row in zip(labels, rows, strict=True)
            }
            figures.curves(f"applied-{plain_name(name)}", curves, ylabel=name)
    run = loop.simulation
    for name in [*run.observables][:_MOST_CURVES]:
        figures.curves(f"plant-{plain_name(name)}", {name: (run.times, run.observables[name])})
    for name in [key for key in loop.samples if key.startswith("estimate of ")][:_MOST_CURVES]:
        figures.curves(plain_name(name), {name: (loop.samples["time"], loop.samples[name])})
