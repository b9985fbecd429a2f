"""The directions of a linear least-squares problem, and which of them its rows do not determine."""

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.sweep.problem import Problem

NULL = 1e-7  # A singular value that round-off could give, for columns of length 1.
COLLINEAR = 0.05  # Below this, unknowns make up for each other.
FAINT = 100  # An unbounded unknown is taken to stay within so many times its size.


class Directions:
    """The singular value decomposition of a matrix whose columns are scaled to length 1.

    So the units of the unknowns do not matter.

    Attributes:
        lengths: Those of the columns.
        left: The singular vectors among the rows, as columns.
        values: The singular values, from NULL up.
        right: The singular vectors among the scaled unknowns, as rows.
    """

    def __init__(self, matrix: Floats) -> None:
        rows, columns = matrix.shape
        lengths = np.linalg.norm(matrix, axis=0)
        self.lengths = np.where(lengths > 0, lengths, 1.0)
        tall = np.pad(matrix / self.lengths, ((0, max(columns - rows, 0)), (0, 0)))
        left, values, self.right = np.linalg.svd(tall, full_matrices=False)
        self.left, self.values = left[:rows], np.maximum(values, NULL)

    @property
    def deviations(self) -> Floats:
        """For each direction, a row: the change of the unknowns that moves the residuals by 1."""
        return self.right / self.values[:, None] / self.lengths

    def undetermined(self, sizes: Floats, beyond: float) -> np.ndarray:
        """Along which directions unknowns make up for each other by `beyond` times their size."""
        reach = (np.abs(self.deviations) / sizes).max(axis=1, initial=0)
        return ((reach > beyond) & (self.values < COLLINEAR)) | (self.values <= NULL)


def sizes_of(problem: Problem, controls: Floats, factor: float = 1.0) -> Floats:
    """How large each unknown is, times a factor, or else the width of its bounds if that is less.

    It is infinite with a prior, or with nothing to go by.
    """
    guess, (lower, upper) = np.abs(problem.pack()), problem.bounds
    sizes = np.where(guess > 0, factor * np.maximum(guess, abs(controls)), np.inf)
    sizes = np.minimum(sizes, upper - lower)
    return np.where(problem._space.priors.covered | (sizes == 0), np.inf, sizes)


def are_faint(matrix: Floats, spans: Floats) -> np.ndarray:
    """Which unknowns move the residuals by less than 1, over all their span.

    They are left out, since they could make up for any other by taking absurd values.
    """
    return np.linalg.norm(matrix, axis=0) < 1 / spans


def unit_rows(entries: np.ndarray, size: int) -> Floats:
    """Some rows of the identity matrix."""
    return (entries[:, None] == np.arange(size)) + 0.0
