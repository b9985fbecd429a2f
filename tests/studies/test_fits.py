"""Fits, Gauss–Newton and error bars."""

import fit_cases
import numpy as np
import pytest
from cases import P1
from pytest import approx
from scipy.optimize import lsq_linear
from ufl import exp

import fbcontrol as fb
from meshes import box

TIMES = np.linspace(0.05, 1, 12)
NOISE = np.random.default_rng(0).standard_normal(12)

pytestmark = pytest.mark.filterwarnings("ignore:The (readings|residuals)", "ignore:.*at a bound")


def curve(law, readings, noise=0.1, steps=10, also=None, **controls):
    """Fits law(t, **controls), on a mesh that does nothing."""

    def describe(m):
        symbols = {name: m.control(name, time="constant", **own) for name, own in controls.items()}
        m.fit("y", law(m.t, **symbols), TIMES, readings, noise)
        if also:
            also(m, **symbols)

    return fb.Problem(describe, box("interval", 2), dt=1 / steps, steps=steps, scheme="bdf2")


def fitted(problem, **options):
    result = fb.minimize(problem, **options)
    assert (result.status, result.method) == ("converged", "gauss-newton")
    return fb.uncertainty(problem, result)


def line(t, a, b):
    return a + b * t


@pytest.mark.mpi
@pytest.mark.long_on_ranks
def test_the_exact_posterior_in_few_sweeps():
    assert [row for row in fit_cases.exact_posterior() if not row.passed] == []


@pytest.mark.long
def test_neumanns_parameters_need_the_thermocouple():
    assert [row for row in fit_cases.neumann_parameters(60) if not row.passed] == []


def test_readings_between_the_steps_and_gaps():
    readings = np.where(np.arange(12) == 4, np.nan, TIMES**2)
    run = curve(lambda t, a: a * t**2, readings, steps=20, a={"initial": 1}).simulate()
    assert run.fits["y"].times == approx(np.delete(TIMES, 4))
    assert run.fits["y"].model == approx(run.fits["y"].times ** 2, abs=1e-14)
    assert run.observables["y"] == approx(run.times**2)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_line_has_its_textbook_errors_in_any_units(unit):
    def observe(m, a, b):
        m.observe("ahead", a + 2 * b * unit)
        m.observe(
            "sensed", m.at(m.field("u", P1, initial=a * m.x[0])[0], 0.5) + m.integral(a * m.dx)
        )

    readings = 1 + 2 * TIMES + 0.1 * NOISE
    found = fitted(curve(lambda t, a, b: a + unit * b * t, readings, also=observe, a={}, b={}))
    (b, a), covariance = np.polyfit(TIMES, readings, 1, w=np.full(12, 10), cov="unscaled")
    assert [found.controls["a"], unit * found.controls["b"]] == approx([a, b])
    assert [unit * found.deviation["b"], found.deviation["a"]] == approx(np.diag(covariance) ** 0.5)
    assert found.bands["ahead"] == approx(np.sqrt([2, 1] @ covariance @ [2, 1]))
    assert found.bands["sensed"] == approx(1.5 * found.deviation["a"])
    assert not found.warnings
    drawn = [own["a"] for own in found.draw(2000)]
    assert np.std(drawn) == approx(found.deviation["a"], rel=0.05)


def test_a_far_start_bounds_and_resuming():
    def decay(t, a, b):
        return a * exp(-b * t)

    readings = 3 * np.exp(-2 * TIMES)
    problem = curve(decay, readings, 1e-3, 200, a={"initial": 0.01}, b={"initial": 30})
    first = fb.minimize(problem, max_evaluations=4)
    assert first.status == "max_evaluations"
    assert [*fitted(problem, resume=first).controls.values()] == approx([3, 2], rel=1e-5)

    found = fitted(curve(line, 1 + 2 * TIMES, 1, a={"lower": -5}, b={"upper": 1.5}))
    assert [*found.controls.values()] == approx([1 + 0.5 * TIMES.mean(), 1.5])
    assert "'b' is at a bound" in found.warnings[0]


