"""Stages: operations that know their forward, tangent and adjoint action.

A tangent (`dots`) is an array like the variable's value, with valid ghosts. An adjoint (`bars`)
is a sum that is still spread over the ranks: it is added up only where a stage needs it. A variable
that is missing from either dictionary has zero there, and the work for it is skipped.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import batched, compress
from operator import add
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fbcontrol.arrays import Floats
from fbcontrol.assembly import derivatives
from fbcontrol.assembly.kernels import Compiler, Vector
from fbcontrol.domain.sites import Sites
from fbcontrol.errors import RunError
from fbcontrol.model.operations import Combination, Integral
from fbcontrol.model.timeline import Tick
from fbcontrol.model.variables import Parameter, Variable

type Arrays = dict[Variable, Floats]

FORWARD, ADJOINT, TANGENT, CURVATURE = range(4)
"""How far a stage is prepared. Each includes those before it."""


def accumulate(arrays: Arrays, variable: Variable, addend: Floats) -> None:
    """Add to an entry that may be missing. Arrays are shared, so none is changed in place."""
    arrays[variable] = arrays[variable] + addend if variable in arrays else addend


@dataclass(eq=False)
class Frame:
    """One execution of a stage, with all that its derivatives need.

    It is plain data, in an order that the stage knows, so that it outlives the stage and its mesh.

    Attributes:
        tick: When it ran.
        values: What the stage read and wrote.
        dots: The tangents of what depends on a control, for a Hessian action.
        multipliers: The first-order adjoints of the stage, for a Hessian action.
        sites: Where a probe found its places.
    """

    tick: Tick
    values: Sequence[Floats] = ()
    dots: Sequence[Floats] = ()
    multipliers: Sequence[Floats] = ()
    sites: Sites | None = None

    @property
    def step(self) -> int:
        """The number of its step."""
        return self.tick.step


def assign(variables: Sequence[Variable], values: Sequence[Floats]) -> None:
    """Give each variable its value. With the positions among them, this moves the mesh."""
    for variable, value in zip(variables, values, strict=True):
        variable.set(value)


class Stage:
    """A map from the variables that it reads to those that it writes. This one is a constant."""

    writes: Sequence[Variable] = ()

    def prepare(self, action: int) -> None:
        """Derive and compile what the actions up to this one need, so that sweeps do not."""

    def forward(self, frame: Frame) -> None:
        """Compute the outputs, and note in `frame` what the derivatives need."""
        raise NotImplementedError

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        """Replace the tangents of the outputs."""

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        """Consume the adjoints of the outputs, add to the inputs', and return the multipliers."""
        return []

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        """Add the terms by which the tangent of the adjoint differs from an adjoint."""

    def tangents(self, frame: Frame, many: Sequence[Arrays]) -> None:
        """`tangent` for several directions. A stage may do them together."""
        for dots in many:
            self.tangent(frame, dots)

    def adjoints(self, frame: Frame, many: Sequence[Arrays]) -> None:
        """The same for `adjoint`."""
        for bars in many:
            self.adjoint(frame, bars)

    def release(self, reuse: bool) -> None:
        """Take back the kept factorisations: for the next run, or to free them."""


class CombinationStage(Stage):
    """A linear combination: a move of the nodes, a shift of a history, boundary values.

    Its frame holds the factor of each term, and then the sources whose factor is active.
    """

    def __init__(self, combination: Combination, active: Collection[Variable]) -> None:
        self._target, self.writes = combination.target, combination.writes
        self._terms, self._offset = combination.terms, combination.offset
        self._is_active = [term.source in active for term in self._terms]
        self._products = [
            (t.factor, t.source)
            for t in self._terms
            if isinstance(t.factor, Parameter) and t.factor in active
        ]

    def _combine(self, frame: Frame, arrays: Arrays, result: Floats | None) -> Floats | None:
        for term, factor in zip(self._terms, frame.values, strict=False):
            if (addend := arrays.get(term.source)) is None:
                continue
            if term.take is not None:
                addend = np.zeros(self._target.zero.size)
                addend[term.into] = arrays[term.source][term.take]
            if term.factor != 1:
                addend = factor * addend
            result = addend if result is None else result + addend
        return result

    def _multiplied(self, frame: Frame) -> Iterator[tuple[tuple[Parameter, Variable], Floats]]:
        return zip(self._products, frame.values[len(self._terms) :], strict=True)

    def forward(self, frame: Frame) -> None:
        factors: list[Any] = [getattr(t.factor, "value", t.factor) for t in self._terms]
        frame.values = factors + [source.value for _, source in self._products]
        value = self._combine(frame, {t.source: t.source.value for t in self._terms}, self._offset)
        self._target.set(self._target.zero if value is None else value)

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        frame.dots = [dots.get(v, v.zero) for pair in self._products for v in pair]
        changes = [dots[f] * value for (f, _), value in self._multiplied(frame) if f in dots]
        if (dot := self._combine(frame, dots, reduce(add, changes) if changes else None)) is None:
            dots.pop(self._target, None)
        else:
            dots[self._target] = dot

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        if (bar := bars.pop(self._target, None)) is None:
            return []
        for term, factor in compress(zip(self._terms, frame.values, strict=False), self._is_active):
            addend = bar
            if term.take is not None:
                addend = np.zeros(term.source.zero.size)
                addend[term.take] = bar[term.into]
            accumulate(bars, term.source, addend if term.factor == 1 else factor * addend)
        for (parameter, _), value in self._multiplied(frame):
            accumulate(bars, parameter, np.array([bar @ value]))
        return [bar] if self._products else []

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        if frame.multipliers and frame.dots:
            for pair, changes in zip(self._products, batched(frame.dots, 2), strict=True):
                add_product_curvature(bars, frame.multipliers[0], pair, changes)


