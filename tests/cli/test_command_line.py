"""The flags, outputs and exit statuses of a script, and the `fbcontrol` command."""

import io
import sys
from dataclasses import replace

import numpy as np
import pytest
import stefan
from launch import STEFAN, TINY, run, stefan_main, summary
from mpi4py import MPI
from stefan_reference import TABLE

import fbcontrol as fb
from fbcontrol.cli import command, examples
from fbcontrol.files.tables import read_table
from fbcontrol.studies.progress import Reporter
from fbcontrol.sweep.evaluation import Evaluation

COMMON = {"format", "status", "cost", "volume", "min_quality", "remeshes", "seconds", "metrics"}


def test_gradient_reproduces_the_reference_table(tmp_path):
    keys = ("structured=16", "initial=10", "steps=30", "dt=0.01")
    assert stefan_main(tmp_path, "gradient", "--repeat", 2, *(f"--set={k}" for k in keys)) == 0
    result, derivative = summary(tmp_path), np.load(tmp_path / "derivative.npz")["c"]
    assert result.keys() >= COMMON and len(result["evaluation_seconds"]) == 2
    assert derivative.shape == (30, 6, 6)
    found = result["cost"], derivative.sum(), derivative[0, 2, 2], result["volume"]
    assert found == pytest.approx(TABLE[16][:4], rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "evaluations", "error"), [("", 40, 0.005), ("--set b=0.6 --set h=0.06", 80, 0.02)]
)
def test_the_square_reaches_its_target(tmp_path, keys, evaluations, error):
    flags = f"{keys} --max-evaluations {evaluations} --no-plots --out".split()
    fb.main(stefan.case, stefan.Settings, argv=[*flags, str(tmp_path)])
    result = summary(tmp_path)
    assert result.keys() >= COMMON | {"initial_cost", "iterations", "evaluations"}
    assert result["metrics"]["shape_error"] <= error
    assert result["evaluations"] <= evaluations and result["min_quality"] > 0.1


def test_optimal_controls_read_back_from_every_kind_of_file(tmp_path, capsys):
    first = tmp_path / "first"
    assert stefan_main(first, "--max-evaluations", 6) == 0
    saved = fb.load(first)
    assert saved.summary["cost"] == saved.history["cost"][-1] < saved.summary["initial_cost"]
    assert np.array_equal(read_table(first / "history.csv").column("cost"), saved.history["cost"])
    assert read_table(first / "observables.csv").column("time") == pytest.approx(np.arange(5) / 20)
    printed = capsys.readouterr().out
    assert all(f"{cost:.6e}" in printed for cost in saved.history["cost"]) and "\x1b" not in printed
    for source in (first, first / "controls.csv", first / "controls.npz"):
        assert stefan_main(tmp_path / "again", "simulate", "--set", f"initial={source}") == 0
        assert np.array_equal(fb.load(tmp_path / "again").controls["c"], saved.controls["c"])


def test_check_reports_rates_and_fails_with_1(tmp_path, monkeypatch):
    assert stefan_main(tmp_path, "check", "--set", "initial=10", "--method", "newton") == 0
    result = summary(tmp_path)
    assert result.keys() >= COMMON
    assert min(result["taylor_rates"]) > 1.9 and min(result["hessian_rates"]) > 2.9
    exact = Evaluation.derivative
    monkeypatch.setattr(Evaluation, "derivative", lambda *arguments: 1.01 * exact(*arguments))
    assert stefan_main(tmp_path, "check", "--set", "initial=10") == 1
    assert summary(tmp_path)["status"] == "failed"


def test_an_energy_budget_is_met_and_has_a_multiplier(tmp_path):
    assert stefan_main(tmp_path, "--set", "energy=20", "--max-evaluations", 150) == 0
    saved = fb.load(tmp_path)
    report = saved.summary["constraints"]["energy"]
    assert 0.05 * np.sum(saved.controls["c"] ** 2) == pytest.approx(20, rel=1e-3)
    assert report["violation"] < 0.02 and report["multiplier"][0] > 0


def test_an_infeasible_problem_exits_with_1_and_keeps_its_results(tmp_path):
    def describe(m):
        c = m.control("c", time="constant", lower=0, upper=1)
        m.constrain("beyond", c, lower=2)
        m.final_cost(c)

    def case(settings):
        return fb.Case(settings.problem(describe, stefan.squares(2)))

    assert stefan_main(tmp_path, case=case) == 1
    assert summary(tmp_path)["status"] == "infeasible" and (tmp_path / "controls.csv").exists()


