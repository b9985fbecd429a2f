"""Find a heat transfer coefficient and a latent heat from three thermocouples. All is in SI units.

Water at 60 °C flows over the lid of a box of paraffin, which melts from the top down, so that the
melt stays at rest. A logger has read thermocouples at three depths, once a minute for two hours.

The data are synthetic: this model on a finer mesh, with h = 120 W/m²K, L = 243 kJ/kg and noise.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dolfinx.mesh import create_interval
from mpi4py import MPI
from ufl import conditional, exp

import fbcontrol as fb
from fbcontrol.physics import Material, Phase, stefan

WATER, MELTING, ROOM = 60.0, 28.0, 20.0  # In °C, as the logger has them.
DEPTH, MOLTEN = 0.04, 0.002  # Of the box, and of the melt when the log begins.
SENSORS = {"TC1": 0.003, "TC2": 0.007, "TC3": 0.012}


@dataclass(frozen=True)
class Settings(fb.Settings):
    dt: float = 15.0
    steps: int = 480
    cells: int = fb.setting(24, "across the melt; the solid has twice as many", at_least=2)
    log: Path = fb.setting(Path(__file__).with_name("paraffin_log.csv"), "the logger's file")
    noise: float = fb.setting(0.1, "the standard deviation of a reading, in K", above=0)


def paraffin(m: fb.Model) -> dict[str, fb.Expr]:
    """The model. It gives what each thermocouple reads."""
    h = m.control("h", time="constant", initial=50, lower=5, upper=1000, unit="W/m²K")
    latent = m.control(
        "latent_heat", time="constant", initial=180e3, lower=50e3, upper=500e3, unit="J/kg"
    )
    liquid, solid, x = Phase(0.152, 2200), Phase(0.358, 1900), m.x[0]
    wax = Material(
        liquid=liquid, solid=solid, density=770, latent_heat=latent, melting_temperature=MELTING
    )

    in_melt = (WATER - MELTING) * (MOLTEN - x) / (MOLTEN + liquid.conductivity / h)
    in_solid = (ROOM - MELTING) * (1 - exp((MOLTEN - x) / 0.006))
    first = MELTING + conditional(x < MOLTEN, in_melt, in_solid)
    T, _ = m.field("T", ("Lagrange", 2), initial=first, unit="°C")
    stefan(m, T, wax, fixed=("lid", "floor"), fluxes={"lid": h * (WATER - T)})

    m.observe("melt depth", m.gauge("front", through=0, along=1), unit="m")
    m.units(length="m", time="s")
    return {name: m.at(T, depth) for name, depth in SENSORS.items()}


def box(cells: int) -> fb.Domain:
    places = {"lid": 0, "front": 1, "floor": 3}
    domain = fb.Domain(
        create_interval(MPI.COMM_WORLD, 3 * cells, [0, 3]),
        subdomains={"solid": lambda x: x[0] > 1},
        boundaries={name: lambda x, at=at: np.isclose(x[0], at) for name, at in places.items()},
    )
    domain.points[:] = np.interp(domain.points, [0, 1, 3], [0, MOLTEN, DEPTH])
    return domain


def case(s: Settings) -> fb.Case:
    times, readings = fb.read_series(s.log, list(SENSORS), gaps=True)

    def describe(m: fb.Model) -> None:
        for (name, sensor), column in zip(paraffin(m).items(), readings.T, strict=True):
            m.fit(name, sensor, times, column, noise=s.noise, unit="°C")

    problem = s.problem(describe, box(s.cells), scheme="bdf2")
    return fb.Case(problem, metrics=lambda run: {"melt_depth": run.observables["melt depth"][-1]})


if __name__ == "__main__":
    fb.main(case, Settings)
