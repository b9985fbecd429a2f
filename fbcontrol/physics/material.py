"""The thermal properties of what melts or freezes. Any consistent units will do."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np

from fbcontrol import Expr, InputError


@dataclass(frozen=True)
class Phase:
    """A solid or a liquid. Each property is a number or a scalar UFL expression.

    Attributes:
        conductivity: k, in W/(m K).
        heat_capacity: c, in J/(kg K).
    """

    conductivity: Expr = 1.0
    heat_capacity: Expr = 1.0

    def __post_init__(self) -> None:
        _check_property("conductivity", self.conductivity)
        _check_property("heat_capacity", self.heat_capacity, may_vanish=True)


@dataclass(frozen=True)
class Material:
    """What melts or freezes. Each property is a number or a scalar UFL expression.

    Attributes:
        solid: None if the solid is not meshed, and stays at the melting temperature.
        liquid: The same for the liquid.
        density: ρ, in kg/m³. The phases are at rest, so they share it.
        latent_heat: L, in J/kg.
        melting_temperature: That of a flat front.
        gibbs_thomson: Γ, in K m. A front of total curvature κ is colder by Γκ.
    """

    _: KW_ONLY
    solid: Phase | None = None
    liquid: Phase | None = None
    density: Expr = 1.0
    latent_heat: Expr = 1.0
    melting_temperature: Expr = 0.0
    gibbs_thomson: Expr = 0.0

    def __post_init__(self) -> None:
        if self.solid is None and self.liquid is None:
            raise InputError("A Material needs a phase. Give solid=Phase(...), liquid= or both.")
        _check_property("density", self.density)
        _check_property("latent_heat", self.latent_heat)
        _check_property("gibbs_thomson", self.gibbs_thomson, may_vanish=True)


def _check_property(name: str, value: Expr, may_vanish: bool = False) -> None:
    if not isinstance(value, Real):
        if getattr(value, "ufl_shape", None) != ():
            raise InputError(f"{name} must be a number or a scalar UFL expression, not {value!r}.")
    elif not (0 < float(value) < np.inf or (may_vanish and value == 0)):
        raise InputError(f"{name} must be positive and finite, not {value}.")