def test_the_summary_is_strict_json(tmp_path):
    def case(settings):
        return replace(stefan.case(settings), metrics=lambda _: {'a"b': np.float32("nan")})

    assert stefan_main(tmp_path, "simulate", case=case) == 0
    assert summary(tmp_path)["metrics"] == {'a"b': None}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--set kapa=1", "Did you mean 'kappa'"),
        ("--set dt=0", "dt must be above 0"),
        ("--set dt=nan", "dt must be a finite number"),
        ("--set steps=-3", "steps must be at least 1"),
        ("--set steps=2.5", "steps must be a whole number"),
        ("--set remesh=1", "remesh must be below 1"),
        ("--set scheme=rk4", "euler or bdf2"),
        ("--set initial=inf", "initial must be a finite number"),
        ("--set initial=absent.csv", "no file absent.csv"),
        ("--set structured=0 --set mesh=absent.msh", "absent.msh"),
        ("--set steps", "KEY=VALUE"),
        ("--max-evaluations 0", "positive"),
        ("--memory nan", "finite"),
        ("optimise", "invalid choice"),
        ("simulate --resume", "--resume goes with optimize"),
        ("--repeat 2", "--repeat goes with"),
        (f"--out {STEFAN}", "another --out"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(tmp_path, capsys, flags, words):
    assert stefan_main(tmp_path, *flags.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_help_lists_the_keys_with_defaults_and_inherited_text(tmp_path, capsys):
    assert stefan_main(tmp_path, "--help") == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "steps=30 number of time steps" in lines
    assert any(line.startswith("kappa=0.01 ") for line in lines)


def test_a_model_alone_gets_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["mine.py", "simulate", "--set", "steps=2", "--no-plots"])
    settings = stefan.Settings()
    fb.main(lambda m: stefan.stefan(m, settings), mesh=settings.mesh, h=0.2, dt=0.25)
    assert fb.load("results/mine").observables["time"].tolist() == [0, 0.25, 0.5]


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [("--set dt=-1", 2, "dt must be"), ("simulate --set initial=-5000", 1, "step")],
)
def test_two_ranks_print_one_message(tmp_path, flags, status, words):
    done = run(STEFAN, *TINY, *flags.split(), "--out", tmp_path, ranks=2)
    (line,) = done.stderr.splitlines()
    assert done.returncode == status and words in line


def test_an_error_on_one_rank_ends_all_ranks(tmp_path):
    script = tmp_path / "lonely.py"
    script.write_text(
        "import fbcontrol as fb\n"
        "from mpi4py import MPI\n"
        "fb.cli.failures._PATIENCE = 0.1\n"
        "fb.main(lambda s: MPI.COMM_WORLD.allreduce(1 / (1 - MPI.COMM_WORLD.rank)), fb.Settings)\n"
    )
    done = run(script, ranks=2, cwd=tmp_path)
    assert done.returncode != 0 and done.stderr.count("ZeroDivisionError") == 1


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setenv("TERM", "xterm")
    reporter = Reporter(MPI.COMM_SELF)
    reporter.advance("forward", 3, 7)
    reporter.close()
    assert "forward" in terminal.getvalue() and "3/7" in terminal.getvalue()


def test_a_copied_demo_runs_on_its_own_mesh_without_heavy_imports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command.main(["demo", "stefan", "--copy"])
    geometry = tmp_path / "meshes" / "square.geo"
    geometry.write_text(geometry.read_text().replace("r = 0.3", "r = 0.25"))
    flags = ["gradient", "--set", "h=0.2", "--set", "steps=2"]
    done = run("-X", "importtime", "stefan.py", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "results" / "stefan")["volume"] == pytest.approx(0.25)
    imported = {line.split()[-1] for line in done.stderr.splitlines() if line}
    assert "dolfinx" in imported and not imported & {"pyvista", "matplotlib", "scipy", "rich"}
    with pytest.raises(SystemExit, match="2"):
        command.main(["demo", "stefan", "--copy"])
    assert "r = 0.25" in geometry.read_text()


@pytest.mark.parametrize("name", examples.demos())
def test_a_copy_needs_nothing_from_above_its_folder(tmp_path, name):
    scripts = [path for path in examples.copy_demo(name, tmp_path) if path.suffix == ".py"]
    assert scripts[0].stem == name
    assert not any("parents[" in script.read_text() for script in scripts)


def test_the_demo_command_passes_its_flags_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", sys.argv[:])
    monkeypatch.setattr(sys, "path", sys.path[:])
    command.main(["demo", "stefan", "simulate", *TINY])
    assert summary(tmp_path / "results" / "stefan")["settings"]["structured"] == 4
    for flags in (["stefan", "--set", "dt=0"], ["stephan"]):
        with pytest.raises(SystemExit, match="2"):
            command.main(["demo", *flags])
    step, name = capsys.readouterr().err.splitlines()
    assert "dt must be" in step and "stefan" in name


def test_the_mesh_command_prints_cells_groups_and_quality(capsys):
    command.main(["mesh", str(stefan.Settings().mesh), "--h", "0.1"])
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("triangle", "0.36", "quality", "front", "24 facets"))


def test_remeshing_leaves_the_cost_as_it_was(tmp_path):
    keys = ["--set=structured=0", "--set=steps=30", "--set=dt=0.01", "--set=initial=10"]
    runs = {}
    for threshold in (0, 0.7):
        assert stefan_main(tmp_path, "simulate", *keys, f"--set=remesh={threshold}") == 0
        runs[threshold] = summary(tmp_path)
    assert runs[0.7]["remeshes"] > runs[0]["remeshes"] == 0
    assert runs[0.7]["cost"] == pytest.approx(runs[0]["cost"], rel=0.03)


def test_the_shape_error_of_a_mesh_without_a_front_is_that_of_its_boundary(tmp_path):
    assert stefan_main(tmp_path, "simulate") == 0
    assert summary(tmp_path)["metrics"]["shape_error"] == pytest.approx(0.7)
