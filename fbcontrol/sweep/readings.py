"""What a run reads at the end of its steps, and how that makes up each quantity."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.model.fits import Fit
from fbcontrol.model.operations import FIT, Quantity


class Sampling:
    """The values of the fits at the times of their readings, from those at the time levels.

    It takes the polynomial that the scheme itself stands for: through the ends of the step, and
    for second order through the level before them too.
    """

    def __init__(self, fits: Sequence[Fit], levels: Floats, order: int) -> None:
        t = np.concatenate([fit.times for fit in fits])
        columns = np.repeat(np.arange(len(fits)), [len(fit.times) for fit in fits])
        k = np.searchsorted(levels, t).clip(1, len(levels) - 1)
        steps = np.array([k, k - 1, np.maximum(k - 2, 0)])
        end, start, before = levels[steps]
        h, g = end - start, start - before
        # The parabola's share. After a far shorter step, it would magnify that one's errors.
        bend = (order > 1) * (10 * g > h) * (t - start) * (t - end) / (h + g)
        ahead, behind = (t - start + bend) / h, bend / np.where(g > 0, g, 1)
        self._weights = np.array([ahead, 1 - ahead - behind, behind])
        self._entries, self._size = steps * len(fits) + columns, len(levels) * len(fits)

    def apply(self, values: Floats) -> Floats:
        """From the values level after level. Any further axes are kept."""
        return np.einsum("kr,kr...->r...", self._weights, values[self._entries])

    def transposed(self, weights: Floats) -> Floats:
        """The transpose of `apply`."""
        parts = (self._weights * weights).ravel()
        return np.bincount(self._entries.ravel(), parts, self._size) + 0.0


class Readings:
    """The values of quantities, step by step.

    Attributes:
        rows: The steps that a stepwise constraint lists: those of its plan's levels, even if an
            event has ended it in another step, or some of its steps have been divided.
        sampling: For the fits, once the run has ended.
    """

    def __init__(self, rows: list[int] | None = None, sampling: Sampling | None = None) -> None:
        self.rows, self.sampling = rows, sampling
        self.values: dict[Quantity, dict[int, Floats]] = {}

    def blank(self) -> "Readings":
        """Empty ones for the same run."""
        return Readings(self.rows, self.sampling)

    def add(self, quantity: Quantity, step: int, value: Floats) -> None:
        """Enter a reading."""
        steps = self.values.setdefault(quantity, {})
        steps[step] = steps.get(step, 0.0) + value

    def _listed(self, quantity: Quantity) -> list[tuple[int, Floats]]:
        values = self.values[quantity]
        return [(s, values[s]) for s in (self.rows if quantity.stepwise and self.rows else values)]

    def totals(self) -> dict[Quantity, Floats]:
        """Each quantity as one array."""
        parts = {q: [value for _, value in self._listed(q)] for q in self.values}
        totals = {q: np.sum(p, axis=0) if q.summed else np.concatenate(p) for q, p in parts.items()}
        return totals | ({FIT: self.sampling.apply(totals[FIT])} if self.sampling else {})

    def observed(self, kind: str, fits: Iterable[str] = ()) -> dict[str, Floats]:
        """The totals of one kind by name; and under any free name, a fit's values at all levels."""
        own = {q.name: values for q, values in self.totals().items() if q.kind == kind}
        levels = np.array([*self.values.get(FIT, {}).values()])
        return own | {name: levels[:, k] for k, name in enumerate(fits) if name not in own}

    def extremes(self, times: Floats) -> dict[str, Floats]:
        """For each constraint, rows of a time, and its least and its greatest value then.

        Of an integral over time, that is the part so far.
        """
        tables, last = {}, len(times) - 1
        for quantity in (q for q in self.values if q.kind == "constraint"):
            steps = self.values[quantity]
            if quantity.summed:
                steps = dict(zip(steps, np.cumsum([*steps.values()], axis=0), strict=True))
            rows = [(times[min(k, last)], v.min(), v.max()) for k, v in steps.items() if v.size]
            tables[quantity.name] = np.reshape(rows, (-1, 3))
        return tables

    def by_step(self, weights: Mapping[Quantity, Floats]) -> dict[tuple[Quantity, int], Floats]:
        """The transpose of `totals`."""
        seeds: dict[tuple[Quantity, int], Floats] = {}
        for quantity, weight in weights.items():
            listed = self._listed(quantity)
            if quantity is FIT and self.sampling:
                weight = self.sampling.transposed(weight)
            ends = np.cumsum([len(value) for _, value in listed])
            parts = [weight] * len(listed) if quantity.summed else np.split(weight, ends[:-1])
            for (step, _), part in zip(listed, parts, strict=True):
                seeds[quantity, step] = seeds.get((quantity, step), 0.0) + part
        return seeds