def test_what_the_readings_cannot_determine_is_named():
    def law(t, a, b, c, idle):
        return c + a * b * t + 1e-30 * idle * t**2

    guesses = {name: {"initial": 1} for name in ("a", "b", "c", "idle")}
    found = fitted(curve(law, 1 + 4 * TIMES + 0.1 * NOISE, **guesses))
    assert sorted(map(sorted, found.undetermined)) == [["a", "b"], ["idle"]]
    assert [np.isinf(own) for own in found.deviation.values()] == [True, True, False, True]
    assert np.isfinite(found.bands["y"]).all()
    assert "cannot tell 'a' and 'b' apart" in str(found)

    held = fitted(curve(lambda t, a, b: a + b, 0 * TIMES, a={"prior": 3}, b={"prior": 3}))
    assert held.undetermined == [approx({"a": 1, "b": -1})]
    assert held.deviation["a"] == approx(3 / 2**0.5, rel=1e-3)


def test_a_first_guess_that_is_far_too_small_is_no_reason_to_give_up():
    found = fitted(curve(line, 1 + 2 * TIMES, a={"initial": 1}, b={"initial": 1e-12}))
    assert (found.controls["b"], found.undetermined) == (approx(2), [])


@pytest.mark.parametrize("lower", [-np.inf, 0.1])
def test_an_unknown_that_the_readings_hardly_see_does_not_run_off(lower):
    def heating(t, h, k):
        return 80 * (1 - exp(-t / (200 / h + 0.5 / k))) - 0.3 * h / k * exp(-t * h / 200)

    readings = [float(heating(t, 500, 40)) for t in TIMES]
    guesses = {"h": {"initial": 100, "lower": 1}, "k": {"initial": 40, "lower": lower}}
    found = fitted(curve(heating, readings, 0.3, 100, **guesses), max_evaluations=12)
    assert [*found.controls.values()] == approx([500, 40], rel=0.01)


def test_residuals_beyond_the_noise_and_a_point_off_the_optimum_are_reported():
    problem = curve(line, TIMES + 0.5 * NOISE, a={}, b={})
    with pytest.warns(UserWarning, match="times what the stated noise explains, most in 'y'"):
        assert fitted(problem).scatter > 3
    with pytest.warns(UserWarning, match="deviations from the best fit"):
        fb.uncertainty(problem, {"a": 3})


@pytest.mark.mpi
@pytest.mark.parametrize("lower", [-np.inf, 0])
def test_a_field_is_found_without_a_jacobian(lower):
    places, sizes = np.linspace(0.1, 0.9, 5), np.array([0, -1, 2, 1, 0.5])

    def describe(m):
        f = m.control("f", element=P1, time=9, lower=lower, prior=fb.Prior(2, length=0.5, time=1))
        offset = m.control("offset", time="constant")
        m.observe("mean", f * m.dx)
        for x, size in zip(places, sizes, strict=True):
            m.fit(f"at {x:.1f}", m.at(f, x) + offset, TIMES[::4], size * TIMES[::4], 0.05)

    problem = fb.Problem(describe, box("interval", 12), dt=1 / 8, steps=8)
    result = fb.minimize(problem)
    assert (result.status, result.history["jacobians"][-1]) == ("converged", 0)

    x, t = problem.controls["f"].points[:, 0], problem.controls["f"].times
    prior = 4 * np.kron(np.exp(-abs(t - t[:, None])), np.exp(-abs(x - x[:, None]) / 0.5))
    in_time, in_space = (
        np.transpose([np.interp(at, axis, unit) for unit in np.eye(len(axis))])
        for at, axis in ((TIMES[::4], t), (places, x))
    )
    J = np.pad(np.kron(in_time, in_space), ((0, 0), (0, 1)), constant_values=1) / 0.05
    A = np.vstack([J, np.pad(np.linalg.inv(np.linalg.cholesky(prior)), ((0, 0), (0, 1)))])
    load = np.pad(np.outer(TIMES[::4], sizes).ravel() / 0.05, (0, len(prior)))
    best = lsq_linear(A, load, problem.bounds, method="bvls").x
    assert problem.pack(result.controls) == approx(best, abs=2e-3)
    if lower < 0:
        found, covariance = fb.uncertainty(problem, result), np.linalg.inv(A.T @ A)
        assert found.rank <= 17
        assert problem.pack(found.deviation) == approx(np.diag(covariance) ** 0.5, rel=1e-6)
        mean = np.append(np.kron(np.eye(9)[-1], np.convolve(np.diff(x), [0.5, 0.5])), 0)
        assert found.bands["mean"][-1] == approx(np.sqrt(mean @ covariance @ mean), rel=0.2)


