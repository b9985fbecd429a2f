"""The sloshing demo, on a coarse mesh."""

import numpy as np
import pytest
import sloshing
from launch import summary
from pytest import approx

import fbcontrol as fb

COARSE = [f"--set={key}" for key in ("h=0.25", "dt=0.07", "steps=40", "knots=21")]


def run(folder, *argv):
    fb.main(
        sloshing.case, sloshing.Settings, argv=[*argv, *COARSE, "--no-plots", "--out", str(folder)]
    )
    return summary(folder)


@pytest.mark.parametrize("name", ["bang-bang", "input shaper"])
def test_a_classical_move_goes_from_rest_to_rest(name):
    s = sloshing.Settings(dt=0.001, steps=2800, distance=0.7)
    speed = np.cumsum(sloshing.classical_moves(s, period=1.2)[name]) * s.dt
    assert speed[-1] == approx(0, abs=1e-3)
    assert speed.sum() * s.dt == approx(0.7, rel=5e-3)


def test_check_passes_and_the_shaper_beats_bang_bang(tmp_path):
    report = run(tmp_path, "check")
    assert report["status"] == "passed"
    assert report["metrics"]["shaper_energy_ratio"] < 0.2


@pytest.mark.long
def test_the_optimum_touches_the_rim_and_arrives_at_rest(tmp_path):
    report = run(tmp_path, "optimize")
    limits = report["constraints"]
    assert report["metrics"]["wave_height"] == approx(sloshing.Settings.freeboard, rel=1e-3)
    assert max(limits["no spill"]["multiplier"]) > 0
    assert max(limits[name]["violation"] for name in ("final speed", "distance")) < 1e-4
    assert report["metrics"]["energy_ratio"] < 0.01
