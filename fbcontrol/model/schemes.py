"""Time schemes: the history of fields, the ALE time derivative, and how the nodes move."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import ufl
from ufl import classes

from fbcontrol.errors import InputError
from fbcontrol.model import forms
from fbcontrol.model.operations import Combination, Moment, Motion, Number, Scheduled, Term
from fbcontrol.model.program import Program
from fbcontrol.model.timeline import ALWAYS, END, MARCH, START
from fbcontrol.model.variables import Expr, Field, Parameter, Positions, Variable

SCHEMES = {"euler": 1, "bdf2": 2}
"""The order of each scheme, which is also the number of earlier levels that it needs."""


# The weights of second order, for the ratio ω of the step τ to the one before. With no step
# before, ω = 0 makes them Euler's, whose one error of O(τ²) keeps the order.


def _share(now: Moment) -> Number:
    """That of the step in the last two."""
    return now.ratio / (1 + now.ratio)


def _derivative(now: Moment) -> list[Number]:
    """BDF2: the weights of yⁿ⁺¹, yⁿ and yⁿ⁻¹ in τ y′(tⁿ⁺¹)."""
    return [1 + _share(now), -1 - now.ratio, now.ratio * _share(now)]


def _extrapolation(now: Moment) -> list[Number]:
    """Those of yⁿ and yⁿ⁻¹ in the estimate of yⁿ⁺¹."""
    return [1 + now.ratio, -now.ratio]


class Stepping:
    """A scheme, applied to one description.

    Attributes:
        velocity: That of the nodes in the latest move.
        memory: The fields that hold earlier levels.
        evolving: The fields whose error in time counts, with the components that have a history.
    """

    def __init__(self, program: Program, order: int) -> None:
        self._program, self._timing, self._levels = program, program.timing, order
        self._history: dict[Field, list[Field]] = {}
        self._moved = self._settled = False
        self._tick: int | None = None
        self.memory: list[Field] = []
        self.evolving: dict[Field, set[int]] = {}
        self.velocity = program.add(program.positions.like("mesh velocity"))
        program.carried.append(self.velocity)
        # A parameter, not a literal, so that another dt needs no new compilation.
        self._rate = self._weight(lambda now: 1 / now.dt).symbol
        self._derivative: Sequence[Expr] = (1, -1)
        self._extrapolation: Sequence[Expr] = (1,)
        if order > 1:
            weights = self._timing.of_step(
                "weights of the scheme", lambda now: _derivative(now) + _extrapolation(now), (5,)
            )
            entries = tuple(weights.symbol)
            self._derivative, self._extrapolation = entries[:3], entries[3:]

    def _weight(self, law: Callable[[Moment], Number]) -> Parameter:
        return self._timing.of_step("a weight of the scheme", lambda now: [law(now)])

    def _remember(self, like: Field | Positions, name: str) -> Field:
        field = self._program.add(like.like(name))
        self._program.carried.append(field)
        self.memory.append(field)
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
        for field in (f for f in fields if isinstance(f, Field)):
            # What lives on a boundary and has no m.ddt is a multiplier, such as a front's speed.
            if (
                where == "m.ddt"
                or field.region is None
                or program.domain.is_subdomain(field.region)
            ):
                self.evolving.setdefault(field, set()).update(_components(expression, field))
        return [
            forms.substitute(expression, {u: past[level].symbol for u, past in histories.items()})
            for level in range(self._levels)
        ]

    def _history_of(self, field: Field) -> list[Field]:
        if field not in self._history:
            names = [f"{field.name}, {k + 1} steps back" for k in range(self._levels)]
            self._history[field] = [self._remember(field, name) for name in names]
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

    def levels_of(self, field: Field) -> list[Field]:
        """The fields that hold its earlier values, if anything asks for those."""
        return self._history.get(field, [])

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
        if self._program.current is END:
            raise InputError("The mesh moves in time steps and in m.at_start, not in m.at_end.")
        if self._settled or (self._levels > 1 and self._tick is not None and not self._moved):
            raise InputError(
                "m.ddt would miss this move of the mesh, or take it with the wrong order. "
                "Call m.move before the m.solve that uses m.ddt."
            )
        earlier = [Term(1.0, self.velocity)] if self._moved else []
        self._moved = True
        return earlier

    def move(self, w: Field) -> None:
        """Emit an explicit move: Euler, or Adams–Bashforth. At the start, `w` is a displacement."""
        program, x, dt = self._program, self._program.positions, self._timing.dt
        if program.current is START:
            program.emit(Combination(x, [Term(1.0, x), Term(1.0, w)]))
            return
        earlier = self._begin_move()
        if self._levels == 1:
            program.emit(Combination(x, [Term(1.0, x), Term(dt, w)]))
            program.emit(Combination(self.velocity, [*earlier, Term(1.0, w)]))
        else:
            last_w, last_chord = self._remember(x, "last velocity"), self._remember(x, "last chord")
            chord = program.add(x.like("chord"))  # (xⁿ⁺¹ − xⁿ) / τ
            midway = self._extrapolate(w, last_w, lambda now: now.ratio / 2)
            program.emit(Combination(chord, midway))
            rate = self._extrapolate(chord, last_chord, _share)
            program.emit(Combination(self.velocity, [*earlier, *rate]))
            program.emit(Combination(x, [Term(1.0, x), Term(dt, chord)]))
            program.emit(Combination(last_chord, [Term(1.0, chord)]))
            program.emit(Combination(last_w, [Term(1.0, w)]))
        self._pass_time()

    def _extrapolate(self, new: Field, old: Field, by: Callable[[Moment], Number]) -> list[Term]:
        """new + by × (new − old)."""
        more, less = self._weight(lambda now: 1 + by(now)), self._weight(lambda now: -by(now))
        return [Term(more, new), Term(less, old)]

    @contextmanager
    def implicit_move(self, w: Field) -> Iterator[Motion]:
        """Surround a solve for `w` that moves the mesh, so that the scheme's x′ equals `w`."""
        program, x, dt = self._program, self._program.positions, self._timing.dt
        if program.current is START:
            yield Motion(x, w, self._weight(lambda now: 1.0))
            return
        if self._begin_move():
            raise InputError("A solve that moves the mesh must be the only move of its step.")
        self.advance()
        if self._levels == 1:
            yield Motion(x, w, dt)
        else:
            # w = chord + share × (chord − last chord), solved for the chord.
            chord, known = self._remember(x, "last chord"), program.add(x.like("known chord"))
            kept = self._weight(lambda now: _share(now) / (1 + _share(now)))
            program.emit(Combination(known, [Term(kept, chord)]))
            program.emit(Combination(x, [Term(1.0, x), Term(dt, known)]))
            yield Motion(x, w, self._weight(lambda now: now.dt / (1 + _share(now))))
            new = self._weight(lambda now: 1 / (1 + _share(now)))
            program.emit(Combination(chord, [Term(new, w), Term(1.0, known)]))
        program.emit(Combination(self.velocity, [Term(1.0, w)]))

    def schedule(self) -> list[Scheduled]:
        """All operations in order: the clock and the shift of histories, then the user's."""
        program, tick = self._program, self._tick or 0
        opening, passing = self._timing.clocks()
        shifts = [
            Combination(chain[level + 1], [Term(1.0, chain[level])])
            for chain in ([field, *history] for field, history in self._history.items())
            for level in reversed(range(self._levels))
        ]
        # At the start there is no past yet, and the present stands in for it.
        level_out = [Scheduled(shift, START) for shift in shifts * self._levels]
        body = []
        for entry in [*program.body[:tick], Scheduled(passing, MARCH), *program.body[tick:]]:
            early = entry.steps is START and self._reads_past(entry.operation.reads)
            body += [*level_out, entry] if early else [entry]
        return [
            Scheduled(opening, ALWAYS),
            *program.opening,
            *(Scheduled(shift, MARCH) for shift in shifts),
            *body,
            *level_out,
            *program.closing,
        ]


def _components(expression: Expr, field: Field) -> Iterable[int]:
    """Those of a field that an expression holds: the velocity's, say, and not the pressure's."""
    every = range(len(field.space.components))
    uses = [n for n in forms.nodes(expression) if any(o is field.symbol for o in n.ufl_operands)]
    indices = [n.ufl_operands[1][0] if isinstance(n, classes.Indexed) else None for n in uses]
    is_fixed = bool(uses) and all(isinstance(index, classes.FixedIndex) for index in indices)
    return map(int, indices) if is_fixed and field.symbol.ufl_shape == (len(every),) else every  # type: ignore[arg-type]
