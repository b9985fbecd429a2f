"""Measures over named regions, and the entities that they stand for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem

from fbcontrol.arrays import Indices
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.errors import InputError

type Side = Callable[[Any], Any]
"""Takes an expression from one side of a facet."""


class Regions:
    """Gives each region that is integrated over a number, in the order of first use."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self._numbers: dict[tuple[str, str, str], int] = {}
        self.entities: dict[int, Indices] = {}

    def ufl_id(self) -> int:
        """UFL tells subdomain data apart by this."""
        return id(self)

    def find(self, *_: int) -> NoReturn:
        """`fem.form` takes subdomain data for mesh tags, and asks for this or their topology."""
        raise InputError(
            "fem.form cannot take m.dx, m.ds or m.dS. For the value of a form, write "
            "m.integral(u * m.dx) in place of fem.assemble_scalar; m.observe records it."
        )

    topology = property(find)

    def number(self, kind: str, region: Region | None, plus: Region | None = None) -> int:
        """The subdomain id for integrals of the UFL type `kind` over `region`."""
        key = kind, repr(region), repr(plus)
        if key not in self._numbers:
            entities = self._find(kind, region, plus)
            self._numbers[key] = number = len(self._numbers) + 1
            self.entities[number] = np.ascontiguousarray(entities, dtype=np.int32).ravel()
        return self._numbers[key]

    def _find(self, kind: str, region: Region | None, plus: Region | None) -> Indices:
        domain = self.domain
        if region is ONE_CELL:
            first = not any(domain.comm.allgather(len(domain.owned_cells))[: domain.comm.rank])
            return np.arange(len(domain.owned_cells))[: int(first)]
        if plus is not None and kind != "interior_facet":
            raise InputError("Only m.dS has sides. Leave out plus=, or integrate with m.dS.")
        if region is None:
            assert plus is not None
            entities, hint = domain.rim(domain.cells(plus)), "It borders on no other subdomain."
        elif kind == "cell":
            entities, hint = domain.cells(region), "It has no cells."
        elif kind == "exterior_facet":
            entities = np.intersect1d(domain.facets(region), domain.exterior)
            hint = "It has no outer facets; integrate over an interface with m.dS."
        else:
            entities = domain.interior(domain.facets(region))
            hint = "It has no inner facets; integrate over an outer boundary with m.ds."
        if not domain.count(entities) and not domain.may_be_empty:
            raise InputError(f"There is nothing to integrate over in {region or plus!r}. {hint}")
        packed = fem.compute_integration_domains(
            fem.IntegralType[kind], domain.mesh.topology, entities.astype(np.int32)
        )
        if kind != "interior_facet" or plus is EITHER_SIDE:
            return packed
        return self._oriented(np.array(packed).reshape(-1, 2, 2), region, plus)

    def _oriented(self, sides: Indices, region: Region | None, plus: Region | None) -> Indices:
        """Put first each facet's side in `plus`, or else in the subdomain that is listed first."""
        domain = self.domain
        candidates = list(domain.subdomains.values()) if plus is None else [domain.cells(plus)]
        swap, decided = np.zeros((2, len(sides)), dtype=bool)
        for cells in candidates:
            inside = np.isin(sides[:, :, 0], cells)
            parts = ~decided & (inside[:, 0] != inside[:, 1])
            swap |= parts & inside[:, 1]
            decided |= parts
        if domain.count(sides[~decided]):
            raise InputError(
                f"The sides of {region!r} cannot be told apart. "
                f"Each facet needs {plus or 'a subdomain'} on just one side."
            )
        sides[swap] = sides[swap, ::-1]
        return sides


EITHER_SIDE = "either side"
"""The side "+" of an integrand that is continuous."""

ONE_CELL = "a single cell"
"""The region over which an expression that is constant in space is evaluated."""


@dataclass(frozen=True)
class _Choice:
    region: Region | None = None
    plus: Region | None = None


class Measure(ufl.Measure):
    """`dx`, `ds` or `dS`, to be called with names: `ds("front", degree=4)`."""

    def __init__(
        self,
        kind: str,
        regions: Regions,
        choice: _Choice = _Choice(),
        metadata: dict[str, Any] | None = None,
    ) -> None:
        self._regions, self._choice = regions, choice
        number: int | str = "everywhere"
        if choice != _Choice():
            number = regions.number(kind, choice.region, choice.plus)
        super().__init__(kind, regions.domain.mesh, number, metadata, regions)

    def __call__(
        self,
        region: Region | None = None,
        metadata: dict[str, Any] | None = None,
        *,
        plus: Region | None = None,
        degree: int | None = None,
        scheme: str | None = None,
    ) -> "Measure":
        """Restrict the measure, or set its quadrature.

        Args:
            region: One or more names or numbers of groups in the mesh.
            metadata: As in UFL.
            plus: For `dS`, the subdomain on the side "+"; `n("+")` points out of it. Alone, it
                selects the whole interface around that subdomain.
            degree: The quadrature degree.
            scheme: The quadrature rule.
        """
        rule = {"quadrature_degree": degree, "quadrature_rule": scheme}
        metadata = self.metadata() | (metadata or {})
        metadata |= {key: value for key, value in rule.items() if value is not None}
        choice = _Choice(
            self._choice.region if region is None else region,
            self._choice.plus if plus is None else plus,
        )
        return Measure(self.integral_type(), self._regions, choice, metadata)
