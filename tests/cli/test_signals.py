"""SIGTERM stops a run after a remesh or a script's own use of gmsh, also as process 1."""

import shutil
import subprocess
import sys

import pytest
from launch import command, environment, summary

SCRIPT = """
import os, signal, sys
import fbcontrol as fb, dolfinx, gmsh
from mpi4py import MPI

def describe(m):
    u, v = m.field("u", ("Lagrange", 1))
    m.solve((m.ddt(u) - m.control("c", initial=1.0)) * v * m.dx, u)
    m.final_cost(u * u * m.dx)

def stop(moment, times=1):
    for _ in range(times * (os.environ["MOMENT"] == moment)):
        signal.raise_signal(signal.SIGTERM)

def case(s):
    stop("start")
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    problem = fb.Problem(describe, mesh, dt=0.1, steps=3, remesh=fb.Remeshing(every=2))

    def metrics(run):
        gmsh.initialize()
        gmsh.finalize()
        problem.cost()
        stop("run")
        stop("twice", 2)
        problem.cost()
        return {}

    return fb.Case(problem, metrics=metrics)

fb.main(case, fb.Settings)
"""
CONTAINER = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]


def stopped(folder, moment, prefix=()):
    if prefix and not (shutil.which(prefix[0]) and subprocess.call([*prefix, "true"]) == 0):
        pytest.skip("cannot start a process 1 here")
    (folder / "script.py").write_text(SCRIPT)
    return subprocess.run(
        [*prefix, *command("script.py", "simulate", "--no-plots", "--out", "out")],
        cwd=folder,
        env=environment() | {"MOMENT": moment},
        capture_output=True,
        text=True,
        timeout=300,
    )


@pytest.mark.parametrize("prefix", [(), CONTAINER])
def test_a_run_stops_cleanly(tmp_path, prefix):
    done = stopped(tmp_path, "run", prefix)
    assert (done.returncode, summary(tmp_path / "out")["status"]) == (1, "interrupted")
    assert "stopped by SIGTERM" in done.stderr


@pytest.mark.parametrize(("moment", "status"), [("start", 1), ("twice", 143)])
def test_process_one_stops_before_the_run_and_at_a_second_signal(tmp_path, moment, status):
    assert stopped(tmp_path, moment, CONTAINER).returncode == status


def test_a_handler_from_before_the_import_is_kept():
    script = (
        "import signal; signal.signal(signal.SIGTERM, lambda *_: print('mine'));"
        "import fbcontrol; signal.raise_signal(signal.SIGTERM)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], env=environment()) == b"mine\n"
