"""Detached states, and going on from them."""

import json
from pathlib import Path

import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from cases import P1
from dolfinx import fem
from mpi4py import MPI
from pytest import approx
from ufl import as_vector, sin

import fbcontrol as fb
from fbcontrol.physics import Fluid, Material, Phase, Surface, Wall, free_surface_flow, stefan
from meshes import bent, box, taylor_hood

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error", "ignore:On straight cells")]


@pytest.fixture
def file(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path) / "state.npz"


def melting(m):
    T, _ = m.field("T", ("Lagrange", 2), initial=(1 - m.x[0]) * (1 + m.x[1] ** 2))
    hot = m.control("c", time="constant") * (1 + m.x[1] ** 2 + sin(5 * m.t))
    material = Material(liquid=Phase(), gibbs_thomson=0.01)
    stefan(m, T, material, fixed="back", sliding=("top", "bottom"), temperatures={"back": hot})
    m.observe("warming", m.ddt(T) * m.dx)
    m.running_cost(T * m.dx + m.ddt(T) * m.dx)


def sloshing(m):
    walls = [Surface("top", tension=0.01), Wall(("back", "front", "bottom"), slip=np.inf)]
    push = as_vector([m.control("c", time="constant") * sin(5 * m.t), 0])
    flow = free_surface_flow(m, Fluid(1, 0.1), walls, gravity=(0, -1), acceleration=push)
    m.running_cost(flow.velocity**2 * m.dx)


def sums(state):
    """Numbers that tell states apart, whatever their partition."""
    forms = [field**2 * ufl.dx for field in state.fields.values()]
    own = [state.domain.comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms]
    return [state.time, *state.domain.boundary_points().sum(axis=0), *own]


def run(describe, start, steps, **options):
    options = {"scheme": "bdf2", "time_rule": "trapezoid"} | options
    return fb.Problem(describe, start, dt=0.02, steps=steps, **options).simulate(0.8)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("describe", [melting, sloshing, cases.implicit, cases.given])
def test_a_run_in_parts_equals_the_run_in_one(describe, scheme, file):
    whole = run(describe, box(), 6, scheme=scheme)
    parts = [run(describe, box(), 1, scheme=scheme)]
    parts.append(run(describe, parts[0].state, 2, scheme=scheme))
    parts[1].state.save(file)
    parts.append(run(describe, fb.State.load(file), 3, scheme=scheme))
    assert sums(parts[2].state) == approx(sums(whole.state), rel=1e-10, abs=0)
    assert parts[2].times == approx(whole.times[3:])
    if describe is not cases.implicit:  # Whose cost is a final one.
        assert sum(part.cost for part in parts) == approx(whole.cost, rel=1e-10)
    for name, values in whole.observables.items():
        assert parts[2].observables[name] == approx(values[3:], rel=1e-9)


@pytest.mark.parametrize("first", [2, 3])
@pytest.mark.parametrize("rule", [fb.Remeshing(every=2), fb.Remeshing(0, stretch=1.03)])
@pytest.mark.long_on_ranks
def test_so_it_does_with_remeshing(first, rule, file):
    whole, begun = (run(melting, box(), steps, remesh=rule) for steps in (7, first))
    begun.state.save(file)
    for state in (begun.state, fb.State.load(file)):
        rest = run(melting, state, 7 - first, remesh=rule)
        assert begun.remeshes + rest.remeshes == whole.remeshes > 1
        assert sums(rest.state) == approx(sums(whole.state), rel=1e-9, abs=0)


def test_uneven_levels_go_on_from_a_copy_in_a_callback():
    times, kept = np.array([1, 1.01, 1.03, 1.04, 1.07]), []
    problem = fb.Problem(melting, box(), times=times, scheme="bdf2")
    whole = problem.simulate(0.8, lambda state: kept.append(state.copy()))
    problem.simulate(0.1)  # It must not reach the copies.
    for k in (0, 2):
        rest = fb.Problem(melting, kept[k], times=times[k:], scheme="bdf2")
        assert rest.domain.volume() == approx(kept[k].domain.volume())
        assert sums(rest.simulate(0.8).state) == approx(sums(whole.state), rel=1e-10, abs=0)
    with pytest.raises(fb.InputError, match=r"state is at t = 1\.03.*Add state\.time"):
        fb.Problem(melting, kept[2], times=[0, 1])


