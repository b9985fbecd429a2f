"""Optimising, saving and plotting without the command line."""

import pickle
import shutil

import matplotlib as mpl
import numpy as np
import pytest
from pytest import approx

import fbcontrol as fb
from meshes import box


def script(problem, folder, *argv):
    """The same problem from the command line."""
    describe = problem._setup.recipe.describe
    argv = ["--out", str(folder), "--no-plots", *argv]
    fb.main(describe, mesh=box("triangle", 4), dt=0.05, steps=8, tolerance=1e-3, argv=argv)
    return fb.load(folder)


def names(folder):
    return {path.name for path in folder.iterdir() if path.suffix not in (".png", ".gif")}


def test_save_writes_what_main_writes(optimum, saved, tmp_path):
    theirs = script(optimum[0], tmp_path)
    assert names(saved.folder) == names(tmp_path) and saved.summary.keys() == theirs.summary.keys()
    assert saved.summary["settings"] == theirs.summary["settings"]
    assert saved.summary["cost"] == approx(theirs.summary["cost"], rel=1e-9)
    assert saved.summary["seconds"] == optimum[1].history["seconds"][-1]


def test_a_saved_result_goes_on_in_a_script_and_in_a_call(optimum, tmp_path):
    problem, whole = optimum
    fb.save(tmp_path, problem, fb.minimize(problem, max_evaluations=2), verify=False, plots=False)
    resumed = fb.minimize(problem, tolerance=1e-3, resume=fb.load(tmp_path).result)
    assert resumed.cost == approx(whole.cost, rel=1e-3)
    assert (resumed.state["first_guess"] == 0.5).all()
    theirs = script(problem, tmp_path, "--resume", "--no-verify", "--set", "h=1")
    assert theirs.summary["cost"] == approx(whole.cost, rel=1e-3)


def test_save_keeps_an_optimum_and_refuses_a_result_of_other_inputs(optimum, saved, tmp_path):
    (problem, result), folder = optimum, shutil.copytree(saved.folder, tmp_path / "copy")
    with pytest.raises(fb.InputError, match=r"Replace it \(overwrite=True\)"):
        fb.save(folder, problem, 1.0)
    other = fb.Problem(problem._setup.recipe.describe, box("triangle", 4), dt=0.05, steps=8)
    other.parameters = dict.fromkeys(other.parameters, 2.0)
    with pytest.raises(fb.InputError, match="other parameters"):
        fb.save(folder, other, result, overwrite=True)
    assert fb.load(folder).summary == saved.summary
    plain = fb.save(folder, other, result.controls, overwrite=True, verify=False, plots=False)
    assert plain.summary["cost"] == approx(other.cost(result.controls)) and plain.result is None


def test_progress_is_printed_only_if_asked_for(optimum, capsys):
    seen = []
    result = fb.minimize(optimum[0], max_evaluations=3, progress=True, callback=seen.append)
    heading, *rows, end = capsys.readouterr().out.splitlines()
    assert "violation" in heading and len(rows) == len(seen) == result.iterations + 1
    assert end == f"{result.status}: {result.message}"
    fb.minimize(optimum[0], max_evaluations=3)
    assert capsys.readouterr().out == ""


def test_a_result_still_pickles_and_plots_without_touching_the_users_style(optimum):
    before = dict(mpl.rcParams)
    axes = pickle.loads(pickle.dumps(optimum[1])).plot().axes[0]
    guess, found = (line.get_ydata() for line in axes.lines[:2])
    assert guess == approx(0.5) and found == approx(*optimum[1].controls.values())
    assert dict(mpl.rcParams) == before


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
def test_domains_and_simulations_plot_whole_on_every_rank(cell):
    def describe(m):
        m.field("T", ("Lagrange", 1), initial=3 + 2 * m.x[0], unit="K")

    domain = box(cell, 4)
    legend = domain.plot().axes[0].get_legend()
    assert [text.get_text() for text in legend.texts] == [*domain.subdomains, *domain.boundaries]
    run = fb.Problem(describe, domain, dt=1, steps=1).simulate()
    axes = run.plot().axes[0 if cell == "interval" else -1]
    assert axes.get_ylabel() == "T (K)" and np.array(axes.get_ylim()) == approx([3, 5], abs=0.11)
    with pytest.raises(fb.InputError, match="no field 'p'"):
        run.state.plot("p")


def test_a_warning_from_before_the_save_is_kept(tmp_path):
    with pytest.warns(UserWarning, match="doubt"):
        problem = fb.Problem(lambda m: m.warn("A doubt."), box("interval", 2), dt=1, steps=1)
    assert "A doubt." in fb.save(tmp_path, problem, verify=False, plots=False).summary["warnings"]


def test_the_verdict_says_when_a_limit_is_broken_and_the_report_when_it_applies(tmp_path):
    def describe(m):
        m.final_cost(m.control("c", lower=1) * m.dx)
        m.constrain("early", (3 - m.t) * m.dx, upper=2, when="always", unit="K")
        m.constrain("late", (3 - m.t) * m.dx, upper=2)

    problem = fb.Problem(describe, box("interval", 2), dt=1, steps=2)
    saved = fb.save(tmp_path, problem, plots=False)
    message = saved.summary["verification"]["message"]
    assert "'early' is violated by 0.5 K in the first step; " in message and "ramp up" in message
    assert "'c' is outside its bounds" in saved.summary["warnings"][-1]
    row = "<td>only at the end</td><td>–</td><td>1</td><td>1</td><td>2</td>"
    assert row in (tmp_path / "report.html").read_text()
