"""Nothing is lost: signals, a kill, a full disk, and runs that would overwrite others."""

import errno
import json
import os
import random
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
import stefan
from launch import STEFAN, TINY, command, environment, run, stefan_main, summary

import fbcontrol as fb
from fbcontrol.output import files
from fbcontrol.output.restart import read_restart, write_restart

ENDLESS = ["--set", "b=0.6", "--max-evaluations", "100000"]


@pytest.fixture
def finished(tmp_path):
    assert stefan_main(tmp_path, "--max-evaluations", 5) == 0
    return tmp_path


def stop_midway(folder, number, ranks=1, delay=0.0):
    """Start a long optimisation, and signal it once it has printed its third iterate."""
    with subprocess.Popen(
        command(STEFAN, *TINY, *ENDLESS, "--out", folder, ranks=ranks),
        env=environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert any(line.split()[:1] == ["2"] for line in process.stdout)
            time.sleep(delay)
            process.send_signal(number)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    return process.returncode, errors


def assert_goes_on(folder, ranks=1):
    before = fb.load(folder).history
    flags = [*ENDLESS[:3], int(before["evaluations"][-1]) + 6, "--resume"]
    if ranks == 1:
        assert stefan_main(folder, *flags) == 0
    else:
        assert run(STEFAN, *TINY, *flags, "--out", folder, ranks=ranks).returncode == 0
    after = fb.load(folder).history["cost"]
    assert len(before["cost"]) >= 3 and after[-1] < before["cost"][-1]
    assert np.array_equal(after[: len(before["cost"])], before["cost"])


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 2)])
def test_a_signal_stops_the_run_and_it_resumes(tmp_path, number, ranks):
    status, errors = stop_midway(tmp_path, number, ranks)
    (line,) = errors.splitlines()
    assert number.name in line and "--resume" in line
    assert status == 1 or ranks > 1  # After a signal, the launcher chooses its own status.
    assert summary(tmp_path)["status"] == "interrupted"
    assert_goes_on(tmp_path)


def test_a_kill_at_a_random_moment_resumes_on_two_ranks(tmp_path):
    status, _ = stop_midway(tmp_path, signal.SIGKILL, delay=random.uniform(0, 0.1))
    assert status == -signal.SIGKILL
    assert_goes_on(tmp_path, ranks=2)


def test_a_full_disk_keeps_the_last_iterate_and_the_resumed_run_is_the_same(
    tmp_path, monkeypatch, capsys
):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert stefan_main(whole, "--max-evaluations", 10) == 0
    room = iter(range(4))  # The first summary and three iterates.

    def fsync(_descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert stefan_main(broken, "--max-evaluations", 10) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space left" in line and "--resume" in line
    assert sorted(path.name for path in broken.iterdir()) == ["restart.npz", "summary.json"]
    assert len(fb.load(broken).history["cost"]) == 3
    assert stefan_main(broken, "--max-evaluations", 10, "--resume") == 0
    assert fb.load(broken).history["cost"] == pytest.approx(fb.load(whole).history["cost"], 1e-9)


@pytest.mark.parametrize(
    ("key", "words"),
    [("b=0.5", "b (was 1, is 0.5)"), ("steps=5", "steps (was 4, is 5)"), ("structured=5", "mesh")],
)
def test_another_problem_is_refused_with_what_differs(finished, capsys, key, words):
    before = summary(finished)
    assert stefan_main(finished, "--resume", "--set", key) == 2
    message = capsys.readouterr().err
    assert words in message and "kappa" not in message
    assert summary(finished) == before


@pytest.mark.parametrize("beta", [-0.9, -20])
def test_an_edit_to_the_equations_is_refused(finished, capsys, beta):
    assert stefan_main(finished, "--resume", case=lambda s: stefan.case(replace(s, beta=beta))) == 2
    assert "equations" in capsys.readouterr().err


def test_an_optimisation_is_replaced_only_on_request(finished, capsys):
    before = summary(finished)
    for action in ("optimize", "simulate", "gradient", "check"):
        assert stefan_main(finished, action) == 2
        message = capsys.readouterr().err
        assert all(flag in message for flag in ("--resume", "--overwrite", "--out"))
    assert stefan_main(finished, "--overwrite", "--set", "initial=absent.csv") == 2
    assert summary(finished) == before
    (finished / "notes.txt").write_text("mine")
    assert stefan_main(finished, "gradient", "--overwrite", "--set", f"initial={finished}") == 0
    assert summary(finished)["cost"] == before["cost"]
    assert {p.name for p in finished.iterdir()} == {"summary.json", "derivative.npz", "notes.txt"}


def test_a_users_file_with_a_results_name_is_kept(tmp_path):
    (tmp_path / "controls.csv").write_text("mine")
    assert stefan_main(tmp_path, "simulate") == 2
    assert (tmp_path / "controls.csv").read_text() == "mine"


def test_resuming_from_nothing_warns_and_starts(tmp_path, capsys):
    assert stefan_main(tmp_path, "--resume", "--max-evaluations", 2) == 0
    assert "starting afresh" in capsys.readouterr().err


def test_newer_damaged_and_pickled_files_are_refused(finished, capsys):
    restart = finished / "restart.npz"
    whole, arrays = restart.read_bytes(), dict(np.load(restart))
    newer = json.dumps(json.loads(str(arrays["header"])) | {"format": files.FORMAT + 1})
    faults = {
        "Upgrade": lambda: np.savez(restart, **arrays | {"header": newer}),
        "damaged": lambda: restart.write_bytes(whole[: len(whole) // 2]),
        "pickle": lambda: np.savez(restart, **arrays | {"state/x": np.array([{}])}),
    }
    for words, spoil in faults.items():
        spoil()
        assert stefan_main(finished, "--resume") == 2
        assert words in capsys.readouterr().err
    (finished / "summary.json").write_text(newer)
    with pytest.raises(fb.InputError, match="Upgrade"):
        fb.load(finished)


@pytest.mark.parametrize("is_first_release", [True, False])
def test_only_the_first_releases_cost_may_have_changed_a_little(finished, is_first_release):
    saved = read_restart(path := finished / "restart.npz")
    state = {k: v for k, v in saved.result.state.items() if k != "inputs" or not is_first_release}
    result = replace(saved.result, cost=1.01 * saved.result.cost, state=state)
    write_restart(path, replace(saved, result=result))
    status = stefan_main(finished, "--resume", "--max-evaluations", 12, "--no-verify")
    assert status == (0 if is_first_release else 2)
    if is_first_release:
        assert "earlier release" in summary(finished)["warnings"][0]
        assert summary(finished)["cost"] < saved.result.cost
