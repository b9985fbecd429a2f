"""Time schemes: the history of fields, the ALE time derivative, and how the nodes move."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes

from fbcontrol.errors import InputError
from fbcontrol.model import forms
from fbcontrol.model.operations import Clock, Combination, Motion, Scheduled, Term
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Expr, Field, Variable


@dataclass(frozen=True)
class Scheme:
    """The weights of a multistep scheme.

    Attributes:
        derivative: Of yⁿ⁺¹, yⁿ, … in τ y′(tⁿ⁺¹).
        extrapolation: Of yⁿ, yⁿ⁻¹, … in the estimate of yⁿ⁺¹.
        motion: Of wⁿ, wⁿ⁻¹, … in (xⁿ⁺¹ − xⁿ) / τ.
    """

    derivative: tuple[float, ...]
    extrapolation: tuple[float, ...]
    motion: tuple[float, ...]


SCHEMES = {
    "euler": Scheme((1, -1), (1,), (1,)),
    "bdf2": Scheme((3 / 2, -2, 1 / 2), (2, -1), (3 / 2, -1 / 2)),
}

# The first step of a two-step scheme has no history. Its one error of O(τ²) keeps the order.
_FIRST_STEP = Scheme((1, -1, 0), (1, 0), (1, 0))


class Stepping:
    """A scheme, applied to one description."""

    def __init__(self, program: Program, scheme: Scheme) -> None:
        self._program, self._scheme = program, scheme
        self._levels = len(scheme.extrapolation)
        self._history: dict[Field, list[Field]] = {}
        self._moved = self._settled = False
        self._tick: int | None = None
        self.velocity = self._nodal("mesh velocity")
        # A parameter, not a literal, so that another dt needs no new compilation.
        self._rate = program.table("1 / dt", np.full(program.steps + 1, 1 / program.dt)).symbol
        first = _FIRST_STEP if self._levels > 1 else scheme
        self._phases = [(program.march[:1], first), (program.march[1:], scheme)]
        self._by_level = [first] * 2 + [scheme] * (program.steps - 1)
        self._derivative, self._extrapolation = scheme.derivative, scheme.extrapolation
        if self._levels > 1:
            table = np.array([s.derivative + s.extrapolation for s in self._by_level], dtype=float)
            weights = tuple(program.table("weights of the scheme", table).symbol)
            self._derivative, self._extrapolation = weights[:3], weights[3:]

    def _nodal(self, name: str) -> Field:
        field = self._program.add(self._program.positions.like(name))
        self._program.carried.append(field)
        return field

    def past(self, expression: Expr, where: str) -> list[Expr]:
        """The expression at the earlier time levels, latest first, pushed forward with the mesh."""
        program, expression = self._program, forms.as_expression(expression, where)
        fields = program.variables_in(expression)
        for variable in fields:
            if not isinstance(variable, Field) or variable not in program.fields.values():
                raise InputError(
                    f"{where} keeps no history of {variable.name}. Apply it to fields alone, and "
                    "write other factors outside it, or m.assign the expression to a field."
                )
            if not all(c.element.pullback.is_identity for c in variable.space.components):
                raise InputError(
                    f"{where} cannot push {variable.name!r} forward: its element is Piola-mapped. "
                    "Use a Lagrange element for it."
                )
        if any(
            isinstance(node, classes.Derivative | classes.GeometricQuantity | classes.Argument)
            for node in forms.nodes(expression)
        ):
            raise InputError(
                f"{where} applies to the values of fields, not to gradients, geometry or test "
                "functions. Write grad(m.old(u)), not m.old(grad(u))."
            )
        histories = {f.symbol: self._history_of(f) for f in fields if isinstance(f, Field)}
        return [
            forms.substitute(expression, {u: past[level].symbol for u, past in histories.items()})
            for level in range(self._levels)
        ]

    def _history_of(self, field: Field) -> list[Field]:
        if field not in self._history:
            names = [f"{field.name}, {k + 1} steps back" for k in range(self._levels)]
            self._history[field] = [self._program.add(field.like(name)) for name in names]
            self._program.carried.extend(self._history[field])
        return self._history[field]

    def extrapolated(self, expression: Expr, where: str) -> Expr:
        """The estimate of the new value, to the order of the scheme."""
        levels = zip(self._extrapolation, self.past(expression, where), strict=True)
        return sum(weight * level for weight, level in levels)

    def ddt(self, expression: Expr) -> Expr:
        """The time derivative at a fixed place: that along the nodes, less their convection."""
        levels = zip(self._derivative, [expression, *self.past(expression, "m.ddt")], strict=True)
        along_nodes = sum(weight * level for weight, level in levels) * self._rate
        if forms.is_uniform(ufl.as_ufl(expression)):
            return along_nodes
        gradient = ufl.grad(self.extrapolated(expression, "m.ddt"))
        return along_nodes - ufl.dot(gradient, self.velocity.symbol)

    def has_history(self, field: Field) -> bool:
        """Whether anything asks for a field's earlier values."""
        return field in self._history

    def advances(self, residual: ufl.Form) -> bool:
        """Whether a residual ties the state to its past."""
        return self._reads_past(self._program.variables_in(residual))

    def _reads_past(self, variables: Sequence[Variable]) -> bool:
        return any(level in variables for history in self._history.values() for level in history)

    def advance(self) -> None:
        """Note a solve that ties the state to its past."""
        self._settled = self._moved
        self._pass_time()

    def _pass_time(self) -> None:
        """Let the clock pass to the end of the step here, unless it has done so."""
        if self._tick is None:
            self._tick = len(self._program.body)

    def _begin_move(self) -> list[Term]:
        """The mesh velocity of the earlier moves in this step."""
        if self._program.current is not self._program.march:
            raise InputError("The mesh moves only in time steps, not in m.at_start or m.at_end.")
        if self._settled or (self._levels > 1 and self._tick is not None and not self._moved):
            raise InputError(
                "m.ddt would miss this move of the mesh, or take it with the wrong order. "
                "Call m.move before the m.solve that uses m.ddt."
            )
        earlier = [Term(1.0, self.velocity)] if self._moved else []
        self._moved = True
        return earlier

    def move(self, w: Field) -> None:
        """Emit an explicit move: Euler, or Adams–Bashforth."""
        program, x = self._program, self._program.positions
        earlier = self._begin_move()
        if self._levels == 1:
            program.emit(Combination(x, [Term(1.0, x), Term(program.dt, w)]))
            program.emit(Combination(self.velocity, [*earlier, Term(1.0, w)]))
        else:
            last_w, last_chord = self._nodal("last velocity"), self._nodal("last chord")
            chord = program.add(x.like("chord"))
            for steps, scheme in self._phases:
                a, b = scheme.derivative, scheme.motion
                with program.during(steps):
                    program.emit(Combination(chord, [Term(b[0], w), Term(b[1], last_w)]))
                    rate = [*earlier, Term(a[0], chord), Term(-a[2], last_chord)]
                    program.emit(Combination(self.velocity, rate))
            program.emit(Combination(x, [Term(1.0, x), Term(program.dt, chord)]))
            program.emit(Combination(last_chord, [Term(1.0, chord)]))
            program.emit(Combination(last_w, [Term(1.0, w)]))
        self._pass_time()

    @contextmanager
    def implicit_move(self, w: Field) -> Iterator[Motion]:
        """Surround a solve for `w` that moves the mesh, so that the scheme's x′ equals `w`."""
        if self._begin_move():
            raise InputError("A solve that moves the mesh must be the only move of its step.")
        program, x = self._program, self._program.positions
        self.advance()
        leading = np.array([scheme.derivative[0] for scheme in self._by_level], dtype=float)
        motion = Motion(x, w, program.table("weight of the velocity", program.dt / leading))
        if self._levels == 1:
            yield motion
        else:
            chord, a = self._nodal("last chord"), self._scheme.derivative
            with program.during(program.march[1:]):
                program.emit(Combination(x, [Term(1.0, x), Term(program.dt * a[2] / a[0], chord)]))
            yield motion
            for steps, scheme in self._phases:
                a = scheme.derivative
                with program.during(steps):
                    program.emit(Combination(chord, [Term(1 / a[0], w), Term(a[2] / a[0], chord)]))
        program.emit(Combination(self.velocity, [Term(1.0, w)]))

    def schedule(self) -> list[Scheduled]:
        """All operations in order: the clock and the shift of histories, then the user's."""
        program = self._program
        every, tick = range(program.steps + 2), self._tick or 0
        shifts = [
            Combination(chain[level + 1], [Term(1.0, chain[level])])
            for chain in ([field, *history] for field, history in self._history.items())
            for level in reversed(range(self._levels))
        ]
        # At time 0 there is no past yet, and the present stands in for it.
        level_out = [Scheduled(shift, program.start) for shift in shifts * self._levels]
        body = []
        for entry in [
            *program.body[:tick],
            Scheduled(Clock(program.tables), program.march),
            *program.body[tick:],
        ]:
            early = entry.steps is program.start and self._reads_past(entry.operation.reads)
            body += [*level_out, entry] if early else [entry]
        return [
            Scheduled(Clock(program.tables, lag=1), every),
            *(Scheduled(shift, program.march) for shift in shifts),
            *body,
            *level_out,
            *program.closing,
        ]
