"""Controls: their unknowns in time and space, their bounds, and their norms."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
import ufl
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.spaces import Numbering
from fbcontrol.errors import InputError
from fbcontrol.model.timeline import Tick, Timeline, is_number
from fbcontrol.model.variables import Field, Parameter

type Time = Literal["steps", "constant"] | int | Sequence[float] | Floats

DURATION = "duration"


@dataclass(frozen=True)
class Norm:
    """‖c‖² = ∫∫ value·|c|² + space·|∇c|² + time·|∂c/∂t|².

    The inner integral is over where a field control lives, on the initial mesh, with the gradient
    along it. For an array of numbers it is the sum over the entries.
    """

    value: float = 1.0
    space: float = 0.0
    time: float = 0.0

    def __post_init__(self) -> None:
        if not all(0 <= weight < np.inf for weight in (self.value, self.space, self.time)):
            raise InputError(f"The weights of a norm must be finite and not negative: {self}.")


@dataclass(frozen=True)
class Prior:
    """What is known of a control beforehand: it is Gaussian about its initial value.

    Attributes:
        deviation: The standard deviation of each value.
        length: Two nodes of a field have the correlation exp(−distance / length). 0 is for none.
        time: The same for two times.
    """

    deviation: ArrayLike
    length: float = 0.0
    time: float = 0.0

    def __post_init__(self) -> None:
        deviation = checked_array(self.deviation, None, "The deviation of a prior")
        scales = all(is_number(scale) and 0 <= scale < np.inf for scale in (self.length, self.time))
        if not (scales and ((deviation > 0) & (deviation < np.inf)).all()):
            raise InputError(
                "A prior needs a positive, finite standard deviation, and a length and a time that "
                "are not negative."
            )


@dataclass(frozen=True)
class Control:
    """The unknowns of one control.

    Attributes:
        shape: Time first, unless the control is constant in time; then the dofs, for a field.
        times: The time of each row, or None if the control is constant in time.
        points: The initial position of each dof of a field, sorted by x, y, z. Otherwise None.
        span: For a free duration, the first and the last of the levels that it stretches.
    """

    name: str
    shape: tuple[int, ...]
    initial: ArrayLike
    lower: ArrayLike
    upper: ArrayLike
    rate: float | None
    metric: Norm
    cost: Norm | None
    times: Floats | None = None
    points: Floats | None = None
    span: tuple[float, float] | None = None
    prior: Prior | None = None

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(np.prod(self.shape))

    def checked(self) -> "Control":
        """The control with its first guess and its bounds as arrays of its shape."""
        what = f"the control {self.name!r}"
        initial, lower, upper = (
            checked_array(getattr(self, key), self.shape, f"`{key}` of {what}")
            for key in ("initial", "lower", "upper")
        )
        check_limits(lower, upper, what)
        if not isinstance(self.metric, Norm) or not self.metric.value > 0:
            raise InputError(f"The metric of {what} must be an fb.Norm with value > 0.")
        if not isinstance(self.cost, Norm | None):
            raise InputError(f"The cost of {what} must be an fb.Norm, such as fb.Norm(1e-4).")
        times = None if self.times is None else self.times.copy()
        if prior := self.prior:
            if (prior.length and self.points is None) or (prior.time and times is None):
                raise InputError(
                    f"The prior of {what} has a length, which needs a field, or a time, which "
                    "needs a control that varies in time. Leave that out."
                )
            deviation = checked_array(prior.deviation, self.shape, f"`prior` of {what}")
            prior = replace(prior, deviation=deviation)
        return replace(self, initial=initial, lower=lower, upper=upper, times=times, prior=prior)


def stretched(
    controls: Mapping[str, Control], values: Mapping[str, ArrayLike]
) -> dict[str, Control]:
    """The controls with the times that their rows have at these values of a free duration."""
    free = controls.get(DURATION)
    if free is None or free.span is None:
        return dict(controls)
    (start, until), duration = free.span, np.asarray(values.get(DURATION, free.initial))
    factor = float(duration) / (until - start)
    return {
        name: c if c.times is None else replace(c, times=start + (c.times - start) * factor)
        for name, c in controls.items()
    }


@dataclass(frozen=True)
class TimeGrid:
    """The rows of a control in time.

    Attributes:
        times: The time of each row, or None for a single constant one.
        weights: The length of time that each row stands for.
        has_knots: Whether the control is linear between its times. If not, each has its step.
    """

    times: Floats | None
    weights: Floats
    has_knots: bool = False

    @staticmethod
    def count(time: Time, timeline: Timeline) -> int:
        """How many rows `of` would make."""
        if isinstance(time, str):
            return len(timeline.lengths) if time == "steps" else 1
        return int(time) if isinstance(time, Integral) else int(np.size(time))

    @classmethod
    def of(cls, time: Time, timeline: Timeline, name: str) -> "TimeGrid":
        """The grid for the argument `time`."""
        if isinstance(time, str) and time == "constant":
            return cls(None, np.array([timeline.span]))
        if isinstance(time, str) and time == "steps":
            if timeline.levels is None:
                raise InputError(
                    f"The control {name!r} has a value per step, but adaptive steps change from "
                    'run to run. Give it knots, such as time=11, or time="constant".'
                )
            return cls(timeline.levels[1:], np.diff(timeline.levels))
        knots = _knots(time, timeline, name)
        return cls(knots, np.convolve(np.diff(knots), [0.5, 0.5]), has_knots=True)

    def between_knots(self, times: Floats) -> tuple[Indices, Floats]:
        """For each time, the knot before it, and the share of the next knot in the value."""
        knots = np.asarray(self.times)
        places = np.interp(times, knots, np.arange(len(knots)))
        left = np.minimum(places.astype(int), len(knots) - 2)
        return left, places - left

    def resampling(self, other: "TimeGrid") -> Any:
        """The matrix that gives the rows of the same control on another grid.

        A value per step becomes the mean over each of the other's steps.
        """
        from scipy import sparse

        if self.times is None or other.times is None:
            return sparse.csr_array(np.ones((len(other.weights), 1)))
        if self.has_knots:
            left, share = self.between_knots(other.times)
            entries = np.append(1 - share, share)
            index = np.tile(np.arange(len(left)), 2), np.append(left, left + 1)
        else:
            cuts = np.unique([self.times[0] - self.weights[0], *self.times, *other.times])
            middles = (cuts[1:] + cuts[:-1]) / 2
            rows, columns = (np.searchsorted(g.times[:-1], middles) for g in (other, self))  # type: ignore[index]
            entries, index = np.diff(cuts) / other.weights[rows], (rows, columns)
        return sparse.csr_array((entries, index), shape=(len(other.times), len(self.times)))

    def rows(self, tick: Tick) -> list[tuple[int, float, float]]:
        """The rows that make up a step's value, each with its weight and the slope of that."""
        if self.times is None:
            return [(0, 1.0, 0.0)]
        if not self.has_knots:  # The step may be a part of the one that the row is for.
            return [(min(bisect_right(self.times, tick.start), len(self.times) - 1), 1.0, 0.0)]
        k = min(max(bisect_left(self.times, tick.end), 1), len(self.times) - 1)
        gap = self.times[k] - self.times[k - 1]
        weight = min(max((tick.end - self.times[k - 1]) / gap, 0.0), 1.0)
        return [(k - 1, 1 - weight, -1 / gap), (k, weight, 1 / gap)]


