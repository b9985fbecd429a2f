"""Values at places, point sources, and where a boundary crosses a line.

UFL lowers an expression to reference derivatives of fields and positions, and a `Probe` finds those
at the place. Until a form is prepared, each place has a symbol of its own. Then all places in that
form that need the same are found by one probe.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree

from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import is_plain
from fbcontrol.errors import InputError
from fbcontrol.model import forms, lowering
from fbcontrol.model.controls import checked_array
from fbcontrol.model.interpolation import at_nodes, numbers
from fbcontrol.model.operations import Probe, Tap
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Expr, Field, Parameter, Positions, Variable

_MOST_DEGREE = 8  # Of a point source's polynomial.


@dataclass(frozen=True)
class _Place:
    """A place, and a probe for it that still lacks its places and its target."""

    point: Expr
    probe: Probe

    @property
    def kind(self) -> Hashable:
        """Equal for places that one probe can find."""
        own, line = self.probe, self.probe.direction
        taps = tuple((tap.source, id(tap.component), tap.order) for tap in own.taps)
        return (
            taps,
            own.complaint,
            own.is_required,
            line is None or line.tobytes(),
            _is_fixed(self.point),
        )


class Places:
    """The places of one description."""

    def __init__(self, program: Program) -> None:
        self._program, self._dim = program, program.domain.dim
        self._places: dict[Expr, _Place] = {}
        self._lowered: dict[Expr, Expr] = {}
        self._markers: dict[Expr, Field] = {}
        program.binders.append(self._bound)

    def are_in(self, value: Expr | ufl.Form) -> bool:
        """Whether a value is an expression that holds any."""
        return isinstance(value, classes.Expr) and not self._places.keys().isdisjoint(
            forms.nodes(value)
        )

    def at(self, value: Expr, place: Expr, on: Region | None, outside: Expr | None) -> Expr:
        """See `Model.at`."""
        where, domain = "m.at", self._program.domain
        value, point = forms.as_expression(value, where), self._point(place, where)
        if on is not None:
            domain.cells(on)
        complaint = (
            f"The place {{place}} of m.at lies outside {_quoted(on) or 'the mesh'} in step "
            "{step}. Check its units, or give m.at the value that holds there, as outside=."
        )
        probe = self._probe(on, outside, complaint)
        if any(isinstance(node, ufl.Argument) for node in forms.nodes(value)):
            return self._source(value, point, probe, on, outside)
        entries = [self._lower(value[i] if i else value) for i in np.ndindex(value.ufl_shape)]
        wanted = dict.fromkeys(node for entry in entries for node in lowering.references(entry))
        uniform = {node: lowering.reference(node)[1] for node in wanted if forms.is_uniform(node)}
        taps = {node: self._taps(node) for node in wanted if node not in uniform}
        own = self._symbol(point, replace(probe, taps=[t for some in taps.values() for t in some]))
        known, first = {self._program.positions.symbol: point, **uniform}, 0
        for node in taps:
            row = [own[first + k] for k in range(prod(node.ufl_shape))]
            first += len(row)
            known[node] = forms.shaped(row, node.ufl_shape)
        inside = forms.shaped(
            [lowering.replaced(entry, known) for entry in entries], value.ufl_shape
        )
        return self._or(own, inside, outside, where)

    def gauge(self, on: Region, through: Expr, along: ArrayLike, outside: Expr | None) -> Expr:
        """See `Model.gauge`."""
        where = "m.gauge"
        self._program.domain.facets(on)
        direction = checked_array(along, None, f"`along` of {where}").ravel()
        if len(direction) != self._dim or not 0 < (length := np.linalg.norm(direction)) < np.inf:
            raise InputError(f"{where} needs a direction of {self._dim} numbers for along=.")
        complaint = (
            f"The line of m.gauge through {{place}} misses {_quoted(on)} in step {{step}}. "
            "Check its units, or give m.gauge the value that holds then, as outside=."
        )
        probe = replace(self._probe(on, outside, complaint), direction=direction / length)
        own = self._symbol(self._point(through, where), probe)
        return self._or(own, own[0], outside, where)

    def _probe(self, on: Region | None, outside: Expr | None, complaint: str) -> Probe:
        x = self._program.positions
        return Probe(x, x, x, [], on, None, outside is None, complaint)

    def _point(self, place: Expr, where: str) -> Expr:
        point = forms.as_expression(place, f"The place of {where}")
        point = point if point.ufl_shape else ufl.as_vector([point])
        if point.ufl_shape == (3,) and all(
            isinstance(point[k], classes.Zero) for k in range(self._dim, 3)
        ):
            point = ufl.as_vector([point[k] for k in range(self._dim)])
        if point.ufl_shape != (self._dim,) or not forms.is_uniform(point):
            raise InputError(
                f"{where} needs one place: {self._dim} coordinates, each a number or made of the "
                "time, controls and parameters. For several places, call it for each."
            )
        if _is_fixed(point) and not np.isfinite([float(entry) for entry in point]).all():
            raise InputError(f"The place of {where} holds NaN, or is infinite.")
        return point

    def _symbol(self, point: Expr, probe: Probe) -> Expr:
        """Stands for a row of the probe's target."""
        shape = (probe.columns[-1] + 2,)
        own = self._program.add(Parameter("a value at a place", self._program.domain, shape))
        self._places[own.symbol] = _Place(point, probe)
        return own.symbol

    def _or(self, row: Expr, inside: Expr, outside: Expr | None, where: str) -> Expr:
        if outside is None:
            return inside
        other = forms.as_expression(outside, f"outside= of {where}")
        if not other.ufl_shape:
            other = forms.shaped([other] * prod(inside.ufl_shape), inside.ufl_shape)
        is_nan = isinstance(other, classes.ScalarValue) and not np.isfinite(float(other))
        if other.ufl_shape != inside.ufl_shape or not forms.is_uniform(other) or is_nan:
            raise InputError(
                f"outside= of {where} must be finite, the same everywhere, and a scalar or of the "
                f"shape {inside.ufl_shape}."
            )
        return ufl.conditional(row[row.ufl_shape[0] - 1] > 0.5, inside, other)

    def _lower(self, scalar: Expr) -> Expr:
        """An expression in reference derivatives."""
        if scalar not in self._lowered:
            if any(
                isinstance(n, classes.GeometricFacetQuantity | classes.Restricted)
                for n in forms.nodes(scalar)
            ):
                raise InputError(
                    "m.at reads inside a cell, where there is no normal and no side. Write the "
                    "direction out, and choose a side with on=."
                )
            form = self._program.prepare(scalar * self._program.dx(degree=0), "m.at")
            self._lowered[scalar] = lowering.integrand_of(form)
        return self._lowered[scalar]

    def _taps(self, node: Expr) -> list[Tap]:
        order, symbol = lowering.reference(node)
        source = self._program.variables.get(symbol) or self._marker(symbol)
        assert isinstance(source, Field | Positions)
        for element in (component.element for component in source.space.components):
            _require_plain(element, repr(source.name))
        return [Tap(source, component, order) for component in source.space.components]

    def _marker(self, function: Expr) -> Field:
        """A variable with the values of `m.indicator` or `m.hat`, which never change."""
        if function not in self._markers:
            field = self._markers[function] = self._program.field("marker", function.ufl_element())
            field.set(function.x.array.copy())
        return self._markers[function]

    def _source(
        self, value: Expr, point: Expr, probe: Probe, on: Region | None, outside: Expr | None
    ) -> ufl.Form:
        """A rule with a point at each node of the cell, weighted by the basis at the place."""
        program, mesh = self._program, self._program.domain.mesh
        if value.ufl_shape or not (outside is None or (np.isscalar(outside) and outside == 0)):
            raise InputError(
                "A point source needs a scalar, such as dot(force, v). Outside the mesh it can "
                "only vanish: outside=0."
            )
        is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()

        def polynomial(node: Expr) -> Expr:
            """With values at the place for all that is no polynomial in the cell."""
            if forms.is_uniform(node):
                return node
            if isinstance(node, classes.FormArgument):
                for part in program.space(node.ufl_element()).components:
                    _require_plain(part.element, "a field of a point source")
            if lowering.is_polynomial(node, is_affine):
                operands = map(polynomial, node.ufl_operands)
                return node._ufl_expr_reconstruct_(*operands) if node.ufl_operands else node
            if any(isinstance(part, ufl.Argument) for part in forms.nodes(node)):
                raise InputError(
                    "A point source is a test function times other factors. Its gradient can only "
                    "be taken on straight triangles and tetrahedra, and on intervals."
                )
            return self.at(node, point, on, None if outside is None else 0)

        value = polynomial(value)
        degree = max(int(np.max(estimate_total_polynomial_degree(value))), 1)
        if degree > _MOST_DEGREE:
            raise InputError(
                f"A point source has the degree {degree}. Take some of its factors out, each in an "
                "m.at of its own."
            )
        weights = program.field("a point source", ("DG", degree))
        (component,) = weights.space.components
        probe = replace(probe, taps=[Tap(None, component, 0)], target=weights)
        program.defer(replace(probe, places=self._places_of([point])))
        rule = at_nodes(program.dx, component.element)
        return weights.symbol * value / abs(ufl.JacobianDeterminant(mesh)) * rule

    def _places_of(self, points: list[Expr]) -> Variable:
        entries = [entry for point in points for entry in point]
        if all(map(_is_fixed, points)):
            fixed = Variable("places", len(entries))
            fixed.set(np.array([float(entry) for entry in entries]))
            return fixed
        moving = numbers(self._program, entries, "The place of m.at or m.gauge")
        self._program.defer(moving)
        return moving.writes[0]

    def _bound(self, form: ufl.Form) -> ufl.Form:
        """With rows of probes for the symbols of places."""
        symbols = {
            node for node in forms.nodes(form) if node._ufl_is_terminal_
        } & self._places.keys()
        kinds: dict[Hashable, list[Expr]] = {}
        for symbol in sorted(symbols, key=lambda symbol: symbol.count()):
            kinds.setdefault(self._places[symbol].kind, []).append(symbol)
        program, rows = self._program, {}
        for alike in kinds.values():
            places, (width,) = [self._places[symbol] for symbol in alike], alike[0].ufl_shape
            target = program.add(Parameter("values at places", program.domain, (len(alike), width)))
            points = self._places_of([place.point for place in places])
            table = program.defer(replace(places[0].probe, places=points, target=target))
            for k, symbol in enumerate(alike):
                rows[symbol] = ufl.as_vector([table[k, j] for j in range(width)])
        return forms.substitute(form, rows) if rows else form


def _quoted(region: Region | None) -> str:
    return "" if region is None else repr(region).replace("{", "{{").replace("}", "}}")


def _is_fixed(point: Expr) -> bool:
    return all(isinstance(entry, classes.Zero | classes.RealValue) for entry in point)


def _require_plain(element: Expr, what: str) -> None:
    if not is_plain(element):
        raise InputError(
            f"m.at cannot read {what}, whose element is not of Lagrange's kind. "
            "m.assign it to a DG field first."
        )
