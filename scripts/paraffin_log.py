"""Write the synthetic log of demos/calibration.py, from a run with h and dt a quarter as large."""

import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import fbcontrol as fb

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

from calibration import SENSORS, Settings, box, paraffin

TRUTH = {"h": 120.0, "latent_heat": 243e3}


def describe(m: fb.Model) -> None:
    for name, sensor in paraffin(m).items():
        m.observe(name, sensor)


def main(s: Settings) -> None:
    problem = fb.Problem(describe, box(4 * s.cells), dt=s.dt / 4, steps=4 * s.steps, scheme="bdf2")
    run, times = problem.simulate(TRUTH), np.arange(0, s.dt * s.steps + 1, 60)
    exact = np.column_stack([np.interp(times, run.times, run.observables[n]) for n in SENSORS])
    cells = np.char.mod("%.2f", np.random.default_rng(0).normal(exact, s.noise)).astype(object)
    cells[70:78, 1] = "OPEN"  # A loose wire.
    lines = ["Synthetic data for demos/calibration.py", f"Time,{','.join(SENSORS)}", ",°C,°C,°C"]
    for seconds, row in zip(times, cells, strict=True):
        lines.append(f"{datetime(2026, 3, 2, 9, 30) + timedelta(seconds=seconds)},{','.join(row)}")
    s.log.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Settings())
