"""A result folder: the names of its files, who may overwrite them, and reading them back."""

import os
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.files.archives import read_arrays
from fbcontrol.files.paths import writing
from fbcontrol.optimize.result import Result
from fbcontrol.output.files import read_json
from fbcontrol.output.restart import read_restart
from fbcontrol.views import Viewable

SUMMARY = "summary.json"
RESTART = "restart.npz"
CONTROLS = "controls.npz"
CONTROLS_TABLE = "controls.csv"
CONTROL_POINTS = "control_points.npz"
CONTROL_TIMES = "control_times.npz"
DERIVATIVE = "derivative.npz"
HISTORY_TABLE = "history.csv"
OBSERVABLES = "observables.npz"
OBSERVABLES_TABLE = "observables.csv"
FITS = "fits.npz"
DEVIATIONS = "deviations.npz"
BANDS = "bands.npz"
SCENARIOS = "scenarios.npz"
SAMPLES = "samples.csv"
FIGURES = "figures.json"
REPORT = "report.html"
ANIMATION = "animation.gif"
SERIES = "series"
"""The folder of all frames, and the name of the run that the summary describes."""

PICTURES = ("controls", "observables", "fits", "estimates", "snapshots", "events", "history")
"""The stems of those that a folder may have without asking."""

_FILES = (
    *(CONTROLS, CONTROLS_TABLE, CONTROL_POINTS, CONTROL_TIMES, DERIVATIVE, HISTORY_TABLE),
    *(OBSERVABLES, OBSERVABLES_TABLE, FITS, DEVIATIONS, BANDS, SCENARIOS, SAMPLES),
    *(FIGURES, f"{SERIES}.pvd", ANIMATION, REPORT, *(f"{stem}.png" for stem in PICTURES)),
)


@dataclass(frozen=True)
class Saved(Viewable):
    """What a result folder holds. A part that the run did not produce is empty.

    Attributes:
        summary: The contents of summary.json.
        controls: By name, time first. Of an unfinished optimisation, its last iterate.
        history: The optimiser's record by name, with one entry for each iterate.
        observables: By name, time first, with the times themselves under "time". An observable
            of that name is under "time_".
        derivative: Partial derivatives of the cost, by control name.
        fits: For each, a row for each reading: time, reading, noise, and the model's value.
        deviations: Those of the controls of a fit.
        bands: Those of its observables.
        scenarios: The times and observables of each, as "SCENARIO/NAME".
        result: The optimiser's last iterate, for `minimize(resume=)`. None if there is none.
        folder: Where it is.
    """

    summary: dict[str, Any]
    controls: dict[str, Floats]
    history: dict[str, Floats]
    observables: dict[str, Floats]
    derivative: dict[str, Floats]
    fits: dict[str, Floats] = field(default_factory=dict)
    deviations: dict[str, Floats] = field(default_factory=dict)
    bands: dict[str, Floats] = field(default_factory=dict)
    scenarios: dict[str, Floats] = field(default_factory=dict)
    result: Result | None = field(default=None, repr=False, compare=False, kw_only=True)
    folder: Path = field(default=Path(), compare=False, kw_only=True)


def load(folder: str | os.PathLike[str]) -> Saved:
    """Open a result folder, also one of a run that was stopped or is still going."""
    path = Path(folder)
    if not (path / SUMMARY).exists():
        raise InputError(f"{path} is not a result folder: it has no {SUMMARY}.")
    summary = read_json(path / SUMMARY)
    controls, *arrays = (
        read_arrays(path / name) if (path / name).exists() else {}
        for name in (CONTROLS, OBSERVABLES, DERIVATIVE, FITS, DEVIATIONS, BANDS, SCENARIOS)
    )
    if not (path / RESTART).exists():
        return Saved(summary, controls, {}, *arrays, folder=path.absolute())
    result = read_restart(path / RESTART).result
    result = replace(result, method=summary.get("method", result.method))
    controls = controls or result.controls
    return Saved(summary, controls, result.history, *arrays, result=result, folder=path.absolute())


def claim(folder: Path, *, overwrite: bool, resume: bool, has_flags: bool = True) -> None:
    """Make the folder, refusing one where a run would destroy something of value."""
    another, allow = (
        ("another --out", "--overwrite") if has_flags else ("another folder", "overwrite=True")
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}. Give {another}.") from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {folder}. Give {another}.")
    if overwrite:
        return
    if (folder / RESTART).exists():
        if resume:
            return
        choices = "Go on with it (--resume), replace" if has_flags else "Replace"
        raise InputError(
            f"{folder} holds an earlier optimisation. {choices} it ({allow}), or give {another}."
        )
    if (folder / SUMMARY).exists():
        read_json(folder / SUMMARY)
    elif foreign := [name for name in (*_FILES, SERIES) if (folder / name).exists()]:
        raise InputError(
            f"{folder} is not a result folder, and this run would replace its {foreign[0]}. "
            f"Allow that ({allow}), or give {another}."
        )


def clear(folder: Path, *, keep_restart: bool) -> None:
    """Remove what an earlier run wrote, but for its summary, so that two runs never mix."""
    names = [*_FILES] if keep_restart else [*_FILES, RESTART]
    with suppress(InputError, KeyError):
        figures = read_json(folder / FIGURES)["figures"]
        names += [f"{name}.png" for name in figures if is_plain_name(name)]
    names += [scratch.name for scratch in folder.glob(".partial-*")]  # Of a killed run.
    with writing(folder):
        for name in names:
            (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / SERIES, ignore_errors=True)


def is_plain_name(name: str) -> bool:
    """Whether `name` can be the stem of a file in the folder."""
    return re.fullmatch(r"\w[\w .=-]*", name) is not None


def collection(folder: Path, run: str) -> Path:
    """The .pvd file of a run's time series."""
    return folder / f"{SERIES}.pvd" if run == SERIES else folder / SERIES / f"{run}.pvd"
