"""The files of a fit: readings beside the model, and error bars."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fbcontrol.files.archives import write_arrays
from fbcontrol.model.fits import Fit
from fbcontrol.output.folder import BANDS, DEVIATIONS, FITS
from fbcontrol.studies.uncertainty import Uncertainty


def write_fits(folder: Path, fits: Mapping[str, Fit]) -> None:
    """For each fit, a row for each reading: its time, value, noise, and the model's value."""
    tables = {n: np.column_stack([f.times, f.readings, f.noise, f.model]) for n, f in fits.items()}
    write_arrays(folder / FITS, tables)


def write_uncertainty(folder: Path, found: Uncertainty) -> None:
    """The deviations of the controls and of the observables."""
    write_arrays(folder / DEVIATIONS, found.deviation)
    write_arrays(folder / BANDS, found.bands)


def record(found: Uncertainty) -> dict[str, Any]:
    """The summary's entry. It has the controls' own numbers only if they are few."""
    numbers = {key: getattr(found, key) for key in ("scatter", "rank", "undetermined", "warnings")}
    if found.correlation is None:
        return numbers
    own = {key: getattr(found, key) for key in ("deviation", "labels", "correlation")}
    return {"estimate": found.controls, **own, **numbers}
