"""Result folders that a release wrote open, draw and resume, and mean what they meant."""

import shutil

import numpy as np
import pytest
from PIL import Image
from pytest import approx
from record import RELEASES, contents, recorded, run_script

import fbcontrol as fb
from fbcontrol.cli import command

FOLDERS = [(r, name, run) for r in RELEASES for name, run in recorded(r, "folders").items()]


def each(condition=lambda run: True):
    chosen = [entry for entry in FOLDERS if condition(entry[2])]
    ids = [f"{release.name}-{name}" for release, name, _ in chosen]
    return pytest.mark.parametrize(("release", "name", "run"), chosen, ids=ids)


@each()
def test_it_opens_whole(release, name, run):
    found = contents(release / name)
    for group, expected in run["contents"].items():
        assert {key: found[group].get(key) for key in expected} == expected


@each(lambda run: run["pictures"])
def test_it_draws(release, name, run, tmp_path):
    folder = shutil.copytree(release / name, tmp_path / name)
    command.main(["plot", str(folder)])
    assert "Controls" in (folder / "report.html").read_text()
    for picture in [*run["pictures"], "controls.png"]:
        assert np.asarray(Image.open(folder / picture).convert("L")).std() > 5, picture


@each(lambda run: "resumed" in run)
def test_it_resumes_as_it_did_then(release, name, run, tmp_path):
    folder = shutil.copytree(release / name, tmp_path / name)
    run_script(release, run["script"], *run["flags"], *run["resumed"]["flags"], "--out", folder)
    found, expected = fb.load(folder).history, run["resumed"]["history"]
    assert len(expected["cost"]) > len(run["contents"]["history"]["cost"])
    for column in ("cost", "violation", "evaluations"):
        assert found[column] == approx(expected[column], rel=1e-6, abs=1e-12), column


@each(lambda run: run["contents"]["controls"])
@pytest.mark.parametrize("file", ["", "controls.csv", "controls.npz"])
def test_its_controls_give_its_results(release, name, run, file, tmp_path):
    flags = ["simulate", "--no-plots", "--set", f"initial={release / name / file}"]
    run_script(release, run["script"], *run["flags"], *flags, "--out", tmp_path)
    found, expected = fb.load(tmp_path), run["contents"]
    assert found.summary["cost"] == approx(expected["summary"]["cost"], rel=1e-9)
    for key, values in expected["observables"].items():
        assert found.observables[key] == approx(values, rel=1e-9)


@each(lambda run: run["contents"]["derivative"])
def test_its_derivative_is_that_of_today(release, name, run, tmp_path):
    run_script(release, run["script"], *run["flags"], "--out", tmp_path)
    for key, values in run["contents"]["derivative"].items():
        assert fb.load(tmp_path).derivative[key] == approx(np.array(values), rel=1e-9, abs=1e-15)
