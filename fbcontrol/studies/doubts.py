"""What speaks against taking a fit's error bars at their word, in words."""

from collections.abc import Iterator, Mapping

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.model.fits import Fit
from fbcontrol.studies.posterior import Posterior
from fbcontrol.sweep.problem import Problem

_MOST_NAMED = 10  # Among more unknowns, priors are expected to decide much.
_MUTE = 0.1  # Readings that lower a variance by less than this part tell nothing.
_RARE = 1e-3  # Residuals that the noise gives less often than this are too large.


def combinations(posterior: Posterior, labels: list[str]) -> list[tuple[dict[str, float], bool]]:
    """The changes that leave the readings as they are, each with whether a prior holds it."""
    loose, seen = posterior.undetermined, posterior.seen
    found = [(row, False) for row in _sparse(posterior.axes[loose], posterior.axes)]
    if len(labels) <= _MOST_NAMED:
        shares, mixes = np.linalg.eigh(seen[:, ~loose].T @ seen[:, ~loose])
        held = mixes[:, shares < _MUTE].T @ posterior.axes[~loose]
        found += [(row, True) for row in _sparse(held, posterior.axes[~loose])]
    return [
        ({labels[k]: float(row[k]) for k in np.flatnonzero(row)}, is_held) for row, is_held in found
    ]


def _sparse(rows: Floats, axes: Floats) -> Floats:
    """The same span, by rows that each hold few unknowns, with 1 for the first."""
    from scipy.linalg import qr

    if not len(rows):
        return rows
    total = np.linalg.norm(axes, axis=0)
    scaled = rows / np.where(total > 0, total, 1)
    scaled *= np.linalg.norm(scaled, axis=0) > 0.3
    if not (rank := np.linalg.matrix_rank(scaled)):
        return rows[:0]
    triangle, order = qr(scaled, mode="r", pivoting=True)
    echelon = np.linalg.solve(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)]
    echelon = echelon * (np.abs(echelon) > 0.05) * total
    return echelon / echelon[np.arange(rank), (echelon != 0).argmax(axis=1)][:, None]


def of_combinations(changes: list[tuple[dict[str, float], bool]], problem: Problem) -> list[str]:
    """The warnings for `combinations`."""
    named = {label.rpartition("[")[0].split("[")[0] for change, _ in changes for label in change}
    timed = [n for n, own in problem.controls.items() if n in named and own.times is not None]
    if timed and len(changes) > 3:
        return [
            f"The readings cannot determine {timed[0]!r} at each time. If it is one number, "
            'give it time="constant"; otherwise fewer knots, or an fb.Prior with time=.'
        ]
    more = [f"{len(changes) - 3} more combinations are undetermined."] * (len(changes) > 3)
    return [_of_combination(*change) for change in changes[:3]] + more


def _of_combination(change: Mapping[str, float], is_held: bool) -> str:
    names = [repr(name) for name in change]
    ending = (
        "Only the prior limits that." if is_held else "Add a sensor, give a prior, or fix a value."
    )
    if len(names) == 1:
        return f"The readings cannot determine {names[0]}. {ending}"
    more = f" and {len(names) - 6} more" * (len(names) > 6)
    moves = ", ".join(f"{size:+.3g} in {name!r}" for name, size in [*change.items()][:6])
    return (
        f"The readings cannot tell {', '.join(names[:6][:-1])} and {names[:6][-1]}{more} apart: "
        f"they stay as they are under changes in the ratio {moves}. {ending}"
    )


def scatter(posterior: Posterior, fits: Mapping[str, Fit]) -> tuple[float, str | None]:
    """How large the residuals are beside what the noise explains, and a warning if too large."""
    from scipy.special import chdtrc

    squares = float(posterior.residuals @ posterior.residuals)
    freedom = len(posterior.residuals) - np.sum(posterior.seen[:, ~posterior.undetermined] ** 2)
    ratio = float(np.sqrt(squares / max(freedom, 1)))
    if chdtrc(max(freedom, 1), squares) >= _RARE:
        return ratio, None
    worst = max(fits, key=lambda name: np.mean(fits[name].residuals ** 2))
    return ratio, (
        f"The residuals are {ratio:.3g} times what the stated noise explains, most in {worst!r}. "
        f"{'Check the units of the readings and of their times. ' * (ratio > 10)}"
        "Either the noise is that much larger, and the deviations with it; or the model misses "
        "something, and they do not hold. Look at the residuals over time."
    )


def of_optimum(posterior: Posterior, problem: Problem, labels: list[str]) -> Iterator[str]:
    """Warnings that the controls are at a limit, or at no optimum."""
    (lower, upper), at = problem.bounds, posterior.controls
    pressed = np.flatnonzero((lower < upper) & ((at <= lower) | (at >= upper)))
    distance = np.linalg.norm(posterior.pull[~posterior.undetermined])
    if len(pressed):
        others = f", and so are {len(pressed) - 1} more" * (len(pressed) > 1)
        yield (
            f"{labels[pressed[0]]!r} is at a bound{others}. The deviations ignore bounds, so there "
            "they are only a guide."
        )
    if problem.constraints:
        yield "The deviations ignore the problem's constraints."
    elif distance > 1 and not len(pressed):
        yield (
            f"These controls are {distance:.3g} deviations from the best fit. Let fb.minimize "
            "converge first."
        )
    if posterior.is_cut:
        yield (
            f"The readings tell of more than the {len(posterior.basis)} combinations that were "
            "followed, so the deviations are too large. Give the field fewer unknowns."
        )
