"""The time levels that a problem is given, and the place of one step among them.

All times here are *nominal*: those that the run has unless a free duration stretches it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError

type Phase = Literal["start", "march", "end"]

_MAX_STEPS = 1_000_000
_JUMP = 100.0  # A step that is longer than the last by more starts the scheme anew.
_WAYS = "Give dt= and steps=, dt= and until=, times=, or until= and time_tolerance=."


@dataclass(frozen=True)
class Tick:
    """When a step runs. Step 0 and the one after the last repeat the step that led there.

    Attributes:
        length: end − start, without its round-off.
        before: The length of the step before, or 0 if the scheme has no history.
        is_cut: An event has decided the length, which therefore depends on the controls.
        mends: It is the first step after a change of topology.
    """

    step: int
    phase: Phase
    start: float
    end: float
    length: float
    before: float
    is_cut: bool = False
    mends: bool = False

    @property
    def level(self) -> int:
        """The number of the time level at its end."""
        return self.step - (self.phase == "end")

    def lasting(self, length: float) -> "Tick":
        """The same step with another length."""
        if length == self.length:
            return self
        return replace(self, length=length, end=self.start + length)

    def restarted_if_far_longer(self) -> "Tick":
        """With no step before, if extrapolating from that one would magnify its errors."""
        return self if self.length <= _JUMP * self.before else replace(self, before=0.0)


@dataclass(frozen=True)
class When:
    """Some steps: those of `phases`, and of them only those that end at `times`, if given."""

    phases: tuple[Phase, ...]
    times: frozenset[float] | None = None
    must_mend: bool = False

    def __contains__(self, tick: Tick) -> bool:
        is_time = self.times is None or tick.end in self.times
        return tick.phase in self.phases and is_time and (tick.mends or not self.must_mend)


START, MARCH, END = When(("start",)), When(("march",)), When(("end",))
LEVELS, ALWAYS = When(("start", "march")), When(("start", "march", "end"))
MENDING = When(("march",), must_mend=True)
OPENING = When(("start",))
"""Unlike what runs at START, this may change the state that a problem goes on from."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """The levels of a problem, or what adaptive steps choose them by.

    Attributes:
        dt: The first step.
        levels: From `start` to `until`. None with adaptive steps.
        is_even: All steps are `dt`.
        tolerance: For the local error of adaptive steps.
        knots: What some controls have in place of their `time=`.
        is_part: Whether it is a part of the time that the problem was written for.
        is_sequel: Whether the running cost up to its start is past.
    """

    start: float
    until: float
    dt: float
    levels: Floats | None = None
    is_even: bool = False
    tolerance: float | None = None
    knots: Mapping[str, Any] = field(default_factory=dict)
    is_part: bool = False
    is_sequel: bool = False

    @property
    def span(self) -> float:
        """The time from start to end."""
        return self.until - self.start

    @property
    def lengths(self) -> Floats:
        """Those of the given steps."""
        if self.levels is None:
            return np.empty(0)
        return np.full(len(self.levels) - 1, self.dt) if self.is_even else np.diff(self.levels)

    def halved(self, order: int) -> "Timeline":
        """With steps half as long. Adaptive ones of a scheme of this order become about that."""
        if self.levels is None:
            assert self.tolerance is not None
            return replace(self, dt=self.dt / 2, tolerance=self.tolerance / 2 ** (order + 1))
        _check_count(2 * len(self.lengths))
        places = np.arange(2 * len(self.levels) - 1) / 2
        return replace(self, dt=self.dt / 2, levels=np.interp(places, places[::2], self.levels))

    def doubled(self, order: int) -> "Timeline":
        """With steps about twice as long."""
        if self.levels is None:
            assert self.tolerance is not None
            return replace(self, tolerance=self.tolerance * 2 ** (order + 1))
        if self.is_even:
            dt = self.span / (len(self.levels) // 2)
            coarse = Timeline.of(self.start, dt, None, self.until, None, None)
        else:
            coarse = self._at(np.append(self.levels[:-1:2], self.until))
        return replace(coarse, knots=self.knots, is_part=self.is_part, is_sequel=self.is_sequel)

    @classmethod
    def of(
        cls,
        start: float | None,
        dt: float | None,
        steps: int | None,
        until: float | None,
        times: ArrayLike | None,
        tolerance: float | None,
    ) -> "Timeline":
        """From the arguments of `Problem`. `start` is the time of a state to go on from."""
        if times is not None:
            if any(other is not None for other in (dt, steps, until, tolerance)):
                raise InputError(f"times= fixes all steps, and takes no more. {_WAYS}")
            return cls._at(_levels(times, start))
        if dt is not None and not (is_number(dt) and 0 < dt < np.inf):
            raise InputError(f"The time step dt must be one positive number, not {dt!r}.")
        if (steps is None) == (until is None) or (dt is None and (steps or tolerance is None)):
            raise InputError(f"The time steps are not clear. {_WAYS}")
        start = start or 0.0
        if until is None:
            _check_count(steps)
            assert dt is not None and steps is not None
            until = start + steps * dt
        if is_number(until) and until == np.inf:
            raise InputError("until= must be finite. With m.stop_when, give a time well beyond it.")
        if not (is_number(until) and start < until < np.inf):
            raise InputError(f"The run starts at t = {start:g}, so it cannot end at {until!r}.")
        span = float(until - start)
        if tolerance is not None:
            if not (is_number(tolerance) and 1e-10 <= tolerance <= 0.1):
                raise InputError(
                    f"time_tolerance is relative, from 1e-10 to 0.1, not {tolerance!r}. Try 1e-4."
                )
            first = min(float(dt or span / 1000), span)
            return cls(start, float(until), first, tolerance=float(tolerance))
        assert dt is not None
        if steps is None:
            _check_count(steps := int(np.ceil(min(span / dt, 1e18) * (1 - 1e-9))))
            dt = span / steps
        levels = _levels(start + np.arange(steps + 1) * float(dt), start)
        return cls(start, float(levels[-1]), float(dt), levels, is_even=True)

    @classmethod
    def _at(cls, levels: Floats) -> "Timeline":
        start, until, lengths = float(levels[0]), float(levels[-1]), np.diff(levels)
        is_even = bool(np.ptp(lengths) <= 1e-15 * len(levels) * lengths[0])
        dt = (until - start) / len(lengths) if is_even else float(lengths[0])
        return cls(start, until, dt, levels, is_even)


def is_number(value: object) -> bool:
    """Whether a value is one real number."""
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.shape == ())


def _check_count(steps: object) -> None:
    if not isinstance(steps, int | np.integer) or not 0 < steps <= _MAX_STEPS:
        raise InputError(f"steps must be a whole number from 1 to {_MAX_STEPS:,}, not {steps}.")


def _levels(times: ArrayLike, start: float | None) -> Floats:
    try:
        levels = np.array(times, dtype=float)
    except (TypeError, ValueError):
        levels = np.empty(0)
    if levels.ndim != 1 or len(levels) < 2 or not np.isfinite(levels).all():
        raise InputError("times= needs two or more numbers: the start, and the end of each step.")
    _check_count(len(levels) - 1)
    if start is not None:
        if abs(levels[0] - start) > 1e-6 * abs(levels[1] - levels[0]):
            raise InputError(
                f"The state is at t = {start!r}, but times= begins at {levels[0]:g}. "
                "Add state.time to the levels."
            )
        levels[0] = start
    if len(stuck := np.flatnonzero(np.diff(levels) <= 0)):
        a, b = levels[stuck[0] : stuck[0] + 2]
        raise InputError(f"The time levels must rise, but {b:.17g} follows {a:.17g}.")
    return levels
