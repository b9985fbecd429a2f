"""What the pictures show without being asked."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from PIL import Image
from pytest import approx

import fbcontrol as fb
from fbcontrol.model.look import Look
from fbcontrol.output.control_charts import Applied, control_panels
from fbcontrol.output.drawing import inline
from fbcontrol.output.drawing.panels import figure_of
from fbcontrol.output.run_charts import history_panels
from fbcontrol.output.series import pieces_of
from fbcontrol.output.sheet import Sheet
from meshes import box


def by_label(panel):
    return {line.label: np.array(line.y, float) for line in panel.lines}


def test_controls_have_their_bounds_units_and_first_guess(optimum, saved):
    (panel,) = Sheet.read(saved.folder).charts["controls"]
    lines = by_label(panel)
    assert (panel.xlabel, panel.ylabel) == ("time (s)", "<i>W</i>")
    assert lines.pop("optimised") == approx(*optimum[1].controls.values())
    expected = {"first guess": 0.5, "lower bound 0": 0, "upper bound 4": 4}
    assert {label: y.mean() for label, y in lines.items()} == expected


def test_observables_have_their_limits_and_other_constraints_a_panel(optimum, saved):
    problem, result = optimum
    peak, energy, mean = Sheet.read(saved.folder).charts["observables"]
    (name,), run = problem.simulate().observables, problem.simulate(result.controls)
    lines = by_label(mean)
    assert lines.pop("first guess") == approx(problem.simulate().observables[name])
    assert lines.pop("optimised").max() == approx(0.6, rel=1e-3)
    assert [(label[-15:], y.mean()) for label, y in lines.items()] == [("upper limit 0.6", 0.6)]
    assert by_label(peak)["optimised"] == approx(run.constraints["peak"].reshape(8, -1).max(axis=1))
    assert by_label(energy)["optimised"][-1:] == approx(run.constraints["energy"])
    assert Sheet.read(saved.folder).rows == {"first guess": "first guess", "series": "optimised"}
    for stem in ("controls", "observables", "history", "snapshots"):
        assert np.asarray(Image.open(saved.folder / f"{stem}.png").convert("L")).std() > 10


def test_the_history_shows_why_a_cost_rose():
    columns = {"cost": [1, 2, 3], "gradient_norm": [1, 1, 1], "violation": [5, 1, 0]}
    history = {
        key: np.array(own, float) for key, own in (columns | {"evaluations": [1, 2, 3]}).items()
    }
    cost, _, violation = history_panels(history)
    assert by_label(cost)["breaks a constraint"] == approx([1, 2])
    assert by_label(violation)[""] == approx([5, 1, 0])
    assert figure_of([violation])[0].axes[0].get_ylim()[0] < 0


def test_every_kind_of_control_is_drawn():
    def describe(m):
        P1, terms = ("Lagrange", 1), m.duration(initial=2)
        terms += m.control("number", time="constant", initial=3, upper=9, unit="K")
        terms += m.control("array", (2, 2), time="constant")[0, 0] + m.control("many", (20,))[0]
        for time in ("constant", 2):
            terms += m.control(f"rim {time}", element=P1, on="front", time=time, lower=0)
            terms += m.control(f"vector {time}", element=(*P1, (2,)), time=time)[0]
        m.final_cost(terms * m.dx)

    problem = fb.Problem(describe, box("triangle", 4), dt=0.5, steps=2)
    applied = Applied("", problem.controls, problem.unpack(problem.pack()), 0.0)
    panels = control_panels(applied, applied, Look(time="s", length="m"))
    assert [(p.title, p.xlabel, p.ylabel) for p in panels if p.shades or "=" in p.title] == [
        ("duration = 2 s", "", "s"),
        ("number = 3", "", ""),
        ("many", "time (s)", "entry"),
        ("vector constant", "x (m)", "y (m)"),
        ("rim 2", "time (s)", "y (m)"),
        ("vector 2, mean over its times", "x (m)", "y (m)"),
    ]
    assert panels[3].lines[0].x == approx([0, 1, 2])  # The duration has stretched the steps.
    assert len(figure_of(panels)[0]._repr_png_()) > 10_000


def scene_of(domain, look=None, **formulas):
    """The scene of fields that are given as (element, function of x)."""
    fields = {}
    for name, (element, formula) in formulas.items():
        fields[name] = fem.Function(fem.functionspace(domain.mesh, element))
        fields[name].interpolate(formula)
    return inline._scene(pieces_of(domain, fields), look or Look())


def test_each_phase_gets_half_of_the_colours():
    def temperature(x):
        return 1511 + np.where(x[0] < 0.5, 2400, 10) * (x[0] - 0.5)

    scale = scene_of(box("triangle", 4), T=(("Lagrange", 1), temperature)).scale
    assert np.asarray(scale.norm([311, 1511, 1513.5, 1516])) == approx([0, 0.5, 0.75, 1])


def test_the_zeros_outside_a_fields_region_do_not_take_up_the_scale():
    melt = ("Lagrange", 2), lambda x: (x[0] > 0.499) * (1511 + 4 * x[1])
    assert scene_of(box("triangle", 4), T=melt).scale.get_clim() == approx((1511, 1515))
    rising = ("Lagrange", 2), lambda x: np.maximum(x[0] - 0.5, 0)
    assert scene_of(box("triangle", 4), T=rising).scale.get_clim() == approx((0, 0.5))


@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_a_flow_has_arrows_on_both_sides_of_its_axis_in_any_units(size):
    domain = box("triangle", 4)
    domain.points[:] *= size
    vector = ("Lagrange", 2, (2,))
    fields = {"w": (vector, lambda x: x[:2]), "flow": (vector, lambda x: 1 + 0 * x[:2])}
    scene = scene_of(fb.curved(domain), Look(mirror=True, length="m"), **fields)
    scene.show(axes := figure_of([], spare=1)[1][0], 0)
    (arrows,) = axes.collections
    assert arrows.N == len(np.unique(arrows.X)) * len(np.unique(arrows.Y)) > 100
    assert arrows.V * np.sign(arrows.X) == approx(arrows.U) and (arrows.V > 0).all()
    assert axes.get_xlabel() == "r (m)" and axes.get_xlim() == approx((-1.08 * size, 1.08 * size))
    assert scene_of(domain, w=fields["w"])._arrows is None


def test_a_flow_in_3d_has_arrows():
    swirl = {"u": (("Lagrange", 1, (3,)), lambda x: np.array([0.5 - x[1], x[0] - 0.5, 0 * x[2]]))}
    dark = []
    for flow in (None, ""):
        scene = scene_of(
            box("tetrahedron", 2),
            Look(flow=flow, color="T"),
            T=(("Lagrange", 1), lambda x: 1 + 0 * x[0]),
            **swirl,
        )
        scene.show(axes := figure_of([], spare=1)[1][0], 0)
        dark.append(np.mean(axes.images[0].get_array().max(axis=2) < 150))
    assert dark[0] > 2 * dark[1]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda m: m.units(of={"t": "K"}), "m.units names 't', but there are only T"),
        (lambda m: m.draw(color="theta"), "the fields are T"),
        (lambda m: m.draw(target=[1, 2, 3]), r"outline of shape \(n, 2\)"),
        (lambda m: m.observe("x", m.t, unit=1e-3), "a label"),
    ],
)
def test_a_mistake_about_pictures_shows_before_the_run(mistake, words):
    def describe(m):
        m.field("T", ("Lagrange", 1), initial=ufl.sin(m.x[0]))
        mistake(m)

    with pytest.raises(fb.InputError, match=words):
        fb.Problem(describe, box("triangle", 2), dt=1, steps=1)
