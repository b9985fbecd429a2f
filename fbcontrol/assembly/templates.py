"""Forms without their mesh, so that UFL differentiates each only once.

A problem is described again after each remesh and for each horizon of a controller. Its forms then
differ only in their symbols, and to swap those takes a tenth of the time of a derivative.
"""

from collections.abc import Iterable
from functools import cache

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.replace import Replacer
from ufl.corealg.map_dag import map_expr_dags

from fbcontrol.model import forms
from fbcontrol.model.variables import Expr

_MOST_TEMPLATES = 200
_FIRST_COUNT = 10**6  # UFL orders constants by their text, so all counts have the same width.


class _Template:
    """A form's integrands in stand-ins, which keep no mesh alive."""

    def __init__(self, form: ufl.Form) -> None:
        self._mesh = _plain_mesh(form.ufl_domain().ufl_coordinate_element())
        terminals = {node for node in forms.nodes(form) if node._ufl_is_terminal_}
        symbols = _symbols(form)
        self._symbols = [self._stand_in(symbol, k) for k, symbol in enumerate(symbols)]
        self._geometry = {type(t) for t in terminals if isinstance(t, classes.GeometricQuantity)}
        mapping = dict(zip(symbols, self._symbols, strict=True)) | _with_new_indices(terminals)
        mapping |= {kind(form.ufl_domain()): kind(self._mesh) for kind in self._geometry}
        self._integrands = _swapped([i.integrand() for i in form.integrals()], mapping)
        self._derivatives: dict[tuple[int, Expr], list[Expr]] = {}

    def _stand_in(self, symbol: Expr, place: int) -> Expr:
        if isinstance(symbol, ufl.Constant):
            return ufl.Constant(self._mesh, symbol.ufl_shape, _FIRST_COUNT + place)
        if not isinstance(symbol, classes.FormArgument):  # A direction may be plain numbers.
            return symbol
        space = ufl.FunctionSpace(self._mesh, symbol.ufl_element())
        if isinstance(symbol, ufl.Argument):
            return ufl.Argument(space, symbol.number(), symbol.part())
        return ufl.Coefficient(space, _FIRST_COUNT + place)

    def derivative(self, form: ufl.Form, symbol: Expr, direction: Expr) -> ufl.Form:
        symbols = _symbols(form)
        place = next((k for k, own in enumerate(symbols) if own is symbol), None)
        if place is None:
            return ufl.Form([])
        key = place, self._stand_in(direction, len(symbols))
        if key not in self._derivatives:
            self._derivatives[key] = self._differentiated(self._symbols[place], key[1])
        mapping = dict(zip([*self._symbols, key[1]], [*symbols, direction], strict=True))
        mapping |= {kind(self._mesh): kind(form.ufl_domain()) for kind in self._geometry}
        pairs = zip(form.integrals(), _swapped(self._derivatives[key], mapping), strict=True)
        return ufl.Form([i.reconstruct(e) for i, e in pairs if not isinstance(e, classes.Zero)])

    def _differentiated(self, symbol: Expr, direction: Expr) -> list[Expr]:
        integrands, function = self._integrands, symbol
        if isinstance(symbol, ufl.Constant):  # UFL differentiates only with respect to functions.
            cell = self._mesh.ufl_coordinate_element().cell_type
            element = basix.ufl.real_element(cell, symbol.ufl_shape)
            function = ufl.Coefficient(ufl.FunctionSpace(self._mesh, element), _FIRST_COUNT - 1)
            integrands = _swapped(integrands, {symbol: function})
        results = [expand_derivatives(ufl.derivative(e, function, direction)) for e in integrands]
        return results if function is symbol else _swapped(results, {function: symbol})


_templates: dict[str, _Template] = {}


def derivative(form: ufl.Form, symbol: Expr, direction: Expr) -> ufl.Form:
    """The expanded derivative of a prepared form with respect to a function or a constant."""
    signature = form.signature()
    template = _templates.pop(signature) if signature in _templates else _Template(form)
    _templates[signature] = template  # The last to be dropped.
    if len(_templates) > _MOST_TEMPLATES:
        del _templates[next(iter(_templates))]
    return template.derivative(form, symbol, direction)


@cache
def _plain_mesh(element: ufl.AbstractFiniteElement) -> ufl.Mesh:
    return ufl.Mesh(element)


def _symbols(form: ufl.Form) -> list[Expr]:
    """In an order that forms with the same signature share."""
    return [*form.arguments(), *form.coefficients(), *form.constants()]


def _swapped(integrands: list[Expr], mapping: dict[Expr, Expr]) -> list[Expr]:
    replacer = Replacer({})
    replacer.mapping = mapping  # Its own check would ask indices for their shape.
    return map_expr_dags(replacer, integrands, compress=False)


def _with_new_indices(terminals: Iterable[Expr]) -> dict[Expr, Expr]:
    """Indices shared with the first form would give its derivatives a signature of their own."""
    lists = [t for t in terminals if isinstance(t, classes.MultiIndex)]
    zeros = [t for t in terminals if isinstance(t, classes.Zero) and t.ufl_free_indices]
    counts = {i.count() for indices in lists for i in indices if isinstance(i, ufl.Index)}
    new = {n: ufl.Index() for n in sorted(counts.union(*(z.ufl_free_indices for z in zeros)))}
    mapping = {
        indices: classes.MultiIndex(
            tuple(new[i.count()] if isinstance(i, ufl.Index) else i for i in indices)
        )
        for indices in lists
    }
    for zero in zeros:
        free = tuple(new[n].count() for n in zero.ufl_free_indices)
        mapping[zero] = classes.Zero(zero.ufl_shape, free, zero.ufl_index_dimensions)
    return mapping