def _knots(time: Time, timeline: Timeline, name: str) -> Floats:
    start, until = timeline.start, timeline.until
    if isinstance(time, Integral):
        time = np.linspace(start, until, max(int(time), 0))
    knots = np.array([] if isinstance(time, str) else time, dtype=float)
    rising = knots.ndim == 1 and len(knots) >= 2 and np.all(np.diff(knots) > 0)
    if not rising or np.abs(knots[[0, -1]] - (start, until)).max() > 1e-9 * timeline.span:
        raise InputError(
            f'The control {name!r} needs time="steps", time="constant", a number of knots from 2 '
            f"up, or times that rise from {start:g} to {until:g}."
        )
    return knots


def checked_array(value: ArrayLike, shape: tuple[int, ...] | None, what: str) -> Floats:
    """A read-only copy of `value`, broadcast to `shape`. It may be infinite, but not NaN."""
    try:
        if isinstance(value, ufl.classes.Operator) or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        wanted = "an array" if shape is None else f"an array of shape {shape}"
        raise InputError(f"{what} must be a real number or {wanted}.") from None
    shape = array.shape if shape is None else shape
    if array.shape != shape[len(shape) - array.ndim :]:
        raise InputError(
            f"{what} has the shape {array.shape}. Give a number, or the shape {shape}."
        )
    if np.isnan(array).any():
        raise InputError(f"{what} holds NaN. Give numbers.")
    return np.broadcast_to(array, shape)


def check_limits(lower: ArrayLike, upper: ArrayLike, what: str) -> None:
    """Refuse bounds that leave no room."""
    lower, upper = np.broadcast_arrays(lower, upper)
    if (crossed := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise InputError(
            f"The bounds of {what} are crossed: lower = {lower[crossed][0]:g} and "
            f"upper = {upper[crossed][0]:g}. Give finite room, with lower ≤ upper."
        )


@dataclass(frozen=True)
class Input:
    """How a control enters a description: one row of it, spread over `variable`, in each step."""

    control: Control
    grid: TimeGrid
    variable: Field | Parameter
    numbering: Numbering
