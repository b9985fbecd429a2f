"""Remeshing neither depends on nor disturbs the gmsh session and the signals of its process."""

import textwrap
import time
from pathlib import Path

from mpi4py import MPI

# isort: split
import dolfinx
import numpy as np
import pytest
from launch import run

import fbcontrol as fb
from fbcontrol.remesh import gmsh_client
from fbcontrol.remesh.gmsh_model import Outline, gmsh_model
from fbcontrol.remesh.mesher import remesh

SCRIPT = """
import os, signal, threading, time
import fbcontrol as fb, dolfinx, numpy as np
from mpi4py import MPI
from fbcontrol.remesh import gmsh_client
from fbcontrol.remesh.mesher import remesh
mesh = fb.Domain(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)).gather()
again = lambda: remesh(mesh, np.full(25, 0.1)).points
server = lambda: gmsh_client.generate.__self__._server._process.pid
"""


def remeshed(dim=2):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = fb.Domain(create(MPI.COMM_SELF, *[3] * dim)).gather()
    return remesh(mesh, 0.2 + 0.2 * mesh.points[:, 0]).points


def run_script(text):
    done = run("-c", SCRIPT + textwrap.dedent(text))
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("dim", [2, 3])
def test_a_users_session_changes_nothing_and_is_not_changed(dim):
    expected = remeshed(dim)
    with gmsh_model(
        {"Mesh.RandomFactor": 1e-3, "Mesh.SmoothRatio": 9, "Mesh.Smoothing": 7}
    ) as gmsh:
        gmsh.model.occ.addDisk(0, 0, 0, 50, 50)
        gmsh.model.occ.synchronize()
        gmsh.view.add("mine")

        def session():
            options = [gmsh.option.getNumber(n) for n in ("Mesh.Smoothing", "General.MaxX")]
            return gmsh.model.list(), gmsh.model.getEntities(), list(gmsh.view.getTags()), options

        before = session()
        assert np.array_equal(remeshed(dim), expected)
        assert session() == before


def test_signals_to_the_group_reach_their_handler_in_the_middle_of_a_remesh():
    run_script("""
        os.setpgid(0, 0)
        seen = []
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda number, _: seen.append(number))
        expected, first = again(), server()

        def pester():
            for number in [signal.SIGTERM, signal.SIGINT] * 20:
                os.killpg(0, number)
                time.sleep(0.005)

        thread = threading.Thread(target=pester)
        thread.start()
        while thread.is_alive():
            assert np.array_equal(again(), expected)
        assert set(seen) == {signal.SIGTERM, signal.SIGINT} and server() == first
    """)


def test_a_server_that_was_killed_is_replaced():
    run_script("""
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        expected = again()
        os.kill(server(), signal.SIGKILL)
        os.waitid(os.P_PID, server(), os.WEXITED | os.WNOWAIT)
        assert np.array_equal(again(), expected)
    """)


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="needs /proc")
def test_the_server_ends_with_its_parent():
    status = Path("/proc", run_script("again(); print(server(), flush=True); os._exit(0)").strip())

    def running():
        try:
            return (status / "stat").read_text().split()[2] != "Z"
        except OSError:
            return False

    deadline = time.monotonic() + 20
    while running():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_failure_of_gmsh_is_a_run_error_and_leaves_no_trace():
    expected, points, line = remeshed(), np.eye(2), np.array([1])
    open_loop = Outline(points, np.array([[0, 1]]), line, [[line]], [], np.ones((1, 3, 2)), points)
    with pytest.raises(fb.RunError, match="gmsh failed"):
        gmsh_client.generate(open_loop)
    assert np.array_equal(remeshed(), expected)
