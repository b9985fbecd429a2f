"""Integrals that read the same on an outer boundary and on an interface."""

from collections.abc import Callable

from fbcontrol.domain.domain import Region
from fbcontrol.model.measures import Measure
from fbcontrol.model.model import Model
from fbcontrol.model.variables import Expr

type Side = Callable[[Expr], Expr]


def facet_measures(m: Model, region: Region | None) -> list[tuple[Measure, Side]]:
    """The measures that make up a boundary, each with what takes an expression from one side."""
    domain = m.domain
    parts: list[tuple[Measure, Side]] = []
    if domain.is_outer(region):
        parts.append((m.ds(region), lambda value: value))
    if domain.is_interface(region):
        parts.append((m.dS(region), lambda value: value("+")))
    return parts
