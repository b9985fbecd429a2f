"""A flow as arrows, at the same places and to the same scale in all frames."""

from collections.abc import Sequence

import numpy as np
import pyvista as pv

from fbcontrol.arrays import Floats
from fbcontrol.output.drawing.frames import FLOW

_COUNT = 130  # In the domain at its largest.
_MOST_IN_A_ROW = 32


class Arrows:
    """They stand on a lattice.

    Attributes:
        speed: That of an arrow of full length. Few are faster, and those are no longer.
        spacing: Of the lattice.
    """

    def __init__(self, grids: Sequence[pv.UnstructuredGrid], dim: int) -> None:
        speeds = np.concatenate([np.linalg.norm(grid[FLOW], axis=1) for grid in grids])
        self.speed = float(np.quantile(speeds[speeds > 0], 0.88)) if speeds.any() else 0.0
        points = np.concatenate([grid.points[:, :dim] for grid in grids])
        measure = "Area" if dim == 2 else "Volume"
        sizes = (np.abs(grid.compute_cell_sizes()[measure]).sum() for grid in (grids[0], grids[-1]))
        extents = np.ptp(points, axis=0)
        self.spacing = max((max(sizes) / _COUNT) ** (1 / dim), extents.max() / _MOST_IN_A_ROW)
        counts = np.maximum(extents // self.spacing, 1)
        axes = [(np.arange(n) - (n - 1) / 2) * e / n for n, e in zip(counts, extents, strict=True)]
        lattice = (
            np.stack(np.meshgrid(*axes), -1).reshape(-1, dim) + points.min(axis=0) + extents / 2
        )
        self._lattice = pv.PolyData(np.pad(lattice / self.spacing, ((0, 0), (0, 3 - dim))))

    def of(self, grid: pv.UnstructuredGrid) -> tuple[Floats, Floats]:
        """The places in a frame that have an arrow, and those arrows."""
        straight = grid.triangulate()  # VTK misses points in cells that are curved or tiny.
        straight.points = straight.points / self.spacing
        sampled = self._lattice.sample(straight)
        vectors = np.asarray(sampled[FLOW])
        speeds = np.linalg.norm(vectors, axis=1)
        shown = (sampled["vtkValidPointMask"] > 0) & (speeds > 0.03 * self.speed)
        lengths = 0.95 * self.spacing / np.maximum(speeds[shown], self.speed)
        return self.spacing * np.asarray(sampled.points[shown]), vectors[shown] * lengths[:, None]
