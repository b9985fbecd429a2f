"""Controls: their unknowns in time and space, their bounds, and their norms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Literal

import numpy as np
import ufl
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.domain.spaces import Numbering
from fbcontrol.errors import InputError
from fbcontrol.model.variables import Field, Parameter

type Time = Literal["steps", "constant"] | int | Sequence[float] | Floats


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
class Control:
    """The unknowns of one control.

    Attributes:
        shape: Time first, unless the control is constant in time; then the dofs, for a field.
        times: The time of each row, or None if the control is constant in time.
        points: The initial position of each dof of a field, sorted by x, y, z. Otherwise None.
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
        return replace(self, initial=initial, lower=lower, upper=upper, times=times)


@dataclass(frozen=True)
class TimeGrid:
    """The rows of a control in time.

    Attributes:
        times: The time of each row, or None for a single constant one.
        weights: The length of time that each row stands for.
        rows: For each step, the rows that make up the control's value, with their weights.
    """

    times: Floats | None
    weights: Floats
    rows: list[list[tuple[int, float]]]

    @staticmethod
    def count(time: Time, levels: Floats) -> int:
        """How many rows `of` would make."""
        if isinstance(time, str):
            return len(levels) - 1 if time == "steps" else 1
        return int(time) if isinstance(time, Integral) else int(np.size(time))

    @classmethod
    def of(cls, time: Time, levels: Floats, name: str) -> "TimeGrid":
        """The grid for the argument `time`, on a run with the time levels `levels`."""
        steps, end = len(levels) - 1, levels[-1]
        if isinstance(time, str) and time == "constant":
            return cls(None, np.array([end]), [[(0, 1.0)]] * (steps + 2))
        if isinstance(time, str) and time == "steps":
            rows = [0, *range(steps), steps - 1]
            return cls(levels[1:], np.diff(levels), [[(row, 1.0)] for row in rows])
        knots = _knots(time, end, name)
        places = np.interp([*levels, end], knots, np.arange(len(knots)))
        left = np.minimum(places.astype(int), len(knots) - 2)
        pairs = [
            [(int(k), 1 - s), (int(k) + 1, s)] for k, s in zip(left, places - left, strict=True)
        ]
        return cls(knots, np.convolve(np.diff(knots), [0.5, 0.5]), pairs)


def _knots(time: Time, end: float, name: str) -> Floats:
    if isinstance(time, Integral):
        time = np.linspace(0, end, max(int(time), 0))
    knots = np.array([] if isinstance(time, str) else time, dtype=float)
    rising = knots.ndim == 1 and len(knots) >= 2 and np.all(np.diff(knots) > 0)
    if not rising or abs(knots[0]) > 1e-9 * end or abs(knots[-1] - end) > 1e-9 * end:
        raise InputError(
            f'The control {name!r} needs time="steps", time="constant", a number of knots from 2 '
            f"up, or times that rise from 0 to {end:g}."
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
