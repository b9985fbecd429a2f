"""Fields that a flow carries, and what keeps them smooth where cells are too coarse for it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType

import ufl
from dolfinx import fem
from ufl import dot, grad, inner

from fbcontrol import Condition, Expr, InputError, Model, Region
from fbcontrol.physics.coordinates import Coordinates
from fbcontrol.physics.terms import coefficient, jacobian

_NONE: Mapping[Region, Expr] = MappingProxyType({})


@dataclass(frozen=True)
class Carried:
    """A scalar field C with ∂C/∂t + u·∇C = ∇·(D∇C) + f, which is solved together with a flow.

    Attributes:
        field: A continuous field, with its initial value. In a melt beside a meshed solid,
            declare it with `on=` the liquid.
        diffusivity: D.
        values: The given values, by boundary.
        fluxes: What enters by diffusion, per area and time, by boundary. Elsewhere nothing does.
        source: f.
        partition: In a melt, the share of C that the solid takes up as it grows.
    """

    field: fem.Function
    diffusivity: Expr
    _: KW_ONLY
    values: Mapping[Region, Expr] = _NONE
    fluxes: Mapping[Region, Expr] = _NONE
    source: Expr = 0
    partition: Expr = 1

    def __post_init__(self) -> None:
        degree_of(self.field, "A carried field")

    def residual(self, space: Coordinates, velocity: Expr, on: Region | None) -> ufl.Form:
        """Its equation in a region."""
        m, C, test = space.m, self.field, ufl.TestFunction(self.field.function_space)
        D, degree = coefficient(m, self.diffusivity), degree_of(C, "A carried field")
        balance = m.ddt(C) + dot(velocity, grad(C)) - self.source
        weight = test + upwinding(m, test, m.old(velocity), D, degree)
        quadrature = 2 * degree + 1 + space.is_round
        terms = (balance * weight + D * dot(grad(C), grad(test))) * space.weight
        inflows = [
            -side(flux * test * space.weight) * ds(degree=quadrature)
            for boundary, flux in self.fluxes.items()
            for ds, side in m.facet_measures(boundary)
        ]
        return sum(inflows, terms * m.dx(on, degree=quadrature))

    def conditions(self, m: Model) -> list[Condition]:
        """Its given values."""
        return [m.dirichlet(self.field, value, on) for on, value in self.values.items()]


def upwinding(
    m: Model, test: Expr, velocity: Expr, conductivity: Expr, degree: int, capacity: Expr = 1
) -> Expr:
    """τ a·∇v, which SUPG adds to a test function v, for the velocity a relative to the nodes.

    τ is Shakib's, times a switch that falls like the square of the cell's Péclet number. It is
    smooth in a and in the nodes, and leaves a resolved solution all but alone.
    """
    a, K = capacity * (velocity - m.mesh_velocity), degree * ufl.inv(jacobian(m))
    carried = 4 * dot(K * a, K * a)
    diffused = 64 / m.domain.dim * conductivity**2 * inner(K.T * K, K.T * K)
    return carried / (carried + diffused) ** 1.5 * dot(grad(test), a)


def degree_of(function: fem.Function, what: str) -> int:
    """That of a continuous scalar field. Any other is refused."""
    is_scalar = isinstance(function, fem.Function) and function.ufl_shape == ()
    element = function.ufl_element() if is_scalar else None
    if element is None or element.sobolev_space != ufl.H1 or element.degree < 1:
        raise InputError(
            f'{what} must be a continuous scalar field: T, _ = m.field("T", ("Lagrange", 2), '
            "initial=...)."
        )
    return element.degree
