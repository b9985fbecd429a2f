"""The augmented Lagrangian: one term per constraint, scaled from what the run has seen."""

from dataclasses import dataclass, replace

import numpy as np

STIFFNESS = 0.3  # The first penalty's curvature, as a multiple of the cost's.


@dataclass(frozen=True)
class Penalty:
    """The term that stands for lower ≤ values ≤ upper in the merit function.

    Attributes:
        lower: The lower limit.
        upper: The upper limit.
        multiplier: The estimate λ, one per value.
        rho: The weight ρ of the squared violation. With zero, this is the plain Lagrangian.
        scale: The size against which a violation counts as small.
        last_residual: The residual at the last update of λ.
        last_fall: By how much it had fallen since the update before.
    """

    lower: float
    upper: float
    multiplier: np.ndarray
    rho: float = 0.0
    scale: float = 1.0
    last_residual: float = np.inf
    last_fall: float = np.inf

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each value lies above (positive) or below (negative) its limits."""
        return values - np.clip(values, self.lower, self.upper)

    def violation(self, values: np.ndarray) -> float:
        """The largest distance from the limits."""
        return _largest(self.excess(values))

    def room(self, values: np.ndarray) -> float:
        """The violation, or else the least distance from a limit."""
        slack = np.minimum(values - self.lower, self.upper - values).min(initial=np.inf)
        return float(abs(slack)) if values.size else 0.0

    def value(self, values: np.ndarray) -> float:
        """The term itself."""
        shift = self._shift(values)
        return float((self.multiplier + 0.5 * self.rho * shift) @ shift)

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The term's derivative by the values, which is also the next estimate of λ."""
        return self.rho * self.excess(self._shifted(values)) if self.rho else self.multiplier

    def curvatures(self, values: np.ndarray) -> np.ndarray:
        """The term's second derivative by each value."""
        shifted = self._shifted(values)
        return self.rho * ((shifted <= self.lower) | (shifted >= self.upper))

    def residual(self, values: np.ndarray) -> float:
        """The relative violation, or the slack of a value that still has a multiplier."""
        if self.rho:
            return _largest(self._shift(values)) / self.scale
        limit = np.where(self.multiplier > 0, self.upper, self.lower)
        gaps = np.where(self.multiplier == 0, self.excess(values), values - limit)
        return _largest(gaps) / self.scale

    def calibrated(
        self, before: np.ndarray, after: np.ndarray, costs: np.ndarray, reach: float
    ) -> "Penalty":
        """Choose ρ and the scale from the values and the costs at the two ends of a step.

        `reach` is how much another step of that length could change a value. It stands in where
        this one changed nothing, as happens by symmetry.
        """
        change, excess = after - before, self.excess(before)
        limits = np.array([limit for limit in (self.lower, self.upper) if np.isfinite(limit)])
        slack = np.abs(before[:, None] - limits).min(initial=np.inf) if before.size else 0.0
        least = max(0.1 * slack, 0.1 * reach, 1e-4 * _largest(limits))
        spread = max(np.linalg.norm(change), np.linalg.norm(excess), least) or 1.0
        gain = abs(costs[1] - costs[0])
        if np.linalg.norm(change) <= 0.1 * spread:  # The step says little about this constraint.
            gain = max(gain, _largest(costs))
        scale = max(_largest(change), _largest(excess), least) or 1.0
        rho = float(STIFFNESS * (gain or 1.0) / spread**2)
        return replace(self, rho=rho, scale=min(scale, _largest(limits) or scale))

    def is_untouched(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Whether a step did next to nothing about a violation."""
        return _largest(after - before) < 0.01 * self.violation(before)

    def overwhelming(self) -> "Penalty":
        """A penalty beside which the cost does not count, even a cost that began at round-off."""
        return replace(self, rho=1e30 * self.rho)

    def updated(self, values: np.ndarray, tolerance: float, solved: bool) -> "Penalty":
        """Take the next estimate of λ, and raise ρ if the residual falls too slowly.

        If the last round was not `solved`, the penalty may be too stiff for the optimiser. Then ρ
        is kept, or eased, towards where λ/ρ is a tenth of the scale.
        """
        residual, multiplier, rho = self.residual(values), self.weights(values), self.rho
        if residual > max(tolerance, 0.5 * self.last_residual) and self.violation(values) > 0:
            rho *= 10.0 if residual > 0.9 * self.last_residual else 3.0
        if not solved and multiplier.any():
            rho = min(rho, max(10 * _largest(multiplier) / self.scale, self.rho / 3))
        fall = self.last_residual - residual
        return replace(self, multiplier=multiplier, rho=rho, last_residual=residual, last_fall=fall)

    def retimed(self, old: np.ndarray, new: np.ndarray) -> "Penalty":
        """Share a λ with a row for each step out among other steps, keeping its sum over time."""
        if np.array_equal(old, new) or self.multiplier.size % (len(old) - 1):
            return self
        sums = np.pad(self.multiplier.reshape(len(old) - 1, -1).cumsum(axis=0), ((1, 0), (0, 0)))
        ends = np.append(new[:-1], np.inf)
        moved = np.apply_along_axis(lambda column: np.interp(ends, old, column), 0, sums)
        return replace(self, multiplier=np.diff(moved, axis=0).ravel())

    def resized(self, values: np.ndarray) -> "Penalty":
        """Forget λ if the values have changed in number, as nodal values do with the mesh."""
        if values.shape == self.multiplier.shape:
            return self
        return replace(self, multiplier=np.zeros_like(values), last_residual=np.inf)

    def _shifted(self, values: np.ndarray) -> np.ndarray:
        return values + self.multiplier / self.rho if self.rho else values

    def _shift(self, values: np.ndarray) -> np.ndarray:
        return values - np.clip(self._shifted(values), self.lower, self.upper)


def is_hopeless(
    penalties: dict[str, Penalty], values: dict[str, np.ndarray], tolerance: float, cost: float
) -> bool:
    """Whether the violations stay, although their penalties dwarf a typical `cost`.

    They are summed with their multipliers as weights, so that trading one for another is no gain.
    """
    total = level = fall = last_fall = 0.0
    for name, penalty in penalties.items():
        if penalty.violation(values[name]) <= tolerance * penalty.scale:
            continue
        if penalty.last_fall == np.inf:
            return False
        weight = np.abs(penalty.weights(values[name])).sum() * penalty.scale
        total += penalty.value(values[name])
        level += weight * penalty.last_residual
        fall += weight * (penalty.last_residual - penalty.residual(values[name]))
        last_fall += weight * abs(penalty.last_fall)
    # While a penalty is merely too weak, each rise of ρ brings a larger fall than the last.
    return total > 100 * cost and abs(fall) <= min(0.05 * level, last_fall)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))
