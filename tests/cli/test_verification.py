"""Verifying, levels and refining on the command line."""

from dataclasses import replace

import numpy as np
import pytest
import stefan
from launch import stefan_main, summary

import fbcontrol as fb


def test_an_optimisation_ends_with_its_verdict_unless_told_not_to(tmp_path, capsys):
    assert stefan_main(tmp_path, "--max-evaluations", 12) == 0
    found = summary(tmp_path)["verification"]
    assert capsys.readouterr().out.splitlines()[-1] == found["message"]
    assert found["holds"] is False and found["message"].startswith("The result does not hold")
    assert [(found[run]["cells"], found[run]["steps"]) for run in ("space", "time")] == [
        (128, 4),
        (32, 8),
    ]

    assert stefan_main(tmp_path, "--max-evaluations", 12, "--overwrite", "--no-verify") == 0
    before = summary(tmp_path)
    assert "verification" not in before
    assert stefan_main(tmp_path, "verify") == 0
    assert summary(tmp_path) == before | {"verification": found}

    finer = "--set", "steps=8", "--set", "dt=0.025", "--set", f"initial={tmp_path}"
    assert stefan_main(tmp_path / "replay", "simulate", *finer) == 0
    assert summary(tmp_path / "replay")["metrics"] == pytest.approx(found["time"]["metrics"])


def test_metrics_see_the_keys_of_their_own_run_and_cannot_cost_the_result(tmp_path):
    def case(s):
        def metrics(run):
            return {"dt": s.dt, "nodes": np.ones(16) @ run.final.boundary_points()[:, 0]}

        return replace(stefan.case(s), metrics=metrics)

    assert stefan_main(tmp_path, "verify", case=case) == 0
    found = summary(tmp_path)
    assert found["verification"]["time"]["metrics"]["dt"] == 0.025
    assert (
        found["verification"]["space"]["metrics"] == {} and "metrics fail" in found["warnings"][0]
    )


def test_an_interrupted_verification_keeps_the_result(tmp_path):
    def case(s):
        if s.steps > 4:
            raise KeyboardInterrupt
        return stefan.case(s)

    assert stefan_main(tmp_path, "--max-evaluations", 3, case=case) == 1
    found = fb.load(tmp_path)
    assert found.summary["status"] == "max_evaluations" and found.controls
    assert "not verified" in found.summary["warnings"][-1]


def test_a_run_resumes_on_a_coarser_and_on_a_finer_level(tmp_path, monkeypatch):
    flags = "--set", "structured=8", "--levels", 2, "--refine", 1, "--max-evaluations", 14
    assert stefan_main(tmp_path / "whole", *flags) == 0
    whole = fb.load(tmp_path / "whole")
    assert list(dict.fromkeys(whole.history["level"])) == [-1, 0, 1]
    assert "level" in (tmp_path / "whole/history.csv").read_text().splitlines()[0]

    def stop_on(level):
        def iteration(self, result, budget):
            if (result.history["level"] == level).sum() == 2:
                raise KeyboardInterrupt

        monkeypatch.setattr("fbcontrol.studies.progress.Reporter.iteration", iteration)

    for level, status in ((-1, 1), (1, 1), (9, 0)):
        stop_on(level)
        assert stefan_main(tmp_path / "cut", *flags, "--resume") == status
    assert fb.load(tmp_path / "cut").history["cost"] == pytest.approx(whole.history["cost"])

    again = "--set", "structured=8", "--set", f"initial={tmp_path / 'whole'}"
    assert stefan_main(tmp_path / "again", "verify", *again) == 0
    assert summary(tmp_path / "again")["verification"] == whole.summary["verification"]


def test_a_field_from_a_folder_serves_on_another_mesh(tmp_path):
    def describe(m):
        c = m.control("c", element=("Lagrange", 1), on="on_boundary", time="constant")
        m.final_cost((c - m.x[0]) ** 2 * m.ds)

    def case(s):
        return fb.Case(s.problem(describe, stefan.squares(s.structured)))

    assert stefan_main(tmp_path, case=case) == 0
    flags = "simulate", "--set", "structured=6", "--set", f"initial={tmp_path}"
    assert stefan_main(tmp_path / "finer", *flags, case=case) == 0
    assert summary(tmp_path / "finer")["cost"] < 1e-3 * summary(tmp_path)["initial_cost"]
