"""Free-surface and two-fluid flow, against exact solutions and a published benchmark."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import ufl
from comparison import Case, Comparison
from mpi4py import MPI
from scipy import integrate, optimize, special

import fbcontrol as fb
from fbcontrol.physics import Fluid, Surface, Wall, free_surface_flow

import dolfinx  # isort: skip

MESHES = Path(__file__).parent / "meshes"


def wavy_tank(n: int, amplitude: float) -> fb.Domain:
    """[0, 2] × [−1, 0] under the surface amplitude · cos πx, with 2n × n cells, thin at the top."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, -1), (2, 0)], [2 * n, n])
    mesh.geometry.x[:, 1] = np.sinh(3 * mesh.geometry.x[:, 1]) / np.sinh(3)
    element = dolfinx.fem.coordinate_element(mesh.topology.cell_type, 2)
    boundaries = {
        "surface": lambda x: np.isclose(x[1], 0),
        "walls": lambda x: np.isclose(x[1], -1) | np.isclose(abs(x[0] - 1), 1),
    }
    domain = fb.Domain(dolfinx.fem.interpolate_geometry(mesh, element), boundaries=boundaries)
    x, y = domain.points.T
    y += amplitude * np.cos(np.pi * x) * (1 + y)
    return domain


def viscous_sloshing(n: int = 10, steps: int = 480) -> list[Comparison]:
    """Wu, Eatock Taylor and Greaves (2001), against the slowest mode of the linearised problem."""

    def describe(m: fb.Model) -> None:
        boundaries = [Surface("surface"), Wall("walls", slip=math.inf)]
        free_surface_flow(m, Fluid(1, 1 / 200), boundaries, gravity=(0, -1))
        m.observe("amplitude", m.x[1] * ufl.cos(np.pi * m.x[0]) * m.n[1] * m.ds("surface"))
        m.observe("volume", 1 * m.dx)

    def wave(t: np.ndarray, size: float, phase: float, omega: float, rate: float) -> np.ndarray:
        return size * np.exp(-rate * t) * np.cos(omega * t + phase)

    tank = wavy_tank(n, 0.01)
    run = fb.Problem(describe, tank, dt=16 / steps, steps=steps, scheme="bdf2").simulate()
    amplitude, volume = run.observables["amplitude"], run.observables["volume"]
    late = run.times > 4  # The vorticity of the start has spread by then.
    guess = (0.01, 0, math.sqrt(np.pi), 0.1)
    *_, omega, rate = optimize.curve_fit(wave, run.times[late], amplitude[late], guess)[0]
    return [
        Comparison("frequency", omega, 1.757698, 0.005),
        Comparison("decay rate", rate, 0.086921, 0.02),
        Comparison("volume drift", np.abs(volume / volume[0] - 1).max(), 0, 1e-5),
    ]


def hopper_map(zeta: np.ndarray | complex, m: float) -> np.ndarray | complex:
    """Takes the unit disc to Hopper's shape with the parameter m."""
    return (1 - m**2) / math.sqrt(1 + m**2) * zeta / (1 - m * zeta**2)


def hopper_parameter(start: float, time: float) -> float:
    """m after a time, from m′ = −(2/π) m √(1 + m²) K(m), with the modulus m."""

    def rate(_: float, m: np.ndarray) -> np.ndarray:
        return -2 / np.pi * m * np.sqrt(1 + m**2) * special.ellipk(m**2)

    return integrate.solve_ivp(rate, (0, time), [start], rtol=1e-11, atol=1e-13).y[0, -1]


def hopper(h: float = 0.1, steps: int = 80) -> list[Comparison]:
    """Two cylinders coalesce in Stokes flow (Hopper 1990), from m = 0.5."""

    def describe(m: fb.Model) -> None:
        free_surface_flow(m, Fluid(1, 1), [Surface("surface", tension=1)], inertia=False)

    blob = fb.read_mesh(MESHES / "blob.geo", h)
    z = hopper_map(blob.points @ (1, 1j), 0.5)
    blob.points[:] = np.column_stack([z.real, z.imag])
    run = fb.Problem(describe, blob, dt=1 / steps, steps=steps, scheme="bdf2").simulate()
    x, y = run.final.boundary_points().T
    neck = np.abs(y[np.abs(x).argmin()])
    m = hopper_parameter(0.5, 1)
    return [
        Comparison("neck half-width at t = 1", neck, abs(hopper_map(1j, m)), 0.005),
        Comparison("half-length at t = 1", np.ptp(x) / 2, abs(hopper_map(1, m)), 0.005),
    ]


def rising_bubble(h: float = 0.03, steps: int = 400) -> list[Comparison]:
    """Case 1 of Hysing et al. (2009), on one side of its mirror line."""

    def describe(m: fb.Model) -> None:
        fluids = [Fluid(1000, 10, on="liquid"), Fluid(100, 1, on="bubble")]
        boundaries = [Surface("interface", 24.5), Wall("ends"), Wall("sides", slip=math.inf)]
        flow = free_surface_flow(m, fluids, boundaries, gravity=(0, -0.98), method="elastic")
        dx = m.dx("bubble")
        area, perimeter = m.integral(1 * dx), m.integral(1 * m.dS("interface", degree=6))
        m.observe("circularity", ufl.sqrt(2 * np.pi * area) / perimeter)
        m.observe("velocity", m.integral(flow.velocity[1] * dx) / area)
        m.observe("height", m.integral(m.x[1] * dx) / area)

    column = fb.read_mesh(MESHES / "bubble.geo", h)
    problem = fb.Problem(describe, column, dt=3 / steps, steps=steps, scheme="bdf2")
    seen = problem.simulate().observables
    return [
        Comparison("least circularity", seen["circularity"].min(), 0.901252, 0.005),
        Comparison("greatest rise velocity", seen["velocity"].max(), 0.241658, 0.005),
        Comparison("centroid height at t = 3", seen["height"][-1], 1.08175, 0.005),
    ]


def sessile_drop(degrees: float, h: float = 0.15, steps: int = 100) -> list[Comparison]:
    """Half a disc settles, without gravity, to the circular cap with the wall's contact angle."""
    angle = math.radians(degrees)

    def describe(m: fb.Model) -> None:
        boundaries = [Surface("surface", 1), Wall("floor", math.inf, contact_angle=angle)]
        free_surface_flow(m, Fluid(1, 1), boundaries, inertia=False)

    drop = fb.read_mesh(MESHES / "drop.geo", h)
    run = fb.Problem(describe, drop, dt=15 / steps, steps=steps, scheme="bdf2").simulate()
    radius = math.sqrt(np.pi / 2 / (angle - math.sin(2 * angle) / 2))
    height = run.final.boundary_points("surface")[:, 1].max()
    return [Comparison("height", height, radius * (1 - math.cos(angle)), 0.01)]


CASES: dict[str, Case] = {
    "viscous-sloshing": viscous_sloshing,
    "hopper": hopper,
    "rising-bubble": rising_bubble,
    "sessile-drop-60": partial(sessile_drop, 60),
    "sessile-drop-120": partial(sessile_drop, 120),
}
