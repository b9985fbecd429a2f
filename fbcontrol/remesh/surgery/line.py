"""The chart of a mesh of intervals. A patch is a whole stretch, and no volume is given back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError, TangleError, position
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.intervals import Row, mesh_row
from fbcontrol.remesh.skeleton import OUTSIDE
from fbcontrol.remesh.surgery import (
    AXIS,
    Change,
    Contact,
    Healed,
    Kind,
    Operation,
    Rules,
    wound_of,
    wound_reach,
)
from fbcontrol.remesh.surgery.following import Neighbours, follow


class Line:
    """Makes the charts of one mesh."""

    def __init__(self, mesh: MeshData, rules: Rules) -> None:
        self._has_hole = rules.is_round and mesh.points.min() > 1e-9 * mesh.points.max()
        if self._has_hole:
            mesh = replace(mesh, boundaries={AXIS: mesh.cells[:0, :1]} | mesh.boundaries)
        self._mesh, self._rules, self._row = mesh, rules, Row.of(mesh)

    def __call__(self, points: Floats, velocity: Floats) -> "LineChart":
        """The chart for the nodes at these points."""
        row, names = self._row, np.array([*self._mesh.boundaries])
        marks, speeds = points[row.nodes, 0], velocity[row.nodes, 0]
        moves = np.abs(speeds) > 1e-9 * np.abs(speeds).max()
        if self._rules.fronts is None:  # A front may stand still for a while.
            moves |= row.names[:, row.names[moves].any(axis=0)].any(axis=1)
        else:
            moves = row.names[:, np.isin(names, self._rules.fronts)].any(axis=1)
        moves &= np.diff(row.regions, prepend=OUTSIDE, append=OUTSIDE) != 0
        if self._has_hole:  # The axis is one more mark.
            marks, speeds, moves = (np.insert(array, 0, 0) for array in (marks, speeds, moves))
            regions = np.insert(row.regions, 0, OUTSIDE)
            row = replace(row, names=np.vstack([names == AXIS, row.names]), regions=regions)
        if (gaps := np.diff(marks)).min() <= 0:
            place = position([marks[gaps.argmin()]])
            raise TangleError(f"The boundary ran into itself at {place}. Give Remeshing a merge=.")
        return LineChart(replace(self._mesh, points=points), row, marks, speeds, moves, self._rules)


class LineChart:
    """See `Chart`."""

    def __init__(
        self,
        mesh: MeshData,
        row: Row,
        marks: Floats,
        speeds: Floats,
        moves: np.ndarray,
        rules: Rules,
    ) -> None:
        self._mesh, self._row, self._rules = mesh, row, rules
        self._marks, self._rates, self._moves = marks, -np.diff(speeds), moves

    def strain(self) -> float:
        """That of a stretch which shrinks, since a front has no facets to strain."""
        rates = self._rates / np.diff(self._marks)
        return float(rates[self._row.regions != OUTSIDE].max(initial=0))

    def contacts(self, horizon: float) -> list[Contact]:
        rules, marks, found = self._rules, self._marks, []
        regions = np.pad(self._row.regions, 1, constant_values=OUTSIDE)
        for k in np.flatnonzero((self._rates > 0) & (self._moves[1:] | self._moves[:-1])):
            kind: Kind = "merge" if regions[k + 1] == OUTSIDE else "vanish"
            length = rules.merge or rules.vanish if kind == "merge" else rules.vanish
            if (regions[[k, k + 2]] != OUTSIDE).any():  # A gap of one is a piece of the other.
                kind, length = (kind, length) if length else ("merge", rules.merge)
            if length:
                width, place = marks[k + 1] - marks[k], marks[k : k + 2].mean(keepdims=True)
                found.append(Contact(kind, place, width, length, self._rates[k], k))
        return sorted(found, key=lambda contact: contact.clearance)

    def operation(self, due: Sequence[Contact]) -> Operation:
        regions, changes = np.pad(self._row.regions, 1, constant_values=OUTSIDE), []
        is_alone, taken = False, set[int]()
        for contact in due:
            if taken & {(k := contact.site) - 1, k + 1}:
                continue
            if len(across := np.unique(regions[[k, k + 2]][self._moves[k : k + 2]])) > 1:
                raise RunError(
                    f"at {position(contact.place)}, different regions would meet, and the new "
                    "boundary between them has no name"
                )
            taken.add(k)
            regions[k + 1], is_alone = across[0], is_alone or across[0] == OUTSIDE
            lost = contact.width * (2 * np.pi * contact.place[0] if self._rules.is_round else 1)
            changes.append(
                Change(contact.kind, contact.place, 2 * contact.length, lost, across[0] != OUTSIDE)
            )
        is_wall = ~self._moves & self._row.names.any(axis=1) & (regions[1:] != OUTSIDE)
        kept = (regions[1:] != regions[:-1]) | is_wall
        row = replace(self._row, names=self._row.names[kept], regions=regions[1:][kept][:-1])
        healing = partial(self._heal, row, kept, changes, is_alone)
        return Operation(changes, healing if kept.any() else None)

    def _heal(
        self, row: Row, kept: np.ndarray, changes: list[Change], is_alone: bool, sizes: Floats
    ) -> Healed:
        old, moves = self._mesh, self._moves[kept]
        mesh = mesh_row(row, self._marks[kept], old, sizes)
        neighbours = Neighbours(mesh, np.argwhere(~moves), np.argwhere(moves))
        weights = follow(old, mesh, neighbours, 1e-6 * self._rules.least)
        wound = np.zeros(len(mesh.points))
        for change in [] if is_alone else changes:
            size = sizes[np.abs(old.points - change.place).argmin()]
            reach = wound_reach(change.reach, size)
            wound = np.maximum(wound, wound_of(mesh.points[:, 0] - change.place[0], reach))
        spreads, gauges = (np.empty((0, *own.points.shape)) for own in (mesh, old))
        return Healed(mesh, mesh.points, weights, spreads, gauges, wound, changes)
