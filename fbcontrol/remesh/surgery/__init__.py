"""Changes of topology: a gap closes, a neck breaks, or a piece vanishes.

A *chart* finds the *contacts* of a mesh as it stands. Surgery hands a thin *patch* at each of them
to the region across its fronts, meshes the outcome, and *heals* it: the patch's volume is given
back nearby.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.files.mesh_data import MeshData

if TYPE_CHECKING:
    from scipy.sparse import csr_array

type Kind = Literal["merge", "split", "vanish", "attach", "detach", "trim"]
"""A trim rounds off a tip that has grown too sharp, and leaves the topology as it is."""

AXIS = "axis"
"""The name of the facets that a front lays on an axis which the mesh did not touch."""


@dataclass(frozen=True)
class Rules:
    """What surgery may do. A length of 0 is off.

    Attributes:
        fronts: The names of the boundaries that are fronts. None for all that move.
        is_round: Whether x[0] is the distance from an axis.
        keeps_volume: Whether the volume of a piece that vanishes is given back too.
    """

    merge: float
    split: float
    vanish: float
    fronts: Sequence[str] | None = None
    is_round: bool = False
    keeps_volume: bool = False

    @property
    def least(self) -> float:
        """The shortest length that is on."""
        return min(filter(None, (self.merge, self.split, self.vanish)))

    @property
    def most(self) -> float:
        """The longest."""
        return max(self.merge, self.split, self.vanish)


@dataclass(frozen=True)
class Contact:
    """A thin place.

    Attributes:
        width: That of the gap, the neck or the piece.
        length: The width below which it is due.
        rate: How fast the width shrinks.
        site: Where it is in its chart's own terms.
    """

    kind: Kind
    place: Floats
    width: float
    length: float
    rate: float
    site: Any

    @property
    def clearance(self) -> float:
        """The width as a share of the length."""
        return self.width / self.length


@dataclass(frozen=True)
class Change:
    """What surgery did in one place.

    Attributes:
        reach: How far from the place it went.
        lost: The volume that changed sides, and was not given back.
        is_absorbed: Whether a whole piece or hole has passed to a region of the mesh.
    """

    kind: Kind
    place: Floats
    reach: float
    lost: float
    is_absorbed: bool


@dataclass(frozen=True)
class Healed:
    """A new mesh, and how its nodes follow the old ones.

    A displacement d of the old nodes moves the new ones by `weights @ d`, and further by each of
    `spreads` times the product of d with its row of `gauges`.

    Attributes:
        bare: Where the nodes were before any volume was given back. Fields are read there.
        wound: At each node, a value that is 1 in the patches and falls to 0 around them.
    """

    mesh: MeshData
    bare: Floats
    weights: "csr_array"
    spreads: Floats
    gauges: Floats
    wound: Floats
    changes: list[Change]


@dataclass(frozen=True)
class Operation:
    """Surgery that has been marked out.

    Attributes:
        changes: As far as they are known before healing.
        heal: Makes the new mesh, given the wanted size at each old node. None if nothing is left.
    """

    changes: list[Change]
    heal: Callable[[Floats], Healed] | None


class Chart(Protocol):
    """A mesh at one instant, with the velocity of its nodes."""

    def strain(self) -> float:
        """The highest rate at which a facet of a front stretches or turns."""

    def contacts(self, horizon: float) -> list[Contact]:
        """Those that shrink, and may be due within this time. The narrowest comes first."""

    def operation(self, due: Sequence[Contact]) -> Operation:
        """Surgery at as many contacts as go together. With none, a plain remesh.

        Raises:
            RunError: If it can be made at none of them.
        """


def wound_reach(length: float, size: float) -> float:
    """How far a wound goes. It is wide, so that what is added to a field there is little."""
    return max(8 * length, 3 * size)


def wound_of(distances: Floats, reach: float) -> Floats:
    """A smooth bump of the distance from a patch."""
    return np.maximum(1 - (distances / reach) ** 2, 0) ** 2
