"""Control tables, the time series and pictures."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import stefan
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from launch import STEFAN, TINY, run, stefan_main, summary
from mpi4py import MPI
from PIL import Image

import fbcontrol as fb
from fbcontrol.cli import command
from fbcontrol.model.look import Look
from fbcontrol.output.controls import read_controls, write_controls
from fbcontrol.output.series import Series

CONTROLS = {
    "file": SimpleNamespace(shape=(4, 2), times=np.arange(1, 5) / 10, points=np.eye(2)),
    '=a,"b"': SimpleNamespace(shape=(2,), times=np.array([0.15, 0.35]), points=None),
    "k": SimpleNamespace(shape=(), times=None, points=None),
    "k.npy": SimpleNamespace(shape=(), times=None, points=None),
}


@pytest.mark.parametrize("name", ["controls.csv", "controls.npz"])
def test_controls_of_any_name_and_times_read_back_exactly(tmp_path, name):
    values = {k: np.random.default_rng(0).normal(size=c.shape) for k, c in CONTROLS.items()}
    write_controls(tmp_path, values, CONTROLS)
    np.testing.assert_equal(read_controls(tmp_path / name, CONTROLS), values)


def test_a_coarse_table_is_interpolated_and_may_leave_controls_out(tmp_path):
    (tmp_path / "c.csv").write_text("Time;FILE\n0;0\n0,5;5\n")
    values = read_controls(tmp_path / "c.csv", CONTROLS)
    assert list(values) == ["file"]
    np.testing.assert_allclose(values["file"], [[1, 1], [2, 2], [3, 3], [4, 4]])


def test_a_table_that_ends_long_before_the_run_warns(tmp_path):
    (tmp_path / "c.csv").write_text("time,file\n0,0\n0.2,5\n")
    with pytest.warns(UserWarning, match="held constant"):
        assert read_controls(tmp_path / "c.csv", CONTROLS)["file"][-1, 0] == 5


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,flie\n0,1\n1,1", "'flie' is no control"),
        ("time,file[0]\n0,1\n1,1", r"no column 'file\[1\]'"),
        ("time,file\n0,1\n0.1,1", "needs values from 0.1 to 0.4"),
        ("time,file\n0,1\n1,1\n1,2", "line 4"),
        ("time,k\n0,1\n1,2", "constant in time"),
        ("file,k\n0,1\n1,1", "no column 'time'"),
        ("0.5,1.5\n1.5,2.5", "header row"),
    ],
)
def test_a_faulty_table_is_refused_with_the_cause(tmp_path, text, words):
    (tmp_path / "c.csv").write_text(text)
    with pytest.raises(fb.InputError, match=words):
        read_controls(tmp_path / "c.csv", CONTROLS)


def frames(path):
    import pyvista

    reader = pyvista.PVDReader(path)
    return {item.time: pyvista.read(path.parent / item.path) for item in reader.datasets}


def state_on(msh, step):
    """Fields of many elements, each of which holds x or x² exactly."""
    domain = fb.Domain(msh)
    cell, dim = msh.basix_cell(), msh.topology.dim
    elements = {
        "up": mixed_element([element("P", cell, 2, shape=(dim,)), element("P", cell, 1)]),
        'a<b&"c"': element("DG", cell, 1),
        "mean": element("DG", cell, 0),
        "stress": quadrature_element(cell, degree=2),
    }
    fields = {name: fem.Function(fem.functionspace(domain.mesh, e)) for name, e in elements.items()}
    fields["up"].sub(0).interpolate(lambda x: x[:dim] ** 2)
    for field in (fields["up"].sub(1), fields['a<b&"c"'], fields["mean"]):
        field.interpolate(lambda x: x[0])
    return SimpleNamespace(step=step, time=float(step), domain=domain, fields=fields)


MESHES = {
    "interval": lambda n: mesh.create_unit_interval(MPI.COMM_SELF, n),
    "triangle": lambda n: mesh.create_unit_square(MPI.COMM_SELF, n, n),
    "quadrilateral": lambda n: mesh.create_unit_square(
        MPI.COMM_SELF, n, n, mesh.CellType.quadrilateral
    ),
    "tetrahedron": lambda n: mesh.create_unit_cube(MPI.COMM_SELF, n, n, n),
}


@pytest.mark.parametrize("cell", MESHES)
def test_the_series_holds_any_element_across_a_change_of_mesh_and_is_drawn(tmp_path, cell):
    from fbcontrol.output.drawing.fields import snapshots

    states = [state_on(MESHES[cell](2 + step), step) for step in range(2)]
    series = Series(tmp_path, "series", np.arange(2))
    for state in states:
        series(state)
    for state, grid in zip(states, frames(tmp_path / "series.pvd").values(), strict=True):
        x = grid.points[:, 0]
        assert grid.n_cells == state.domain.num_cells and "stress" not in grid.array_names
        np.testing.assert_allclose(grid["up[0]"].reshape(len(x), -1)[:, 0], x**2, atol=1e-12)
        np.testing.assert_allclose([grid["up[1]"], grid['a<b&"c"']], [x, x], atol=1e-12)
        np.testing.assert_allclose(grid["mean"], grid.cell_centers().points[:, 0], atol=1e-12)
    snapshots(tmp_path / "s.png", tmp_path, {"series": ""}, Look(color="up"))
    assert coloured_fraction(tmp_path / "s.png") > (0.003 if cell == "interval" else 0.15)


def coloured_fraction(path):
    return np.mean(np.ptp(np.asarray(Image.open(path).convert("RGB")), axis=2) > 40)


def test_a_long_run_is_thinned(tmp_path):
    series, state = Series(tmp_path, "series", np.arange(501)), state_on(MESHES["interval"](2), 0)
    for state.step in range(501):
        state.time = float(state.step)
        series(state)
    times = list(frames(tmp_path / "series.pvd"))
    assert len(times) == 61 and times[::30] == [0, 250, 500]


def test_two_ranks_write_the_moving_mesh_and_draw_it(tmp_path):
    done = run(STEFAN, *TINY[:-1], "simulate", "--set", "initial=10", "--out", tmp_path, ranks=2)
    assert done.returncode == 0 and not done.stderr
    first, *_, last = frames(tmp_path / "series.pvd").values()
    areas = [abs(grid.compute_cell_sizes()["Area"]).sum() for grid in (first, last)]
    assert areas == pytest.approx([0.36, summary(tmp_path)["volume"]])
    assert coloured_fraction(tmp_path / "snapshots.png") > 0.05
    assert Image.open(tmp_path / "animation.gif").n_frames == 5


def test_a_crashed_renderer_is_a_warning_and_plot_draws_everything_again(
    tmp_path, monkeypatch, capsys
):
    def figures(f):
        rest = f.simulate("at rest", 0.0)
        f.snapshots("both", times=[0, 0.2], compare=["at rest"], color="theta")
        f.snapshots("wrong", color="absent")
        f.curves("cost", {r"$\nonsense$": (rest.times, rest.times**2)})
        f.heatmap("control", rest.times[1:], range(6), f.controls["c"][:, 2])

    def case(settings):
        return replace(stefan.case(settings), figures=figures)

    crash, out = tmp_path / "crash", tmp_path / "out"
    crash.write_text("#!/bin/sh\nkill -SEGV $$\n")
    crash.chmod(0o755)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", str(crash))
        fb.main(case, stefan.Settings, argv=[*TINY[:-1], "--max-evaluations=4", f"--out={out}"])
    assert "crashed" in capsys.readouterr().err and summary(out)["status"] == "max_evaluations"
    with pytest.raises(SystemExit, match="1"):
        command.main(["plot", str(out)])
    (line,) = capsys.readouterr().err.splitlines()
    assert "wrong.png" in line and "theta" in line
    drawn = {path.stem: coloured_fraction(path) for path in out.glob("*.png")}
    assert drawn.keys() == {
        "history",
        "snapshots",
        "controls",
        "observables",
        "both",
        "cost",
        "control",
    }
    assert min(drawn.values()) > 0.002
    assert stefan_main(out, "gradient", "--overwrite") == 0 and not list(out.glob("*.png"))


def test_a_frame_that_cannot_be_written_fails_the_run(tmp_path):
    (tmp_path / "series").write_text("in the way")
    with pytest.raises(fb.RunError, match="cannot write"):
        Series(tmp_path, "series", np.arange(2))(state_on(MESHES["interval"](2), 0))
