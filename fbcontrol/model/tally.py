"""Numbers that are read together, so that many sensors cost little more than one.

They are kept until the description is complete. Those of the same steps then share one form.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl

from fbcontrol.domain.spaces import Numbering
from fbcontrol.errors import InputError
from fbcontrol.model import quantities
from fbcontrol.model.fits import Fit
from fbcontrol.model.interpolation import numbers
from fbcontrol.model.operations import COST, FIT, Output, Quantity
from fbcontrol.model.places import Places
from fbcontrol.model.program import Program
from fbcontrol.model.timeline import LEVELS, When
from fbcontrol.model.variables import Expr


class Tally:
    """Reads costs, constraints, observables and fits. Only what holds a place has to wait."""

    def __init__(self, program: Program, places: Places, trapezoid: bool) -> None:
        self._program, self._places, self._trapezoid = program, places, trapezoid
        self._running: list[Expr] = []
        self._costs: dict[When, list[Expr]] = {}
        self._listed: dict[tuple[When, bool], list[tuple[Quantity, Expr]]] = {}

    def _waits(self, value: Expr | ufl.Form, where: str) -> bool:
        if waits := self._places.are_in(value):
            self._program.require_number(value, where)
        return waits

    def integrate(self, quantity: Quantity, value: Expr | ufl.Form, where: str) -> None:
        """Read an integral over time."""
        if quantity is COST and self._waits(value, where):
            self._running.append(value)
        else:
            quantities.integrate(self._program, quantity, value, where, self._trapezoid)

    def measure(self, quantity: Quantity, value: Expr | ufl.Form, steps: When, where: str) -> None:
        """Read a number at the end of each of `steps`."""
        if not self._waits(value, where):
            quantities.measure(self._program, quantity, value, steps, where)
        elif quantity is COST:
            self._costs.setdefault(steps, []).append(value)
        else:
            self._listed.setdefault((steps, quantity.is_observed), []).append((quantity, value))

    def fit(self, name: str, value: Expr | ufl.Form, fit: Fit) -> None:
        """Read a number at each time level, to be compared with readings."""
        program, where = self._program, f"The value of the fit {name!r}"
        if name in program.fits:
            raise InputError(f"There are two fits named {name!r}. Give each its own name.")
        if isinstance(value, ufl.Form):
            value = program.defer(program.integral(value, where))
        program.fits[name] = fit
        entry = FIT, program.require_number(value, where)
        self._listed.setdefault((LEVELS, False), []).append(entry)

    def close(self) -> None:
        """Emit what has waited."""
        program, timing = self._program, self._program.timing
        if program.fits and (timing.duration is not None or timing.events):
            raise InputError(
                "m.fit needs a run that reaches the times of its readings, so it does not go with "
                "m.duration or m.stop_when. Give the run a fixed end."
            )
        if self._running:
            total = _sum(self._running)
            quantities.integrate(program, COST, total, "The running cost", self._trapezoid)
        for steps, terms in self._costs.items():
            quantities.measure(program, COST, _sum(terms), steps, "The cost")
        for (steps, observes), entries in self._listed.items():
            self._list(entries, steps, observes)
        program.outputs.sort(key=lambda output: program.names.get(output.quantity.name, -1))

    def _list(self, entries: list[tuple[Quantity, Expr]], steps: When, observes: bool) -> None:
        program, rows = self._program, dict[Quantity, list[int]]()
        for row, (quantity, _) in enumerate(entries):
            rows.setdefault(quantity, []).append(row)
        names = [*program.fits] if FIT in rows else [quantity.name for quantity in rows]
        where = (
            f"The reading of {', '.join(map(repr, names[:3]))}{' and others' * (len(names) > 3)}"
        )
        equation = numbers(program, [value for _, value in entries], where)
        with program.during(steps, closing=True, observes=observes):
            program.emit(equation)
        field = equation.unknowns[0].field
        for quantity, own in rows.items():
            every = Numbering.replicated(program.domain.comm, len(own))
            numbering = replace(every, local=np.array(own), local_size=len(entries))
            program.outputs.append(Output(quantity, field, numbering, steps))


def _sum(terms: Sequence[Expr]) -> Expr:
    """As a flat tree, since UFL recurses."""
    half = len(terms) // 2
    return _sum(terms[:half]) + _sum(terms[half:]) if half else terms[0]