def elements(m):
    cell = m.mesh.basix_cell()
    bubble = basix.ufl.element("Bubble", cell, 3)
    mini = basix.ufl.enriched_element([basix.ufl.element("Lagrange", cell, 1), bubble])
    kinds = [("Lagrange", 3), ("DG", 1, (2, 2), True), ("Real", 0, (2,)), ("N1curl", 2), ("RT", 1)]
    kinds += [taylor_hood(m), basix.ufl.blocked_element(mini, (2,))]
    for k, element in enumerate([*kinds, basix.ufl.quadrature_element(cell, degree=2)]):
        u, v = m.field(f"u{k}", element)
        data = ufl.as_tensor(np.ones(u.ufl_shape).tolist()) if u.ufl_shape else 1
        with m.at_start():
            m.solve(
                ufl.inner(u - sin(3 * m.x[0] + m.x[1]) * data, v) * m.dx(degree=2 if k > 6 else 8),
                u,
            )
        m.observe(f"moment {k}", ufl.inner(u, data) * m.x[0] * m.dx(degree=2))
    m.move(m.control("c") * m.x)


def test_any_element_passes_through_a_file_to_another_number_of_ranks(file):
    begun = run(elements, box(warp=bent), 1)
    begun.state.save(file)
    state = fb.State.load(file, MPI.COMM_SELF)
    assert state.domain.comm.size == 1 and state.domain.is_interface("middle")
    rest = run(elements, state, 1)
    for name, values in begun.observables.items():
        assert rest.observables[name][0] == approx(values[-1], rel=1e-12), name


def filling(m):
    y, v = m.field("y", P1, initial=5)
    m.solve((m.ddt(y) - m.control("c")) * v * m.dx, y)
    m.final_cost(y * m.dx)


def test_an_edit_to_a_state_counts_in_full_and_reaches_no_earlier_problem():
    state = run(filling, box(), 3).state
    before = fb.Problem(filling, state, dt=0.02, steps=5, scheme="bdf2")
    state.fields["y"].x.array[:] = 1
    state.domain.points[:] *= 2
    assert run(filling, state, 5).cost == approx(4 * (1 + 0.8 * 0.1))
    assert before.cost(0.8) == approx(5 + 0.8 * 0.16)
    by_hand = fb.State(0, 7.0, state.domain, state.fields)
    assert run(filling, by_hand, 5).cost == approx(4 * (1 + 0.8 * 0.1))


def test_another_scheme_or_a_new_field_starts_without_a_history():
    def more(m):
        filling(m)
        z, v = m.field("z", P1, initial=m.t + m.x[0])
        m.solve((m.ddt(z) - 1) * v * m.dx, z)
        m.final_cost(z * m.dx)

    assert run(filling, run(filling, box(), 3, scheme="euler").state, 2).cost == approx(5.08)
    assert run(more, run(filling, box(), 3).state, 2).cost == approx(5.08 + 0.6)


def test_a_live_state_warns_when_it_is_read_too_late():
    kept = []
    fb.Problem(filling, box(), dt=1, steps=1).simulate(0, kept.append)
    assert [state.time for state in kept] == [0, 1]
    for name in ("domain", "fields"):
        with pytest.warns(UserWarning, match=r"Keep state\.copy\(\)"):
            getattr(kept[0], name)
    for use in (fb.State.copy, lambda state: run(filling, state, 1)):
        with pytest.raises(fb.InputError, match="callback has returned"):
            use(kept[0])


def test_a_problem_that_does_not_fit_the_state_is_told(recwarn):
    state = run(filling, box(), 1).state
    with pytest.raises(fb.InputError, match="another element"):
        run(lambda m: m.field("y", ("DG", 0), initial=1), state, 1)
    run(lambda m: m.field("Y", P1, initial=m.control("c", time="constant")), state, 1)
    texts = " ".join(str(warning.message) for warning in recwarn)
    assert ("no field 'Y'" in texts and "only at the start" in texts) or MPI.COMM_WORLD.rank


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda arrays: arrays.pop("fields/0"), "damaged"),
        (lambda arrays: arrays.update(header=json.dumps({"state format": 2})), "Update fbcontrol"),
        (lambda arrays: arrays.update(header=np.array([{}])), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(file, change, words):
    run(filling, box(), 1).state.save(file)
    if MPI.COMM_WORLD.rank == 0:
        change(arrays := dict(np.load(file)))
        np.savez(file, **arrays)
    with pytest.raises(fb.InputError, match=words):
        fb.State.load(file)


def test_a_file_of_the_first_format_opens():
    state = fb.State.load(Path(__file__).with_name("state_1.npz"))
    rest, whole = run(cases.melting, state, 3), run(cases.melting, box(n=2), 5)
    assert sums(rest.state) == approx(sums(whole.state), 1e-6)
