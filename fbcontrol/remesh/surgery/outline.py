"""The fronts and walls of a plane mesh, as parabolas through complex nodes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.pieces import components
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.skeleton import (
    OUTSIDE,
    find_skeleton,
    number_rows,
    regions,
    subdomains_of,
)

type Complex = NDArray[np.complex128]
type Flags = NDArray[np.bool_]

BEYOND = -2
"""What lies behind an outer wall. Unlike OUTSIDE, it never joins the mesh."""

_GAUSS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
_NORMAL = 0.05  # A wall's nodes may slide. Less than this share of their motion is across it.
_KINK = 0.5  # A front that turns by more at a vertex has a corner there.


def as_complex(points: Floats) -> Complex:
    """Rows (x, y) as x + iy."""
    return points[..., 0] + 1j * points[..., 1]


def as_points(z: Complex | complex) -> Floats:
    """The inverse of `as_complex`."""
    return np.stack([np.asarray(z).real, np.asarray(z).imag], axis=-1)


@dataclass(frozen=True)
class Outline:
    """Edges between regions.

    Attributes:
        z: The nodes.
        edges: Entries of `z`: the start, the end, and the middle of a curved edge.
        sides: The region on the left of each edge, and the lower one on its right.
        names: Whether each edge belongs to each named boundary.
        moves: Whether it is a front's. Otherwise it is a wall's.
        inside: Whether each region lies in each named subdomain.
    """

    z: Complex
    edges: Indices
    sides: Indices
    names: Flags
    moves: Flags
    inside: Flags

    @classmethod
    def of(cls, mesh: MeshData) -> "Outline":
        """That of a mesh, with all edges as fronts."""
        skeleton, parts = find_skeleton(mesh)
        labels, region = np.full(parts.max() + 2, OUTSIDE), regions(mesh)
        labels[parts] = region
        edges, sides = skeleton.facets.copy(), labels[skeleton.sides]
        flipped = sides[:, 0] < sides[:, 1]
        edges[flipped, :2], sides[flipped] = edges[flipped, 1::-1], sides[flipped, ::-1]
        moves = np.ones(len(edges), dtype=bool)
        return cls(
            as_complex(mesh.points),
            edges,
            sides,
            skeleton.names,
            moves,
            subdomains_of(mesh, region),
        )

    @property
    def is_curved(self) -> bool:
        """Whether the edges have middle nodes."""
        return self.edges.shape[1] == 3

    @cached_property
    def chords(self) -> Complex:
        """From the start of each edge to its end."""
        return self.z[self.edges[:, 1]] - self.z[self.edges[:, 0]]

    def basis(self, s: Floats) -> tuple[Floats, Floats]:
        """The weights of an edge's nodes in the position at each parameter, and in the tangent."""
        if not self.is_curved:
            return np.array([1 - s, s]), np.array([0 * s - 1, 0 * s + 1])
        values = [(1 - s) * (1 - 2 * s), s * (2 * s - 1), 4 * s * (1 - s)]
        return np.array(values), np.array([4 * s - 3, 4 * s - 1, 4 - 8 * s])

    def tangents(self) -> Complex:
        """Those at the start and at the end of each edge."""
        return self.z[self.edges] @ self.basis(np.array([0.0, 1.0]))[1]

    def volumes(self, is_round: bool) -> Floats:
        """Each edge's share of the volume on its left. They add up around a part."""
        x, along = (self.z[self.edges] @ weights for weights in self.basis(_GAUSS[0]))
        return (np.pi * x.real**2 if is_round else x.real) * along.imag @ _GAUSS[1]

    def volume(self, region: int, is_round: bool) -> float:
        """That of a region of the mesh."""
        return float(self.volumes(is_round) @ (self.sides == region) @ [1, -1])

    def sweeps(self, is_round: bool) -> Complex:
        """The derivative of that volume by the position of each node of each edge."""
        values, slopes = self.basis(_GAUSS[0])
        x, along = self.z[self.edges] @ values, self.z[self.edges] @ slopes
        return (-1j * along * (2 * np.pi * x.real if is_round else 1) * _GAUSS[1]) @ values.T

    def gradient(self, signs: Floats, is_round: bool) -> Complex:
        """The derivative, by each node, of the edges' volumes summed with these signs."""
        sums = np.zeros(len(self.z), dtype=complex)
        np.add.at(sums, self.edges, self.sweeps(is_round) * signs[:, None])
        return sums

    def moving_with(self, velocity: Complex) -> Flags:
        """The fronts: the kinds of edge that this velocity of the nodes moves across themselves."""
        kinds = number_rows(np.column_stack([self.sides, self.names]))
        own, sweeps = velocity[self.edges], self.sweeps(is_round=False)
        across = np.bincount(kinds, np.abs((sweeps * own.conj()).real.sum(axis=1)))
        speeds = np.abs(own) + 1e-7 * np.abs(velocity).max()
        return (across > _NORMAL * np.bincount(kinds, (np.abs(sweeps) * speeds).sum(axis=1)))[kinds]

    def with_fronts(self, moves: Flags) -> "Outline":
        """With those of these edges as fronts that lie between regions, and all others as walls."""
        moves = moves & (self.sides[:, 0] != self.sides[:, 1])
        beyond = ~moves[:, None] & (self.sides == OUTSIDE)
        return replace(self, moves=moves, sides=np.where(beyond, BEYOND, self.sides))

    def curves(self) -> Indices:
        """For each edge of a front, the number of its connected curve. For others, -1."""
        pairs = np.repeat(number_rows(self.sides)[self.moves], 2)
        ends = number_rows(np.column_stack([self.edges[self.moves, :2].ravel(), pairs]))
        numbers = np.full(len(self.edges), -1)
        numbers[self.moves] = components(ends.max(initial=-1) + 1, ends[::2], ends[1::2])[ends[::2]]
        return numbers

    def _beside(self) -> tuple[Indices, Indices]:
        """The edges before and after each on a front. Where there is none, the edge itself."""
        fronts, own = np.flatnonzero(self.moves), np.arange(len(self.edges))
        leaving, arriving = np.full((2, len(self.z)), -1)
        leaving[self.edges[fronts, 0]], arriving[self.edges[fronts, 1]] = fronts, fronts
        before, after = arriving[self.edges[:, 0]], leaving[self.edges[:, 1]]
        return np.where(before < 0, own, before), np.where(after < 0, own, after)

    def turns(self) -> Floats:
        """The angle by which a front turns left along each of its edges."""
        before, after = (self.chords[k] for k in self._beside())
        return self.moves * (np.angle(after / self.chords) + np.angle(self.chords / before)) / 2

    def smoothed(self) -> "Outline":
        """With the small kinks of curved fronts bent into their edges.

        Vertices and middle nodes drift apart a little, which no flux damps. In a piece that
        shrinks, remesh after remesh would refine the kinks until they are spikes.
        """
        if not self.is_curved:
            return self
        (start, end), lengths, bends = self.tangents().T, np.abs(self.chords), 0.0
        before, after = self._beside()
        for other, ratio in ((before, start / end[before]), (after, start[after] / end)):
            kinks = np.angle(ratio) * self.moves * (other != np.arange(len(other)))
            bends += kinks * (np.abs(kinks) < _KINK) * lengths / (lengths + lengths[other])
        z = self.z.copy()
        z[self.edges[:, 2]] -= 1j * self.chords * bends / 8
        return replace(self, z=z)

    def only(self, rows: Flags) -> "Outline":
        """With some of the edges."""
        kept = {name: getattr(self, name)[rows] for name in ("edges", "sides", "names", "moves")}
        return replace(self, **kept)

    def with_node(self, z: complex) -> tuple["Outline", int]:
        """With one more node, and the number of that."""
        return replace(self, z=np.append(self.z, z)), len(self.z)

    def with_edge(
        self, ends: tuple[int, int], middle: complex, sides: Indices, names: Flags, moves: bool
    ) -> "Outline":
        """With one more edge, which is turned round if its sides ask for that."""
        step = 1 if sides[0] >= sides[1] else -1
        return Outline(
            np.append(self.z, middle),
            np.vstack([self.edges, [*ends[::step], len(self.z)][: self.edges.shape[1]]]),
            np.vstack([self.sides, sides[::step]]),
            np.vstack([self.names, names]),
            np.append(self.moves, moves),
            self.inside,
        )
