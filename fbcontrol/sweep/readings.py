"""What a run reads at the end of its steps, and how that makes up each quantity."""

from collections.abc import Mapping

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.model.operations import Quantity


class Readings:
    """The values of quantities, step by step.

    Attributes:
        rows: The steps that a stepwise constraint lists, if not each once. A run that an event
            ends in another step than its plan's still lists as many as that plan has.
    """

    def __init__(self, rows: list[int] | None = None) -> None:
        self.rows = rows
        self.values: dict[Quantity, dict[int, Floats]] = {}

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
        return {q: np.sum(p, axis=0) if q.summed else np.concatenate(p) for q, p in parts.items()}

    def by_step(self, weights: Mapping[Quantity, Floats]) -> dict[tuple[Quantity, int], Floats]:
        """The transpose of `totals`."""
        seeds: dict[tuple[Quantity, int], Floats] = {}
        for quantity, weight in weights.items():
            listed = self._listed(quantity)
            ends = np.cumsum([len(value) for _, value in listed])
            parts = [weight] * len(listed) if quantity.summed else np.split(weight, ends[:-1])
            for (step, _), part in zip(listed, parts, strict=True):
                seeds[quantity, step] = seeds.get((quantity, step), 0.0) + part
        return seeds
