"""Signs that a run's fixed steps are too long, or that it did not end as it was meant to."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.model.operations import Guard
from fbcontrol.model.timeline import Tick
from fbcontrol.sweep.pace import Pace
from fbcontrol.sweep.segment import Segment
from fbcontrol.sweep.step import Step

_MOST_CHANGE, _FAIR_CHANGE = 1.5, 1.05
"""Factors by which a layer's thickness changes in a step that is too long, and in one that does."""

_EVERY = 4
"""Steps between looks at the limits of stability. An instability needs more than that to grow."""

_ADAPT = "adaptive steps with time_tolerance="


class Cautions:
    """Keeps the worst case of each kind."""

    def __init__(self) -> None:
        self._worst: dict[str, tuple[float, str]] = {}

    def _note(self, kind: str, dt: float, fair: float, text: str) -> None:
        """Keep the one that asks for the shortest step."""
        if fair < self._worst.get(kind, (np.inf,))[0]:
            digit = 10 ** np.floor(np.log10(fair)) if fair else 1
            step = format(fair // digit * digit, ".0e" if fair < 1 else ".0f")
            advice = f"Take {_ADAPT}, or a step of {step} or less there."
            self._worst[kind] = fair, f"The time step {dt:.3g} is too long {text}. {advice}"

    def look(self, pace: Pace, segment: Segment, changes: Floats, t: float) -> None:
        """Look at a fixed step that has just ended at `t`, and changed the layers by `changes`."""
        tick = pace.ticks[-1]
        dt = pace.stretch * tick.length
        growth, loss = float(changes.max()), float(changes.min())
        # A layer that runs out loses most of itself in the end, however short the steps are.
        if segment.program.timing.events or segment.program.has_surgery:
            loss = 1.0
        if max(growth, 1 / loss) > _MOST_CHANGE:
            share = max(growth - 1, 1 - loss)
            text = f"at t = {t:.4g}, where a front crosses {share:.0%} of its own layer in one step"
            self._note("layer", dt, dt * (_FAIR_CHANGE - 1) / share, text)
        if tick.step % _EVERY == 1 and not segment.program.has_surgery:  # Its steps are divided.
            for guard, rate in _values(segment, tick, of_step=True):
                if rate * dt > 1:
                    self._note(guard.text, dt, 1 / rate, f"for {guard.text}, at t = {t:.4g}")

    def watch(self, segment: Segment, tick: Tick, t: float) -> None:
        """Look at the values of `m.warn_if`, after any step."""
        for guard, value in _values(segment, tick, of_step=False):
            if value > (guard.level or 0) and guard.text not in self._worst:
                self._worst[guard.text] = 0.0, f"From t = {t:.4g}: {guard.text}"

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Surround a step. If it fails, what there was to warn of is the likely cause."""
        try:
            yield
        except RunError as error:
            if not self._worst:
                raise
            earlier = " ".join(text for _, text in self._worst.values())
            raise type(error)(f"{error} The run had these warnings. {earlier}") from None

    def add(self, text: str) -> None:
        """Keep a warning of another kind."""
        self._worst.setdefault(text, (0.0, text))

    def texts(self, pace: Pace, segment: Segment, t: float) -> list[str]:
        """The warnings for a run that has ended at time `t`."""
        texts, events = [text for _, text in self._worst.values()], segment.program.timing.events
        if pace.crossing and not pace.crossing.tick.is_cut:
            texts.append(
                f"The value of {events[pace.crossing.event]} jumps over its level at t = {t:.6g}, "
                "so derivatives take that time as fixed. Stop on a value that changes smoothly."
            )
        if pace.is_spent:
            texts.append(
                f"Nothing is left of the mesh at t = {t:.6g}, so the run ends there: its last "
                "piece is narrower than a length in fb.Remeshing."
            )
        if not pace.crossing and (missed := [str(event) for event in events if event.required]):
            texts.append(
                f"{' or '.join(missed)} was never reached, so the run went on to its last time "
                f"level, t = {t:g}. Let it run longer, or change the controls."
            )
        return texts


def stable_step(segment: Segment, tick: Tick) -> float:
    """The longest that the limits of `m.limit_step` allow after this one."""
    rates = [rate for _, rate in _values(segment, tick, of_step=True) if rate > 0]
    return 1 / max(rates) if rates else np.inf


def _values(segment: Segment, tick: Tick, of_step: bool) -> Iterator[tuple[Guard, float]]:
    """The greatest value of each guard of one kind. One that is not finite says nothing."""
    for guard, stages in segment.guards():
        if (guard.level is None) == of_step:
            with suppress(RunError):
                Step(stages).forward(tick)
                yield (
                    guard,
                    segment.domain.comm.allreduce(guard.value.value.max(initial=0), MPI.MAX),
                )
