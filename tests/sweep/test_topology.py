"""Runs through changes of topology: their events, their guards, and their derivatives."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import ufl
from cases import P1
from dolfinx import fem
from mpi4py import MPI
from pytest import approx
from ranks import warns
from topology_cases import discs, meshed
from ufl import dot, grad

import fbcontrol as fb
from fbcontrol.physics import mesh_velocity
from fbcontrol.remesh.surgery import Contact
from fbcontrol.remesh.surgery.drawing import Drawing
from fbcontrol.remesh.surgery.outline import Outline
from fbcontrol.remesh.surgery.tips import Tip, trimmed
from meshes import box, near

from dolfinx.mesh import create_interval, create_rectangle  # isort: skip

LENGTHS = fb.Remeshing(0.1, 4, merge=0.1, split=0.1, vanish=0.1)


def strained(m, rates, width=1e3, centre=(0, 0), is_round=False, **control):
    """The nodes near a centre move towards it or away, at a rate for each axis, and carry heat."""
    T, v = m.field("T", P1, initial=1 + m.x[0] / 2)
    c, dim = m.control("c", **{"time": "constant", "initial": 1} | control), m.domain.dim
    A, x = (fem.Constant(m.mesh, np.array(a[:dim], dtype=float)) for a in (rates, centre))
    bump = ufl.exp(-((m.x - x) ** 2) / fem.Constant(m.mesh, float(width**2)))
    m.move(c * (1 + T / 10) * bump * ufl.elem_mult(A, m.x - x))
    m.solve((m.ddt(T) * v + 0.1 * dot(grad(T), grad(v)) - c * v) * m.dx(degree=2), T)
    m.conserve("heat", T * m.dx(degree=2), T)
    m.final_cost(T**2 * (2 + m.x[0]) * m.dx(degree=2))
    if is_round:
        m.radius()


def on_a_wall(shapes):
    """Plane shapes cut off at y = 0, which is the "wall"."""
    return meshed(
        f"""{shapes} Rectangle(9) = {{-3, -3, 0, 6, 3}};
        BooleanDifference{{Surface{{1:n}}; Delete;}}{{Surface{{9}}; Delete;}}
        wall() = Curve In BoundingBox{{-3, -1e-3, -1, 3, 1e-3, 1}};
        front() = Curve{{:}}; front() -= wall();
        Physical Curve("wall") = wall(); Physical Curve("front") = front();
        Physical Surface("inside") = Surface{{:}};""",
        0.25,
        1,
    )


def slab():
    """A layer "solid" from x = −0.2 to 0.2, between two of liquid."""
    mesh = create_interval(MPI.COMM_WORLD, 10, [-1, 1])
    boundaries = {"front": lambda x: np.isclose(abs(x[0]), 0.2), "wall": near(0, -1)}
    return fb.Domain(mesh, subdomains={"solid": lambda x: abs(x[0]) < 0.2}, boundaries=boundaries)


def pair(**options):
    return discs([(-0.42, 0, 0.35), (0.42, 0.03, 0.35)], 0.3, **{"degree": 1} | options)


def hole(**options):
    return discs([(0, 0, 0.09)], 0.5, 1, wall=1, **options)


def strip(width, height):
    """From the origin."""
    mesh = create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (width, height)], [1 + int(7 * width), 1 + int(7 * height)]
    )
    return fb.Domain(mesh, boundaries={"wall": near(0, 0), "side": near(0, width)})


RUNS = {
    "merge": (pair, {"rates": (-2, 0)}),
    "merge of interfaces": (partial(pair, wall=1), {"rates": (-2, 0), "width": 0.2}),
    "merge on curved cells": (partial(pair, degree=2), {"rates": (-2, 0)}),
    "merge on a wall": (
        partial(on_a_wall, "n = 2; Disk(1) = {-.57, -.1, 0, .5}; Disk(2) = {.57, -.1, 0, .5};"),
        {"rates": (-2.5, 0)},
    ),
    "split": (
        partial(strip, 0.6, 0.14),
        {"rates": (0, -2), "width": 0.2, "centre": (0.3, 0.07)},
    ),
    "split about an axis": (
        partial(strip, 0.1, 0.8),
        {"rates": (-3.3, 0), "width": 0.25, "centre": (0, 0.4), "is_round": True},
    ),
    "vanish of a hole": (partial(hole, holes=True), {"rates": (-3, -3), "width": 0.25}),
    "vanish of a phase": (hole, {"rates": (-3, -3), "width": 0.25}),
    "vanish in 1D": (slab, {"rates": (-7,), "width": 0.25}),
    "attach": (
        partial(discs, [(0.55, 0, 0.3)], 0.3, 1, wall=1),
        {"rates": (-5, 0), "width": 0.3, "centre": (1, 0)},
    ),
    "detach": (
        partial(on_a_wall, "n = 1; Disk(1) = {0, .395, 0, .4};"),
        {"rates": (-1.5, 0), "width": 0.3},
    ),
}


@cache
def mesh(name):
    return RUNS[name][0]()


def problem(name, changes=(), **options):
    describe = partial(strained, **RUNS[name][1] | dict(changes))
    rule = replace(LENGTHS, fronts="front") if name == "attach" else LENGTHS  # Its wall moves.
    options = {"dt": 0.05, "steps": 5, "remesh": rule} | options
    return fb.Problem(describe, mesh(name), **options)


def kinds(run):
    return [event.kind for event in run.events]


@pytest.mark.mpi
@pytest.mark.parametrize("name", RUNS)
def test_taylor_rates_are_two_and_three(name):
    own = problem(name, scheme="bdf2" if len(name) % 2 else "euler")
    run = own.evaluate()
    assert kinds(run) == name.split()[:1] and run.events[0].time < run.times[-1]
    check = fb.check(own, hessian=True)
    assert check.passed and max(check.taylor_rates) < 2.5, check


@pytest.mark.mpi
def test_checkpoints_a_field_control_and_adaptive_steps():
    field = {"element": P1, "time": 3}
    options = {"scheme": "bdf2", "steps": None, "until": 0.25, "time_tolerance": 3e-2}
    whole, tight = (problem("merge", field, memory=memory, **options) for memory in (None, 0.2))
    assert kinds(whole.evaluate()) == ["merge"] and fb.check(whole).passed
    assert tight.derivative()["c"] == approx(whole.derivative()["c"], rel=1e-9)


@pytest.mark.parametrize("name", ["merge", "merge of interfaces", "split", "detach"])
def test_surgery_keeps_the_volume_and_its_derivative(name):
    def describe(m):  # The motion scales every volume alike, so surgery must add nothing.
        rate = fem.Constant(m.mesh, np.array([0, -2.0] if name == "split" else [-2.0, 0]))
        m.move(m.control("c", time="constant", initial=1) * ufl.elem_mult(rate, m.x))
        m.final_cost(1 * m.dx("inside" if name != "split" else None))

    domain = mesh(name) if name != "split" else dumbbell()
    rule = replace(LENGTHS, vanish=None, fronts="front")
    run = fb.Problem(describe, domain, dt=0.02, steps=12, remesh=rule).evaluate()
    whole = fb.Problem(describe, domain, times=run.times)
    assert kinds(run) == name.split()[:1] and run.events[0].lost["volume"] < 1e-6
    assert run.cost == approx(whole.cost(), rel=1e-6)
    assert run.derivative() == approx(whole.derivative()["c"].item(), rel=2e-3)


def dumbbell():
    return meshed(
        """Disk(1) = {-0.38, 0, 0, 0.386}; Disk(2) = {0.38, 0, 0, 0.386};
        BooleanUnion{Surface{1}; Delete;}{Surface{2}; Delete;}
        Physical Curve("front") = Curve{:}; Physical Surface("inside") = Surface{:};""",
        0.25,
        1,
    )


def test_parts_that_move_apart_do_not_merge_and_a_piece_that_grows_stays():
    wide = fb.Remeshing(0.1, 4, merge=0.3, split=0.3, vanish=0.3)
    assert problem("merge", {"rates": (1, 0)}, remesh=wide).simulate().events == []
    assert problem("vanish of a phase", {"rates": (1, 1)}, remesh=wide).simulate().events == []


def passing(m):
    """The two discs run into each other, at the speed c."""
    speed = m.control("c", initial=1) * ufl.as_vector([-ufl.sign(m.x[0]), 0])
    m.move(speed * ufl.min_value(abs(m.x[0]) / fem.Constant(m.mesh, 0.02), 1))
    m.constrain("area", 1 * m.dx, lower=0, when="always")
    m.observe("speed", speed[0] ** 2 * m.dx)


def test_a_step_that_would_overshoot_is_divided_and_keeps_its_control():
    own = fb.Problem(passing, mesh("merge"), times=[0, 0.01, 0.045, 0.05], remesh=LENGTHS)
    run = own.simulate([0.5, 3, 0.1])
    (event,), inner = run.events, (run.times > 0.01) & (run.times <= 0.045)
    assert 0.05 < 0.14 - 2 * (0.005 + 3 * (event.time - 0.01)) < 0.1 and inner.sum() > 1
    assert set(own.times) <= set(run.times) and len(run.constraints["area"]) == 3
    assert run.observables["speed"][inner] / run.constraints["area"][0] == approx(9, rel=0.1)


def test_a_held_plan_is_left_where_the_topology_takes_another_course():
    own = problem("merge")
    plan = own.evaluate(1.0).plan
    near, far, apart, early = (own.evaluate(c, plan) for c in (1.01, 0.1, -1.0, 3.0))
    assert near.follows_plan and not near.stale and far.follows_plan and far.stale
    assert kinds(apart) == [] and kinds(early) == ["merge"]
    for held in (apart, early):
        assert not held.follows_plan and held.cost == approx(own.cost(held.controls), rel=0.1)


def test_a_surgery_that_cannot_be_made_is_put_off_and_then_explained():
    own = problem("attach", remesh=LENGTHS, steps=30)  # The wall moves, and so counts as a front.
    with pytest.raises(fb.RunError, match=r"has to change at t = .*different regions would meet"):
        own.simulate()


def test_with_the_lengths_off_the_error_names_them():
    def describe(m):
        m.move(ufl.as_vector([-ufl.sign(m.x[0]), 0]))

    with pytest.raises(fb.RunError, match=r"ran into itself.*Remeshing\(merge=, split=, vanish=\)"):
        fb.Problem(describe, mesh("merge"), dt=0.1, steps=1).simulate()


@pytest.mark.parametrize(
    ("cell", "rule", "words"),
    [
        ("tetrahedron", {"merge": 0.1}, "not in 3D"),
        ("quadrilateral", {"split": 0.1}, "quadrilateral"),
        ("triangle", {"vanish": 5}, "unit of the mesh"),
        ("triangle", {"vanish": -1}, "lengths from 0 up"),
        ("triangle", {"merge": 0.1, "fronts": "edge"}, "front 'edge', but the mesh has"),
    ],
)
def test_what_cannot_work_is_refused_at_once(cell, rule, words):
    with pytest.raises(fb.InputError, match=words):
        fb.Problem(lambda m: m.move(m.x), box(cell, 2), dt=1, steps=1, remesh=fb.Remeshing(**rule))


@pytest.mark.mpi
def test_a_run_goes_on_from_a_state_with_an_empty_region(tmp_path):
    def describe(m):
        strained(m, **RUNS["vanish of a phase"][1])
        m.observe("front", 1 * m.dS("front") + 1 * m.dx("inside"))

    options = {"dt": 0.05, "remesh": LENGTHS}
    whole, begun = (fb.Problem(describe, hole(), steps=n, **options).simulate() for n in (7, 5))
    begun.state.save(file := MPI.COMM_WORLD.bcast(tmp_path) / "state.npz")
    rest = fb.Problem(describe, fb.State.load(file), steps=2, **options).simulate()
    assert rest.cost == approx(whole.cost, rel=1e-9) and not rest.observables["front"].any()
    assert list(rest.final.subdomains) == list(hole().subdomains)


def test_the_run_ends_when_nothing_is_left_and_stop_when_sees_the_end():
    def describe(m, stops):
        m.move(-m.control("c", time="constant", initial=1) * m.x)
        m.final_cost(m.t)
        if stops:
            m.stop_when(1 * m.dx, below=0)

    disc, options = discs([(0, 0, 0.08)], 1, 1), {"dt": 0.02, "steps": 150, "remesh": LENGTHS}
    with warns("Nothing is left of the mesh"):
        run = fb.Problem(partial(describe, stops=False), disc, **options).simulate()
    assert kinds(run) == ["vanish"] and run.times[-1] == approx(np.log(1.6), rel=0.05)
    stopped = fb.Problem(partial(describe, stops=True), disc, **options)
    assert stopped.derivative()["c"] == approx(-np.log(16), rel=0.03) and fb.check(stopped).passed


def test_a_ring_reaches_the_axis_which_gets_a_name():
    def describe(m):
        normal = mesh_velocity(m, m.n, free="front", weight=m.radius())
        m.move(normal)

    run = fb.Problem(
        describe, discs([(0.45, 0, 0.3)], 0.2, 1), dt=0.05, steps=4, remesh=LENGTHS
    ).simulate()
    assert kinds(run) == ["attach"] and not run.final.boundary_points("axis")[:, 0].any()
    assert run.volume == approx(0.25 * (np.pi - np.arccos(0.9) + 0.9 * 0.19**0.5), rel=0.04)


def test_the_optimiser_crosses_to_another_topology_and_the_results_show_it(tmp_path):
    def describe(m):
        m.move(
            m.control("c", time="constant", initial=0.2, lower=0, upper=4)
            * ufl.as_vector([-m.x[0], 0])
        )
        m.final_cost((m.integral(1 * m.dx) - 0.35) ** 2)

    argv = ["--out", str(tmp_path), "--no-verify", "--set", "remesh=0.2"]
    fb.main(describe, mesh=mesh("merge"), dt=0.05, steps=5, remesh=LENGTHS, argv=argv)
    saved = fb.load(tmp_path)
    assert saved.summary["volume"] == approx(0.35, rel=0.03)
    assert [event["kind"] for event in saved.summary["events"]] == ["merge"]
    assert saved.history["topology"][0] == 0 and saved.history["topology"].sum() == 1
    assert (tmp_path / "events.png").exists() and "draw" not in str(saved.summary["warnings"])


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_remesh_keeps_a_named_line_that_moves_and_needs_no_names(cell):
    def describe(m):
        m.move(m.x)

    whole, rule = box(cell).mesh, replace(LENGTHS, every=1)
    named = fb.Domain(
        whole, boundaries={"line": near(0, 0.5)}, subdomains={"a": lambda x: x[0] < 0.5}
    )
    named.subdomains.clear()
    for domain in (fb.Domain(whole), named):
        run = fb.Problem(describe, domain, dt=0.1, steps=2, remesh=rule).simulate()
        assert run.remeshes == 1 and run.volume == approx(1.21**domain.dim)
    assert run.final.boundary_points("line")[:, 0] == approx(0.605)


def closing(m, level=None):
    m.move(-m.control("c", time="constant", initial=1) * m.x * ufl.exp(-16 * m.x**2))
    m.final_cost(1 * m.dx("solid") if m.domain.dim == 1 else 1 * m.dx)
    if level:
        m.stop_when(1 * m.dx("solid"), below=level)


def test_a_change_waits_for_a_level_that_is_about_to_be_reached():
    run = fb.Problem(
        partial(closing, level=0.05), slab(), dt=0.1, steps=40, remesh=LENGTHS
    ).evaluate()
    assert run.stopped and run.events == [] and run.cost == approx(0.05, rel=1e-8)


def test_lengths_that_are_missing_or_too_large_and_a_loss_that_is_not_declared_are_told():
    def run(rule, steps):
        return fb.Problem(closing, hole(holes=True), dt=0.3, steps=steps, remesh=rule).evaluate()

    with pytest.raises(fb.RunError, match=r"hole at .* shrinks to nothing.*vanish="):
        run(fb.Remeshing(0.01, 100, merge=0.3), 10)
    with warns("changes at once, by vanish"):
        early = run(fb.Remeshing(vanish=0.5), 2)
    with warns("derivatives leave out what it held"):
        early.derivative()


def test_a_trim_never_takes_a_whole_piece():
    outline = Outline.of(discs([(0, 0, 0.045)], 1, 1).gather())
    for length in np.linspace(0.1, 0.25, 31):  # The stretch to trim is longer than the rim.
        tip = Contact("trim", np.zeros(2), 0.01, 0.025, 1.0, Tip(outline.edges[0, 0], length))
        with pytest.raises(fb.RunError, match="too small"):
            trimmed(Drawing(outline), tip)
