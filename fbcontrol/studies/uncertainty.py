"""Error bars for the controls of a fit, and for what the model then foretells."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fbcontrol.arrays import Floats, entry_names
from fbcontrol.errors import InputError, RunError, trial, warn
from fbcontrol.model.fits import Fit
from fbcontrol.optimize.gauss_newton import MOST_DENSE
from fbcontrol.optimize.result import Result
from fbcontrol.studies import doubts
from fbcontrol.studies.posterior import Posterior
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.problem import Problem

_SAMPLES = 64  # For the share of a band that comes from what the readings do not tell of.
_SWAMPED = 10  # A variance that undetermined directions raise by this factor has no meaning.
_MOST_LISTED = 12


@dataclass(frozen=True)
class Uncertainty:
    """The Gaussian that stands for a fit's posterior. What is undetermined has the deviation ∞.

    Attributes:
        controls: The estimate, by name.
        deviation: The standard deviation of each of its entries.
        labels: A name for each flat entry, such as "p[1]".
        correlation: Between the flat entries. None for more than 100.
        times: The time levels.
        observables: Each observed or fitted number at those times, and each final value.
        bands: The standard deviation of each of those.
        fits: The readings of each fit, with the model's values.
        scatter: The size of the residuals over what the stated noise explains: near 1 is good.
        undetermined: The changes that the readings do not see, each as entries by label.
        rank: How many directions in the controls were followed.
        warnings: What speaks against these numbers.
    """

    controls: dict[str, Floats]
    deviation: dict[str, Floats]
    labels: list[str] = field(repr=False)
    correlation: Floats | None = field(repr=False)
    times: Floats = field(repr=False)
    observables: dict[str, Floats] = field(repr=False)
    bands: dict[str, Floats] = field(repr=False)
    fits: dict[str, Fit] = field(repr=False)
    scatter: float
    undetermined: list[dict[str, float]]
    rank: int
    warnings: list[str]
    _draw: Callable[[np.random.Generator], dict[str, Floats]] = field(repr=False, compare=False)

    def draw(self, count: int, seed: int = 0) -> list[dict[str, Floats]]:
        """Random controls from it, moved inside their bounds. They are the same on all ranks."""
        if any(np.isinf(own).any() for own in self.deviation.values()):
            raise InputError("Nothing can be drawn while a control is undetermined. Give a prior.")
        random = np.random.default_rng(seed)
        return [self._draw(random) for _ in range(count)]

    def __str__(self) -> str:
        rows, start = [("", "estimate", "deviation")], 0
        for name, values in self.controls.items():
            own = self.deviation[name].ravel()
            if values.size <= _MOST_LISTED:
                entries = zip(self.labels[start:], values.ravel(), own, strict=False)
                rows += [(label, f"{value:.6g}", _deviation(d)) for label, value, d in entries]
            else:
                spread = " to ".join(dict.fromkeys(map(_deviation, (own.min(), own.max()))))
                rows.append((name, f"{values.size:,} values", spread))
            start += values.size
        width = max(len(row[0]) for row in rows)
        lines = [f"  {label:<{width}}{value:>14}  {own}" for label, value, own in rows]
        if self.correlation is not None and 1 < len(self.labels) <= _MOST_LISTED:
            pairs = sorted(
                zip(*np.triu_indices(len(self.labels), 1), strict=True),
                key=lambda pair: -abs(self.correlation[pair]),  # type: ignore[index]
            )
            lines += [
                f"  The correlation of {self.labels[i]} and {self.labels[j]} is "
                f"{self.correlation[i, j]:+.3f}."
                for i, j in pairs[:3]
            ]
        count = sum(len(fit.times) for fit in self.fits.values())
        lines.append(f"  The {count:,} residuals are {self.scatter:.3g} times the stated noise.")
        return "\n".join([*lines, *self.warnings])


def _deviation(size: float) -> str:
    return f"{size:.3g}" if size < np.inf else "undetermined"


def uncertainty(problem: Problem, result: Result | Controls) -> Uncertainty:
    """Laplace's approximation of what the readings and the priors say about the controls.

    Args:
        problem: One whose whole cost comes from `m.fit` and from priors.
        result: That of `minimize`, or the best controls in any other form.

    Raises:
        InputError: If the cost has other terms, or a field has no prior.
        RunError: If the run fails.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"fb.uncertainty takes an fb.Problem first, not {problem!r}.")
    if isinstance(result, Result):
        problem, result = result.problem or problem, result.controls
    if not problem.is_fit or not problem.controls:
        raise InputError(
            "Error bars need controls, and a cost that comes from m.fit and priors alone. Write "
            "measurements with m.fit, and prior= in place of a control's cost=."
        )
    return summarised(problem, Posterior(problem, problem._space.pack_alike(result)))


def summarised(problem: Problem, posterior: Posterior) -> Uncertainty:
    """The posterior in the user's terms. Gives its warnings."""
    controls = problem.unpack(posterior.controls)
    loose, axes = posterior.undetermined, posterior.axes
    labels = [label for name, own in controls.items() for label in entry_names(name, own.shape)]
    whole = posterior.variances(loose | True)
    correlation = None
    if len(labels) <= MOST_DENSE:
        scaled = axes / np.sqrt(np.where(whole > 0, whole, 1))
        correlation = np.where(np.eye(len(labels)), 1.0, scaled.T @ scaled)
    changes = doubts.combinations(posterior, labels)
    scatter, text = doubts.scatter(posterior, posterior.fits)
    texts = [*filter(None, [text]), *doubts.of_combinations(changes, problem)]
    texts += doubts.of_optimum(posterior, problem, labels)
    try:
        observables, bands = _bands(problem, posterior)
    except RunError as error:
        observables, bands = {}, {}
        texts.append(f"There are no bands for the observables. {error}")
    for text in texts:
        warn(text, problem.comm)

    def draw(random: np.random.Generator) -> dict[str, Floats]:
        change = random.standard_normal(len(axes)) @ axes
        change += posterior.beyond(random.standard_normal(len(labels)))
        return problem.unpack(np.clip(posterior.controls + change, *problem.bounds))

    return Uncertainty(
        controls,
        problem.unpack(_deviations(whole, posterior.variances(~loose))),
        labels,
        correlation,
        posterior.times,
        observables,
        bands,
        posterior.fits,
        scatter,
        [change for change, _ in changes],
        len(axes),
        texts,
        draw,
    )


def _deviations(whole: Floats, determined: Floats | float) -> Floats:
    return np.where(whole > _SWAMPED * determined, np.inf, np.sqrt(whole))


def _bands(problem: Problem, posterior: Posterior) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The observables and their deviations, by a tangent along each axis."""
    count = 0 if posterior.is_whole else _SAMPLES
    samples = np.random.default_rng(1).standard_normal((count, len(posterior.controls)))
    directions = np.vstack([posterior.axes, posterior.beyond(samples) / np.sqrt(_SAMPLES)])
    is_determined = np.append(~posterior.undetermined, np.ones(count, dtype=bool))
    with trial():
        found = problem._observed(posterior.controls)._misfit().observables(directions)
    bands = {
        name: _deviations(np.sum(rows**2, 1), np.sum(rows[:, is_determined] ** 2, 1).max())
        for name, (_, rows) in found.items()
    }
    return {name: values for name, (values, _) in found.items()}, bands