def test_verification_measures_the_shift_of_the_estimate():
    def describe(m, noise):
        y, v = m.field("y", P1, initial=1)
        m.solve((m.ddt(y) + m.control("k", time="constant", initial=2) * y) * v * m.dx, y)
        m.fit("y", m.at(y, 0.5), TIMES, np.exp(-TIMES), noise)

    def problem(noise, steps):
        return fb.Problem(lambda m: describe(m, noise), box("interval", 2), until=1, dt=1 / steps)

    coarse, fine = (fitted(problem(1e-3, steps)) for steps in (20, 40))
    found = fb.verify(problem(1e-3, 20), coarse.controls)
    moved = (coarse.controls["k"] - fine.controls["k"]) / coarse.deviation["k"]
    assert (found.holds, found.time.shift) == (False, approx(moved, rel=0.05))
    assert fb.verify(problem(0.1, 20), coarse.controls).holds


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("one m.fit for each sensor", lambda m, a: m.fit("z", a, [0, 1], np.eye(2), 1)),
        ("positive number", lambda m, a: m.fit("z", a, [0], [1], 0)),
        ("unit and their zero", lambda m, a: m.fit("z", a, [60], [1], 1)),
        ("all gaps", lambda m, a: m.fit("z", a, [1], [np.nan], 1)),
        ("two fits named", lambda m, a: m.fit("y", a, [1], [1], 1)),
        ("one number for the whole mesh", lambda m, a: m.fit("z", m.x[0], [1], [1], 1)),
        ("m.duration or m.stop_when", lambda m, a: m.stop_when(m.t, above=0.5)),
        ("positive, finite standard", lambda m, a: m.control("b", prior=0)),
        ("needs a field", lambda m, a: m.final_cost(m.control("b", prior=fb.Prior(1, length=1)))),
        ("needs one place", lambda m, a: m.at(a, (1, 2))),
        ("needs one place", lambda m, a: m.at(a, m.x)),
        ("m.integral", lambda m, a: a * m.dx - 2 * m.at(a, 0.5)),
        ("no normal", lambda m, a: m.at(m.n, 0.5)),
        ("no subdomain 'front'", lambda m, a: m.at(a, 0.5, on="front")),
        ("keeps no history", lambda m, a: m.old(m.at(m.field("u", P1)[0], 0.5))),
        ("direction of 1", lambda m, a: m.gauge("front", 0, 0)),
        ('indexing="ij"', lambda m, a: m.data([1, 2, 3], grid=[0, 1])),
        ("m.data must cover the run", lambda m, a: m.data(np.eye(2), grid=[0, 1], times=[0, 0.5])),
        ("moves with it", lambda m, a: m.data(m.field("u", P1)[0])),
    ],
)
def test_bad_input_is_refused_when_the_problem_is_made(words, make):
    with pytest.raises(fb.InputError, match=words):
        curve(lambda t, a: a, TIMES, also=make, a={})


def test_other_costs_take_another_method_and_have_no_error_bars():
    problem = curve(lambda t, a: a, TIMES, also=lambda m, a: m.final_cost(a**2), a={})
    result = fb.minimize(problem)
    assert (result.method, result.controls["a"]) == ("lbfgs", approx(TIMES.sum() / 12.02))
    for call in (
        lambda: fb.minimize(problem, method="gauss-newton"),
        lambda: fb.uncertainty(problem, result),
    ):
        with pytest.raises(fb.InputError, match="priors alone"):
            call()
