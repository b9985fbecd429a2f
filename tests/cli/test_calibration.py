"""A fit on the command line."""

import calibration
import numpy as np
import pytest
from pytest import approx

import fbcontrol as fb
from fbcontrol.cli.examples import copy_demo
from fbcontrol.model.look import Look
from fbcontrol.output.drawing import charts


@pytest.mark.long
def test_the_demo_finds_the_truth_and_saves_its_error_bars(tmp_path, capsys):
    flags = ["--set", "cells=8", "--set", "dt=60", "--set", "steps=120", "--no-plots"]
    fb.main(calibration.case, calibration.Settings, argv=[*flags, "--out", str(tmp_path)])
    saved = fb.load(tmp_path)
    assert saved.summary["method"] == "gauss-newton"
    for name, truth in {"h": 120, "latent_heat": 243e3}.items():
        assert abs(saved.controls[name] - truth) < 3 * saved.deviations[name] < 0.02 * truth
        assert saved.summary["uncertainty"]["deviation"][name] == saved.deviations[name]
    assert saved.summary["uncertainty"]["scatter"] == approx(1, abs=0.1)
    assert saved.summary["verification"]["time"]["shift"] > 0
    assert [len(table) for table in saved.fits.values()] == [121, 113, 121]
    assert np.isfinite(saved.bands["melt depth"]).all()
    assert "The correlation of h and latent_heat" in capsys.readouterr().out
    charts.fits(tmp_path / "fits.png", saved, Look())
    assert (tmp_path / "fits.png").stat().st_size > 10_000


def test_a_copy_of_the_demo_has_its_log(tmp_path):
    assert tmp_path / "paraffin_log.csv" in copy_demo("calibration", tmp_path)
