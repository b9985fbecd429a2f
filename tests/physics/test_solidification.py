"""The solidification demo, on a coarse mesh."""

import pytest
import solidification
from launch import summary

import fbcontrol as fb

COARSE = ["--set", "h=0.08", "--set", "dt=0.04", "--set", "steps=10", "--no-plots"]


def run(folder, *argv):
    arguments = [*argv, *COARSE, "--out", str(folder)]
    fb.main(solidification.case, solidification.Settings, argv=arguments)
    return summary(folder)


@pytest.mark.long
def test_the_check_passes(tmp_path):
    assert min(run(tmp_path, "check")["taylor_rates"]) > 1.9


@pytest.mark.long
def test_the_control_beats_the_best_constant_tenfold_within_its_bounds(tmp_path):
    metrics = run(tmp_path, "--max-evaluations", "30")["metrics"]
    assert 10 * metrics["rms_error"] < metrics["rms_error_constant"]
    cooling = fb.load(tmp_path).controls["cooling"]
    assert 0 <= cooling.min() < metrics["best_constant"] < cooling.max() <= 5
