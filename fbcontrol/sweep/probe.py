"""The stage that reads fields at places, or spreads a point source over its cell.

Each value is y = Σ uᵢ ∂ᵅφᵢ(X), for the dofs u of the cell that holds the place. The reference point
X follows the place and the nodes, since x(X) stays at the place: see `domain.sites`. The residual
of that equation is such a value too, so one set of formulas serves for both.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.sites import ON_EDGE, Search, Sites
from fbcontrol.errors import RunError, position
from fbcontrol.model.operations import Probe, Tap
from fbcontrol.model.variables import Field, Variable
from fbcontrol.sweep.stages import Arrays, Frame, Stage, accumulate

_SLACK = 0.05
"""With no value for outside, a place may lie beyond a cell by this part of it, as one on a round
wall does. The cell's polynomial is then continued."""


@dataclass(frozen=True)
class _Sum:
    """A tap at the sites of one frame.

    Attributes:
        dofs: Those of each site: (sites, basis functions, values).
        u: Their values.
    """

    tap: Tap
    sites: Sites
    dofs: Indices
    u: Floats

    def _basis(self, more: int, dX: Floats | None = None) -> Floats:
        """With `more` derivatives: (sites, the tap's own × those, functions). One is along `dX`."""
        table = self.sites.basis(self.tap.component.element, self.tap.order + more)
        if dX is None:
            return table
        count, rows, functions = table.shape
        split = table.reshape(count, rows // dX.shape[1], dX.shape[1], functions)
        return (dX[:, None, None] @ split)[:, :, 0]

    def value(self, array: Floats | None = None) -> Floats:
        """Of its own dofs, or of others."""
        return _flat(self._basis(0) @ (self.u if array is None else array[self.dofs]))

    def shift(self, dX: Floats) -> Floats:
        """The change that one of X brings."""
        return _flat(self._basis(1, dX) @ self.u)

    def _weights(self, bar: Floats) -> Floats:
        return bar.reshape(len(bar), bar.shape[1] // self.u.shape[2], self.u.shape[2])

    def pull(self, bar: Floats, dot: Floats | None = None, dX: Floats | None = None) -> Floats:
        """The adjoint of X; or its change as the dofs change by `dot`, or X by `dX`."""
        slopes = self._basis(1 if dX is None else 2, dX) @ (
            self.u if dot is None else dot[self.dofs]
        )
        weights = self._weights(bar)
        slopes = slopes.reshape(*weights.shape[:2], self.sites.X.shape[1], weights.shape[2])
        return (slopes * weights[:, :, None]).sum(axis=(1, 3))

    def spread(self, bar: Floats, bars: Arrays, dX: Floats | None = None) -> None:
        """Add to the adjoint of the dofs. With `dX`, add its change with X."""
        assert self.tap.source is not None
        parts = self._basis(0 if dX is None else 1, dX).mT @ self._weights(bar)
        sums = np.bincount(self.dofs.ravel(), parts.ravel(), self.tap.source.zero.size)
        accumulate(bars, self.tap.source, sums.astype(float, copy=False))


def _flat(array: Floats) -> Floats:
    return array.reshape(len(array), array.shape[1] * array.shape[2])


class ProbeStage(Stage):
    """Runs a `Probe`. Its frame holds the sites, and the values of what it reads."""

    def __init__(self, probe: Probe, active: Collection[Variable]) -> None:
        self._probe, self._target, self.writes = probe, probe.target, probe.writes
        self._reads, space = probe.reads, probe.positions.space
        self._active = [variable for variable in self._reads if variable in active]
        self._comm, self._dim = space.domain.comm, space.domain.dim
        slack = _SLACK if probe.is_required else ON_EDGE
        self._search = Search(space, probe.region, probe.direction, slack)
        self._taps = [*probe.taps, Tap(probe.positions, space.components[0], 0)]
        self._dofs = [
            (tap.source or self._spread_over()).space.cell_dofs(tap.component)[:, :, None]
            for tap in probe.taps
        ]
        self._dofs.append(np.stack([space.cell_dofs(axis) for axis in space.components], axis=2))
        self._dofs = [np.ascontiguousarray(table) for table in self._dofs]
        self._columns = [slice(*ends) for ends in pairwise(probe.columns)]

    def _spread_over(self) -> Field:
        assert isinstance(self._target, Field)
        return self._target

    def _sums(self, frame: Frame) -> tuple[Sites, list[_Sum], _Sum]:
        """The sites, the sums for the taps, and that for the position."""
        sites, values = frame.sites, dict(zip(self._reads, frame.values, strict=True))
        assert sites is not None
        sums = []
        for tap, table in zip(self._taps, self._dofs, strict=True):
            dofs = table.take(sites.cells, axis=0)
            u = values[tap.source].take(dofs) if tap.source else np.eye(dofs.shape[1])[None]
            sums.append(_Sum(tap, sites, dofs, u))
        return sites, sums[:-1], sums[-1]

    def _summed(self, array: Floats) -> Floats:
        self._comm.Allreduce(array, total := np.empty_like(array))
        return total

    def _whole(self, sites: Sites, columns: Sequence[Floats]) -> Floats:
        """The target's array, from the columns of this rank's sites."""
        rows, whole = np.column_stack(columns), np.zeros(self._target.zero.size)
        if isinstance(self._target, Field):
            whole[self._dofs[0][sites.cells, :, 0]] = rows[:, :-2]
            return self._target.space.shared(whole)
        whole.reshape(len(sites.found), -1)[sites.rows] = rows
        return self._summed(whole)

    def _rows(self, sites: Sites, bar: Floats) -> Floats:
        """The transpose of `_whole`."""
        if isinstance(self._target, Field):
            own = self._target.space.summed(bar)[self._dofs[0][sites.cells, :, 0]]
            return np.pad(own, ((0, 0), (0, 2)))
        return self._summed(np.ascontiguousarray(bar)).reshape(len(sites.found), -1)[sites.rows]

    def forward(self, frame: Frame) -> None:
        probe = self._probe
        x, places = (v.value.reshape(-1, self._dim) for v in (probe.positions, probe.places))
        frame.values = [variable.value for variable in self._reads]
        frame.sites = self._search.find(x, places)
        if probe.is_required and not frame.sites.found.all():
            place = position(places[frame.sites.found.argmin()])
            raise RunError(probe.complaint.format(place=place, step=frame.step))
        sites, sums, _ = self._sums(frame)
        columns = [*(own.value() for own in sums), sites.distance, np.ones(len(sites.rows))]
        self._target.set(self._whole(sites, columns))

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        dots.pop(self._target, None)
        frame.dots = ()
        if not any(variable in dots for variable in self._active):
            return
        (sites, sums, x), probe = self._sums(frame), self._probe
        given = {variable: dots.get(variable, variable.zero) for variable in self._reads}
        shift = given[probe.places].reshape(-1, self._dim)[sites.rows]
        shift = shift - x.value(given[probe.positions])
        dz = np.vecdot(sites.inverse, shift[:, None])
        dX = np.vecdot(sites.E, dz[:, None])
        columns = [
            own.shift(dX) + (own.value(given[own.tap.source]) if own.tap.source else 0)
            for own in sums
        ]
        dots[self._target] = self._whole(sites, [*columns, dz[:, -1], np.zeros(len(dz))])
        frame.dots = [dX, *given.values()]

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        if (bar := bars.pop(self._target, None)) is None or not self._active:
            return []
        sites, sums, x = self._sums(frame)
        rows, pull = self._rows(sites, bar), np.zeros_like(sites.X)
        for own, columns in zip(sums, self._columns, strict=True):
            pull += own.pull(rows[:, columns])
            if own.tap.source in self._active:
                own.spread(rows[:, columns], bars)
        along = rows[:, -2] * (self._probe.direction is not None)
        return [rows, self._hold(sites, x, pull, along, bars)]

    def _hold(
        self, sites: Sites, x: _Sum, pull: Floats, along: Floats | float, bars: Arrays
    ) -> Floats:
        """Pass the adjoints of X and the distance on. Gives the multipliers of x(X) = place."""
        z = np.vecdot(sites.E.mT, pull[:, None])
        z[:, -1] += along
        multipliers, probe = -np.vecdot(sites.inverse.mT, z[:, None]), self._probe
        if probe.positions in self._active:
            x.spread(multipliers, bars)
        if probe.places in self._active:
            bar = np.zeros((len(sites.found), self._dim))
            bar[sites.rows] = -multipliers
            accumulate(bars, probe.places, bar.ravel())
        return multipliers

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        if not (frame.multipliers and frame.dots):
            return
        (sites, sums, x), (rows, multipliers) = self._sums(frame), frame.multipliers
        dX, dots = frame.dots[0], dict(zip(self._reads, frame.dots[1:], strict=True))
        weights = [*(rows[:, columns] for columns in self._columns), multipliers]
        pull = np.zeros_like(dX)
        for own, weight in zip((*sums, x), weights, strict=True):
            pull += own.pull(weight, dX=dX)
            if (source := own.tap.source) and source in self._active:
                pull += own.pull(weight, dots[source])
                own.spread(weight, bars, dX)
        self._hold(sites, x, pull, 0.0, bars)
