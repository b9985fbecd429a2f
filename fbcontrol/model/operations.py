"""What a description comes down to: a list of operations on variables, and outputs to read.

Step 0 sets up the initial state, steps 1 to N advance in time, and step N + 1 comes after the last.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Literal

import ufl

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import Component, Mask, Numbering
from fbcontrol.model.timeline import Timeline, When
from fbcontrol.model.variables import Field, Parameter, Positions, Variable


@dataclass(frozen=True)
class Term:
    """`factor` times some dofs of a variable, added to some dofs of another.

    If the factor is a parameter, the term takes all dofs, and of another variable than its target.
    """

    factor: float | Parameter
    source: Variable
    take: Indices | None = None
    into: Indices | None = None


@dataclass(frozen=True)
class Combination:
    """target = offset + the sum of the terms."""

    target: Variable
    terms: list[Term]
    offset: Floats | None = None

    @property
    def reads(self) -> list[Variable]:
        factors = (term.factor for term in self.terms if isinstance(term.factor, Parameter))
        return [*(term.source for term in self.terms), *factors]

    @property
    def writes(self) -> list[Variable]:
        return [self.target]


type Number = Any
"""A float or an array, or one that carries its derivatives along. It allows + − × and /."""


@dataclass(frozen=True)
class Moment:
    """The time, the step, its ratio to the one before (0 if there was none), and the last level."""

    t: Number
    dt: Number
    ratio: Number
    until: Number


type TimeLaw = Callable[[Moment], Sequence[Number]]


@dataclass(frozen=True)
class Clock:
    """Set each parameter by its law, for the step's end, or for its start if the clock `lags`.

    Attributes:
        duration: Stretches all steps.
        cut: The length of a last step that an event has decided.
    """

    laws: Mapping[Parameter, TimeLaw]
    timeline: Timeline
    duration: Parameter | None
    cut: Variable | None
    lags: bool

    @property
    def reads(self) -> list[Variable]:
        return [variable for variable in (self.duration, self.cut) if variable]

    @property
    def writes(self) -> list[Variable]:
        return list(self.laws)


@dataclass(frozen=True)
class Integral:
    """target = the value of a form."""

    name: str
    target: Parameter
    form: ufl.Form
    reads: list[Variable]

    @property
    def writes(self) -> list[Variable]:
        return [self.target]


@dataclass(frozen=True)
class Unknown:
    """A field in an equation.

    Attributes:
        residual: The terms that hold the field's test function.
        free: The dofs that the equation decides.
        data: The values of the other dofs, or None for zero.
    """

    field: Field
    residual: ufl.Form
    free: Mask
    data: Field | None = None


@dataclass(frozen=True)
class Motion:
    """The mesh moves by `factor` times one of an equation's unknowns, as part of the solve."""

    positions: Positions
    velocity: Field
    factor: Parameter


@dataclass(frozen=True)
class Equation:
    """Find the unknowns at which all residuals vanish.

    Attributes:
        inputs: The other variables in the residuals.
        diagonal: The equation is linear, and its matrix is diagonal.
    """

    name: str
    unknowns: list[Unknown]
    inputs: list[Variable]
    motion: Motion | None = None
    diagonal: bool = False
    petsc_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def reads(self) -> list[Variable]:
        data = [unknown.data for unknown in self.unknowns if unknown.data]
        return [*self.inputs, *data, *([self.motion.factor] if self.motion else [])]

    @property
    def writes(self) -> list[Variable]:
        moved = [self.motion.positions] if self.motion else []
        return [*(unknown.field for unknown in self.unknowns), *moved]


type Law = Callable[[Floats, int], Floats]
"""Gives a scalar function's values (order 0), gradients (1) or Hessians (2) at rows of points."""


@dataclass(frozen=True)
class Sample:
    """target = a function of the vector `points`, node by node.

    Attributes:
        time: If given, it is one more coordinate.
        is_trusted: Whether the law's derivatives need no check.
    """

    target: Field
    points: Field
    law: Law
    time: Parameter | None = None
    is_trusted: bool = False

    @property
    def reads(self) -> list[Variable]:
        return [self.points, self.time] if self.time else [self.points]

    @property
    def writes(self) -> list[Variable]:
        return [self.target]


@dataclass(frozen=True)
class Tap:
    """The reference derivatives of one order, of one component; with no source, of its basis."""

    source: Field | Positions | None
    component: Component
    order: int

    @property
    def size(self) -> int:
        """How many numbers that is."""
        element = self.component.element
        return int(element.cell.topological_dimension**self.order if self.source else element.dim)


@dataclass(frozen=True)
class Probe:
    """target = a row for each place: the taps there, the distance along its line, and 1 if found.

    If the target is a discontinuous field, the one place's cell gets the basis there as its dofs.

    Attributes:
        region: The subdomain that holds the places, or the boundary that their lines cross.
        direction: That of the lines, if there are any.
        is_required: Whether a place that is not found ends the run.
        complaint: The error then, with `{place}` and `{step}` in it.
    """

    target: Variable
    positions: Positions
    places: Variable
    taps: list[Tap]
    region: Region | None
    direction: Floats | None
    is_required: bool
    complaint: str

    @property
    def columns(self) -> list[int]:
        """Where each tap begins in a row, and where the last ends."""
        return [0, *accumulate(tap.size for tap in self.taps)]

    @property
    def reads(self) -> list[Variable]:
        sources = (tap.source for tap in self.taps if tap.source)
        return [*dict.fromkeys([self.positions, self.places, *sources])]

    @property
    def writes(self) -> list[Variable]:
        return [self.target]


type Operation = Combination | Clock | Integral | Equation | Sample | Probe


@dataclass(frozen=True)
class Scheduled:
    """An operation and the steps in which it runs. One that only `observes` may be left out."""

    operation: Operation
    steps: When
    observes: bool = False


@dataclass(frozen=True)
class Quantity:
    """Something that a run measures: the cost, the fits, a constraint, an event or an observable.

    Attributes:
        summed: Its readings add up to one number. Otherwise they are listed one after the other.
        stepwise: It is a constraint with readings at every step.
    """

    kind: Literal["cost", "fit", "constraint", "event", "observable", "final value", "loss"]
    name: str
    summed: bool = False
    stepwise: bool = False

    @property
    def is_observed(self) -> bool:
        """Whether only a simulation reads it, so that an optimiser can do without it."""
        return self.kind in ("observable", "final value")


COST = Quantity("cost", "cost", summed=True)
FIT = Quantity("fit", "m.fit")
"""The values of all fits, as one array."""


@dataclass(frozen=True)
class Output:
    """At the end of each of `steps`, a variable is a reading of `quantity`.

    Attributes:
        points: The first position of each node, if it is read at nodes.
    """

    quantity: Quantity
    variable: Variable
    numbering: Numbering
    steps: When
    points: Floats | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Event:
    """The run ends when a value of `output` reaches `level`: from below if `sign` is 1, else −1."""

    output: Output
    sign: int
    level: float
    required: bool

    def misses(self, values: Floats) -> Floats:
        """How far each value still has to go."""
        return self.sign * (self.level - values)

    def __str__(self) -> str:
        return f"m.stop_when({'above' if self.sign > 0 else 'below'}={self.level:g})"


@dataclass(frozen=True)
class Guard:
    """A value, which `operations` compute, is to stay under a level; or else under 1 / dt."""

    text: str
    value: Variable
    level: float | None
    operations: list[Operation]


@dataclass(frozen=True)
class Constraint:
    """The limits on a quantity. They are equal for an equality, and infinite where absent."""

    lower: float
    upper: float
    stepwise: bool = False
    when: str = "always"
