"""The record that a description is written into: its variables, operations and outputs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import basix
import ufl
from dolfinx import fem

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.domain.spaces import Element, Mask, Space, as_element
from fbcontrol.errors import InputError
from fbcontrol.model import forms, outside
from fbcontrol.model.controls import Input
from fbcontrol.model.fits import Fit
from fbcontrol.model.look import Look
from fbcontrol.model.measures import EITHER_SIDE, ONE_CELL, Measure, Regions, Side
from fbcontrol.model.operations import Constraint, Guard, Integral, Operation, Output, Scheduled
from fbcontrol.model.timeline import MARCH, Timeline, When
from fbcontrol.model.timing import Timing
from fbcontrol.model.variables import Expr, Field, Function, Parameter, Positions, Variable


def checked_name(name: str) -> str:
    """The name, if it is one."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"{name!r} is no name. Give one line of text as the first argument.")
    return name


class Program:
    """A description on one mesh.

    Attributes:
        has_surgery: Whether the topology may change.
        is_round: Whether x[0] is the distance from an axis.
        look: Units, and what to draw.
        keeps_volume: Whether the other fronts make up for a piece that vanishes, if that is said.
        wound: A bump around the places where the topology has changed, if anything needs that.
        opening: The operations that come before all else in a step.
        body: The operations in the order of the description.
        closing: The operations that measure the state at the end of a step.
        carried: The fields whose values pass from one step to the next.
        pending: The fields and conditions that no stage has used so far, each with its complaint.
        fields: The user's fields and derived fields, by name.
        parameters: Those of `m.parameter` with their first values, by name.
        constants: The user's own constants, in the order of their first use.
        data: The same for functions.
        tables: The arrays behind `m.data`.
        fits: The readings of `m.fit`, by name.
        names: The number of each name that is taken, in their order.
        binders: They put variables in place of symbols that a form is the first to give a meaning.
    """

    def __init__(
        self, domain: Domain, first: Domain, timeline: Timeline, flexible: bool, has_surgery: bool
    ) -> None:
        self.domain, self.has_surgery = domain, has_surgery
        self.is_round, self.look = False, Look()
        self.keeps_volume: bool | None = None
        self.wound: fem.Function | None = None
        self.regions, mesh = Regions(domain), domain.mesh
        self.cell_volume = abs(ufl.JacobianDeterminant(mesh)) * basix.cell.volume(mesh.basix_cell())
        self.dx, self.ds, self.dS = (
            Measure(kind, self.regions) for kind in ("cell", "exterior_facet", "interior_facet")
        )
        self.opening: list[Scheduled] = []
        self.body: list[Scheduled] = []
        self.closing: list[Scheduled] = []
        self.outputs: list[Output] = []
        self.constraints: dict[str, Constraint] = {}
        self.controls: dict[str, Input] = {}
        self.pending: dict[object, str] = {}
        self.carried: list[Field] = []
        self.fields: dict[str, Field] = {}
        self.guards: list[Guard] = []
        self.parameters: dict[str, tuple[Parameter, Floats]] = {}
        self.constants: list[outside.Constant] = []
        self.data: list[outside.Data] = []
        self.tables: list[Floats] = []
        self.fits: dict[str, Fit] = {}
        self.binders: list[Callable[[ufl.Form], ufl.Form]] = []
        self._meshes = [domain.mesh.ufl_domain(), first.mesh.ufl_domain()]
        self._stand_ins: dict[Expr, Expr] = {}
        self.variables: dict[Expr, Variable] = {}
        self.spaces: dict[Element, Space] = {}
        self._deferred: dict[Variable, Operation] = {}
        self.names: dict[str, int] = {}
        self.current = MARCH
        self._target, self._observes = self.body, False
        self.positions = self.add(Positions(self.space(("Lagrange", domain.degree, (domain.dim,)))))
        self.timing = Timing(
            timeline,
            flexible,
            has_surgery,
            lambda name, shape: self.add(Parameter(name, domain, shape)),
        )

    @property
    def state(self) -> list[Positions | Field]:
        """All that passes from one step to the next."""
        return [self.positions, *self.carried]

    @property
    def carried_by_name(self) -> dict[str, Field]:
        """The user's fields that pass from one step to the next."""
        return {name: field for name, field in self.fields.items() if field in self.carried}

    def claim(self, name: str, unit: str = "") -> str:
        """Reserve a name for a field, control, parameter, constraint or observable."""
        if checked_name(name) in self.names:
            raise InputError(
                f"The name {name!r} is used twice. Give each thing its own, and mind those that "
                "ready-made physics take for their fields."
            )
        self.names[name] = len(self.names)
        self.look.set_unit(name, unit)
        return name

    def space(self, element: Element) -> Space:
        """The one space that all fields of an element share."""
        element = as_element(element, self.domain)
        if element not in self.spaces:
            self.spaces[element] = Space(self.domain, element)
        return self.spaces[element]

    def add[V: Variable](self, variable: V) -> V:
        """Make a variable known by its symbol."""
        self.variables[variable.symbol] = variable
        return variable

    def field(self, name: str, element: Element, region: Region | None = None) -> Field:
        """A new field."""
        return self.add(Field(name, self.space(element), region))

    def marker(self, space: Space, dofs: Indices | Mask) -> fem.Function:
        """A function that is 1 at some dofs and 0 at the others. Each mesh has its own."""
        function = space.function("marker")
        function.x.array[dofs] = 1
        self._stand_ins[function] = function
        return function

    def prepare(self, form: ufl.Form, where: str) -> ufl.Form:
        """`forms.prepare`, with variables in place of the user's own constants and functions."""
        if isinstance(form, ufl.Form):
            for bind in self.binders:
                form = bind(form)
            own = {n for n in forms.nodes(form) if isinstance(n, fem.Constant | fem.Function)}
            if own := own - self.variables.keys():
                ordered = sorted(own, key=lambda symbol: (type(symbol).__name__, symbol.count()))
                form = forms.substitute(form, {s: self._stand_in(s) for s in ordered})
        return forms.prepare(form, self.regions, where)

    def _stand_in(self, symbol: fem.Constant | fem.Function) -> Expr:
        if symbol in self._stand_ins:
            return self._stand_ins[symbol]
        if isinstance(symbol, fem.Constant):
            variable = self.add(Parameter("a constant", self.domain, symbol.ufl_shape))
            self.constants.append(outside.Constant(symbol, variable))
            return self._stand_ins.setdefault(symbol, variable.symbol)
        is_view = isinstance(symbol, Function) and not symbol.is_field
        if is_view or symbol.function_space.mesh.ufl_domain() not in self._meshes:
            return symbol  # To be refused.
        field = self.field("a fem.Function of your own", symbol.ufl_element())
        self.data.append(outside.Data(symbol, field))
        self.carried.append(field)
        return self._stand_ins.setdefault(symbol, field.symbol)

    def variables_in(self, *operands: Expr | ufl.Form) -> list[Variable]:
        """The variables that the operands name, in the order of their creation."""
        symbols = {n for operand in operands for n in forms.nodes(operand) if n._ufl_is_terminal_}
        return [variable for symbol, variable in self.variables.items() if symbol in symbols]

    def inputs(self, form: ufl.Form) -> list[Variable]:
        """The variables on which a form depends. The positions are always among them."""
        return self.variables_in(self.positions.symbol, form)

    def facet_measures(
        self, region: Region | None, plus: Region | None = None
    ) -> list[tuple[Measure, Side]]:
        """The measures that make up a boundary. See `Model.facet_measures`."""
        parts: list[tuple[Measure, Side]] = []
        if self.domain.is_outer(region):
            parts.append((self.ds(region), lambda value: value))
        if self.domain.is_interface(region):
            parts.append((self.dS(region, plus=plus), lambda value: value("+")))
        return parts

    def on_facets(
        self,
        integrand: Expr | Callable[[Side], Expr],
        region: Region | None,
        rule: Callable[[Measure], Measure] = lambda m: m,
    ) -> ufl.Form:
        """The integral over outer and inner facets alike, maybe of a function of the side."""
        on = (lambda side: integrand) if isinstance(integrand, ufl.classes.Expr) else integrand
        inner = forms.nodes(on(lambda value: value("+")))
        sided = any(isinstance(node, ufl.classes.Restricted) for node in inner)
        parts = self.facet_measures(region, None if sided else EITHER_SIDE)
        return sum((on(side) * rule(measure) for measure, side in parts), ufl.Form([]))

    @contextmanager
    def during(self, steps: When, closing: bool = False, observes: bool = False) -> Iterator[None]:
        """Schedule what is emitted in the block for `steps`, and at their close if so asked."""
        before = self._target, self.current, self._observes
        self._target = self.closing if closing else self.body
        self.current, self._observes = steps, observes
        try:
            yield
        finally:
            self._target, self.current, self._observes = before

    @contextmanager
    def aside(self) -> Iterator[list[Scheduled]]:
        """Collect what is emitted in the block, and leave it out of the steps."""
        before, self._target = self._target, []
        try:
            yield self._target
        finally:
            self._target = before

    def emit(self, operation: Operation) -> None:
        """Append an operation, after the deferred ones that it reads, so that those are current."""
        for variable in operation.reads:
            if variable in self._deferred:
                self.emit(self._deferred[variable])
        self._target.append(Scheduled(operation, self.current, self._observes))

    def integral(self, value: Expr | ufl.Form, where: str) -> Integral:
        """The operation that evaluates a form, or an expression that is uniform in space."""
        if isinstance(value, ufl.Form):
            form = self.prepare(value, where)
            reads = self.inputs(form)
        else:
            form = self.prepare(self.at_one_cell(self.require_number(value, where)), where)
            reads = self.variables_in(form)
        if any(isinstance(node, ufl.Argument) for node in forms.nodes(form)):
            raise InputError(
                f"{where} has the wrong rank: it must be a number. "
                "Remove the test and trial functions from it."
            )
        return Integral(where, self.add(Parameter(where, self.domain)), form, reads)

    def defer(self, operation: Operation) -> Expr:
        """Have an operation run wherever its one result is read. Returns the symbol of that."""
        (target,) = operation.writes
        self._deferred[target] = operation
        return target.symbol

    def deferred_inputs(self, variables: list[Variable]) -> list[Variable]:
        """The variables behind the deferred ones among `variables`."""
        reads = [v for of in variables if of in self._deferred for v in self._deferred[of].reads]
        return reads and reads + self.deferred_inputs(reads)

    def require_number(self, value: Expr, where: str) -> Expr:
        """`value` as UFL, if it is a uniform scalar."""
        expression = forms.as_expression(value, where)
        if expression.ufl_shape or not forms.is_uniform(expression):
            raise InputError(
                f"{where} must be one number for the whole mesh. "
                "Make it a scalar, and integrate what varies in space with m.dx, m.ds or m.dS."
            )
        return expression

    def at_one_cell(self, expression: Expr) -> ufl.Form:
        """A form that has the value of a uniform expression, so that it is differentiated alike."""
        return expression / self.cell_volume * self.dx(ONE_CELL, degree=0)