def add_product_curvature(
    bars: Arrays, bar: Floats, pair: tuple[Variable, Variable], changes: Sequence[Floats]
) -> None:
    """The second derivatives of bar · (number × array), along the changes of that pair."""
    accumulate(bars, pair[0], np.array([bar @ changes[1]]))
    accumulate(bars, pair[1], changes[0] * bar)


class Lagrangian:
    """A scalar form L, and the vectors that the adjoint sweeps need of it.

    Attributes:
        varied: The variables in L that depend on a control.
    """

    def __init__(self, form: ufl.Form, varied: list[Variable], compiler: Compiler) -> None:
        self._form, self.varied, self._compiler = form, varied, compiler
        self._gradients: dict[Variable, Vector] = {}
        self._curvatures: dict[Variable, Vector] = {}

    def prepare_gradients(self, variables: list[Variable]) -> None:
        """Compile ∂L/∂v for each of `variables`."""
        for v in variables:
            form = derivatives.derivative(self._form, v, derivatives.argument(v, 0))
            if not form.empty():
                self._gradients[v] = self._compiler.vector(form)

    def prepare_curvatures(self) -> None:
        """Compile the rows of the Hessian of L, applied to the tangents."""
        for v in self.varied:
            if not (form := derivatives.curvature(self._form, v, self.varied)).empty():
                self._curvatures[v] = self._compiler.vector(form)

    def gradients(self) -> Arrays:
        """∂L/∂v at the variables' present values."""
        return {v: vector.assemble() for v, vector in self._gradients.items()}

    def directions(self, dots: Arrays) -> list[Floats]:
        """The tangent of each varied variable, or nothing if all are zero."""
        any_ = any(v in dots for v in self.varied)
        return [dots.get(v, v.zero) for v in self.varied] if any_ else []

    def set_directions(self, directions: Sequence[Floats]) -> None:
        """Give the tangents to the forms."""
        assign([v.direction for v in self.varied], directions)

    def curvatures(self, directions: Sequence[Floats]) -> Arrays:
        """The Hessian of L, applied to the tangents."""
        self.set_directions(directions)
        return {v: vector.assemble() for v, vector in self._curvatures.items()}


class IntegralStage(Stage):
    """Evaluates a form into a parameter."""

    def __init__(
        self, integral: Integral, active: Collection[Variable], compiler: Compiler
    ) -> None:
        self._integral, self._target, self.writes = integral, integral.target, integral.writes
        self._compiler, self._comm = compiler, integral.target.domain.comm
        self._lagrangian = Lagrangian(
            integral.form, [v for v in integral.reads if v in active], compiler
        )
        self._value = self._change = None
        self._prepared = -1

    def prepare(self, action: int) -> None:
        form, lagrangian = self._integral.form, self._lagrangian
        due = range(self._prepared + 1, action + 1)
        if FORWARD in due and not form.empty():
            self._value = self._compiler.form(form)
        if ADJOINT in due:
            lagrangian.prepare_gradients(lagrangian.varied)
        if TANGENT in due and not (change := derivatives.change(form, lagrangian.varied)).empty():
            self._change = self._compiler.form(change)
        if CURVATURE in due:
            lagrangian.prepare_curvatures()
        self._prepared = max(action, self._prepared)

    def _assemble(self, form: fem.Form | None) -> Floats:
        return np.array([self._comm.allreduce(fem.assemble_scalar(form)) if form else 0.0])

    def forward(self, frame: Frame) -> None:
        value = self._assemble(self._value)
        if not np.isfinite(value[0]):
            raise RunError(
                f"{self._integral.name} is {value[0]} in step {frame.step}. "
                "Look for a division by zero, or a root or logarithm of a negative number."
            )
        self._target.set(value)
        frame.values = [variable.value for variable in self._integral.reads]

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        frame.dots = self._lagrangian.directions(dots)
        dots.pop(self._target, None)
        if frame.dots:
            assign(self._integral.reads, frame.values)
            self._lagrangian.set_directions(frame.dots)
            dots[self._target] = self._assemble(self._change)

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        if self._target not in bars or not (
            weight := self._comm.allreduce(bars.pop(self._target)[0])
        ):
            return []
        assign(self._integral.reads, frame.values)
        for variable, gradient in self._lagrangian.gradients().items():
            accumulate(bars, variable, weight * gradient)
        return [np.array([weight])]

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        if frame.multipliers and frame.dots:
            assign(self._integral.reads, frame.values)
            for variable, row in self._lagrangian.curvatures(frame.dots).items():
                accumulate(bars, variable, frame.multipliers[0] * row)
