"""Powers of two for each group of rows and columns, which take the units out of a matrix.

They come from the norms of its blocks. Whatever the units of each field and equation, the scaled
matrix is the same up to a factor of two in each block, and so is all that a solver does with it.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from fbcontrol.arrays import Floats, Indices

_WEAK = 1e-3
"""A diagonal block is weak if it is this much of its Schur complement, as a pressure penalty is."""


@dataclass(frozen=True)
class Side:
    """The scaling of a system with A, or with Aᵀ. All arrays are by group.

    Attributes:
        rows: The factor for each group of equations.
        columns: The size of each group of unknowns that counts as 1.
        equations: The equations that decide each group of unknowns.
        influence: About how much of one scaled group reaches another: (from, to).
    """

    rows: Floats
    columns: Floats
    equations: Indices
    influence: Floats

    def reached(self, sizes: Floats) -> Floats:
        """The size of the terms that decide each group, for unknowns of these scaled sizes."""
        return (sizes[:, :, None] * self.influence).max(axis=1)


@dataclass(frozen=True)
class Scaling:
    """For A and for Aᵀ; and which groups have a weak diagonal."""

    sides: tuple[Side, Side]
    weak: list[int]


def scaling(norms: Floats, order: tuple[int, ...], symmetric: bool) -> Scaling:
    """The scaling for blocks of these norms. It keeps a symmetric matrix symmetric.

    Args:
        norms: Of each block.
        order: The groups, those that are to be eliminated first in front.
        symmetric: Whether the matrix is.
    """
    exponents = np.where(norms > 0, np.frexp(norms)[1], -np.inf)
    return _scaling(exponents.tobytes(), order, symmetric)


@lru_cache(maxsize=1024)
def _scaling(exponents: bytes, order: tuple[int, ...], symmetric: bool) -> Scaling:
    logs = np.frombuffer(exponents).reshape(len(order), -1)
    equations, pivots = _eliminate(logs, order)
    unit = logs[equations] - (pivots[:, None] + pivots) / 2
    symmetric = symmetric and bool((equations == np.arange(len(order))).all())
    shifts = np.zeros(len(order)) if symmetric else _balance(unit)
    columns = np.round(shifts - pivots / 2)
    unknowns = np.argsort(equations)
    rows = np.round(-shifts - pivots / 2)[unknowns]
    scaled = np.exp2(logs + rows[:, None] + columns)
    rows, columns = np.exp2(rows), np.exp2(columns)
    sides = (
        Side(rows, columns, equations, _closure(scaled[equations].T)),
        Side(columns, rows, unknowns, _closure(scaled[:, unknowns])),
    )
    return Scaling(sides, np.flatnonzero((np.diag(scaled) < _WEAK) & scaled.any(axis=1)).tolist())


def _eliminate(logs: Floats, order: tuple[int, ...]) -> tuple[Indices, Floats]:
    """Gaussian elimination on the logarithms of the norms: each column's row, and its pivot."""
    equations, pivots = np.zeros(len(order), dtype=int), np.zeros(len(order))
    rows, columns = list(order), list(order)
    while columns:
        places = [*((j, j) for j in columns if j in rows), *product(rows, columns)]
        i, j = next((place for place in places if logs[place] > -np.inf), places[0])
        equations[j], pivots[j] = i, np.nan_to_num(logs[i, j], neginf=0.0)
        logs = np.maximum(logs, logs[:, [j]] + logs[[i]] - pivots[j])
        rows.remove(i)
        columns.remove(j)
    return equations, pivots


def _balance(logs: Floats) -> Floats:
    """Shifts t with which the couplings mᵢⱼ = 2^(logsᵢⱼ − tᵢ + tⱼ) are alike, and none is large.

    The start is Curtis and Reid's least squares, which no units change. Osborne's iteration then
    lowers Σ (m − ln m), so that a tiny coupling cannot push others up. A one-way one ends at 1.
    """
    count = len(logs)
    coupled = np.isfinite(logs) & ~np.eye(count, dtype=bool)
    i, j = np.nonzero(coupled)
    shifts = np.linalg.lstsq(np.eye(count)[i] - np.eye(count)[j], logs[i, j])[0]
    logs = np.where(coupled, logs, -np.inf)
    for k in np.tile(np.unique([*i, *j]), 12):
        in_row = np.exp2(logs[k] + shifts - shifts[k]).sum()
        in_column = np.exp2(logs[:, k] + shifts[k] - shifts).sum()
        pull = int(coupled[:, k].sum()) - int(coupled[k].sum())
        root = abs(pull) + np.hypot(pull, 2 * np.sqrt(in_row) * np.sqrt(in_column))
        shifts[k] += np.log2(root / (2 * in_column) if pull >= 0 else 2 * in_row / root)
    return shifts


def _closure(couplings: Floats) -> Floats:
    """The strongest path between each two groups, where no link counts for more than 1."""
    paths = np.maximum(np.minimum(couplings, 1), np.eye(len(couplings)))
    for k in range(len(paths)):
        paths = np.maximum(paths, paths[:, [k]] * paths[[k]])
    return paths
