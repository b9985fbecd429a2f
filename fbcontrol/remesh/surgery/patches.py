"""A patch: what surgery takes out at one contact, and the arcs that it puts in."""

from dataclasses import dataclass

import numpy as np
import shapely

from fbcontrol.remesh.skeleton import OUTSIDE
from fbcontrol.remesh.surgery import Change, Contact
from fbcontrol.remesh.surgery.drawing import Shape
from fbcontrol.remesh.surgery.outline import Complex, Flags


@dataclass(frozen=True)
class Patch:
    """It passes from the region `thin` to the region `across` its fronts.

    Attributes:
        shape: It covers the edges that border on the patch.
        arcs: The new fronts, with `across` on their left.
        radius: About that of the arcs.
        names: Those of one of the old fronts.
        volume: What `across` gains, once the patch is spliced in.
    """

    contact: Contact
    shape: Shape
    thin: int
    across: int
    arcs: list[Complex]
    radius: float
    names: Flags
    volume: float = 0.0

    @property
    def extent(self) -> float:
        """Its diameter."""
        return 2 * shapely.minimum_bounding_radius(self.shape)

    def change(self, lost: float) -> Change:
        """What is reported of it."""
        reach, is_absorbed = self.extent + 2 * self.radius, not self.arcs and self.across != OUTSIDE
        return Change(self.contact.kind, self.contact.place, reach, abs(lost), is_absorbed)


def arc(start: complex, end: complex, leaving: complex, arriving: complex) -> Complex:
    """Points on the cubic with these ends and unit tangents that is most like a circle's arc."""
    chord, s = end - start, np.linspace(0, 1, 33)
    turn = abs(np.angle(chord / leaving)) + abs(np.angle(arriving / chord))
    speed = abs(chord) / np.cos(min(turn, 4) / 4) ** 2
    bends = s * (1 - s) * ((1 - s) * leaving - s * arriving)
    return start + s * s * (3 - 2 * s) * chord + speed * bends
