"""Small pieces that several of the equations share."""

from numbers import Real

import ufl
from dolfinx import fem

from fbcontrol import Expr, Model


def coefficient(m: Model, value: Expr) -> Expr:
    """A number as a constant, so that another value needs no compiling."""
    return fem.Constant(m.mesh, float(value)) if isinstance(value, Real) else value


def is_zero(value: Expr) -> bool:
    """Whether a value is the number 0, and no symbol."""
    return isinstance(value, Real) and value == 0


def tangential(m: Model) -> Expr:
    """The projection onto a facet."""
    return ufl.Identity(m.domain.dim) - ufl.outer(m.n, m.n)
