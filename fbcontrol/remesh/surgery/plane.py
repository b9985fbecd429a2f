"""The chart of a mesh of triangles."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import shapely
from shapely.errors import GEOSException

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError, TangleError, position
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.surgery import AXIS, Contact, Operation, Rules, contacts
from fbcontrol.remesh.surgery.drawing import Drawing
from fbcontrol.remesh.surgery.ghosts import with_ghosts
from fbcontrol.remesh.surgery.healing import heal
from fbcontrol.remesh.surgery.opening import opened
from fbcontrol.remesh.surgery.outline import Outline, as_complex
from fbcontrol.remesh.surgery.patches import Patch
from fbcontrol.remesh.surgery.splice import spliced
from fbcontrol.remesh.surgery.tips import tip_contacts, trimmed

_NEARBY = 2.5  # Contacts up to so many lengths wide are always found.


class Plane:
    """Makes the charts of one mesh."""

    def __init__(self, mesh: MeshData, rules: Rules) -> None:
        if rules.is_round:
            mesh = replace(mesh, boundaries={AXIS: mesh.cells[:0, :2]} | mesh.boundaries)
        self._mesh, self._rules, self._outline = mesh, rules, Outline.of(mesh)

    def __call__(self, points: Floats, velocity: Floats) -> "PlaneChart":
        """The chart for the nodes at these points."""
        names, rules = np.array([*self._mesh.boundaries]), self._rules
        outline, w = replace(self._outline, z=as_complex(points)), as_complex(velocity)
        if rules.fronts is None:
            outline = outline.with_fronts(outline.moving_with(w))
        else:
            outline = outline.with_fronts(
                outline.names[:, np.isin(names, rules.fronts)].any(axis=1)
            )
        if rules.is_round and points[:, 0].min() < -1e-9 * points[:, 0].max():
            place = position(points[points[:, 0].argmin()])
            raise TangleError(f"A front has crossed the axis at {place}. Give Remeshing a merge=.")
        outline = with_ghosts(outline, w, names == AXIS if rules.is_round else None)
        return PlaneChart(replace(self._mesh, points=points), outline, velocity, rules)


class PlaneChart:
    """See `Chart`."""

    def __init__(self, mesh: MeshData, outline: Outline, velocity: Floats, rules: Rules) -> None:
        self._mesh, self._drawing, self._rules = mesh, Drawing(outline), rules
        self._velocity = np.pad(as_complex(velocity), (0, len(outline.z) - len(velocity)))

    def strain(self) -> float:
        drawing = self._drawing
        ends = drawing.segments[drawing.moves]
        rates = np.diff(drawing.sample(self._velocity)[ends]) / np.diff(drawing.z[ends])
        return float(np.abs(rates).max(initial=0))

    def contacts(self, horizon: float) -> list[Contact]:
        given = self._drawing, self._velocity, self._rules
        reach = _NEARBY * self._rules.most + 2 * horizon * np.abs(self._velocity).max()
        found = [*contacts.neck_contacts(*given, reach), *contacts.piece_contacts(*given)]
        found += tip_contacts(*given)
        return sorted(found, key=lambda contact: contact.clearance)

    def operation(self, due: Sequence[Contact]) -> Operation:
        patches: list[Patch] = []
        after, failure = spliced(self._drawing, patches), None
        # A piece that vanishes comes first, and a trim last.
        for contact in sorted(due, key=lambda c: (c.kind != "vanish", c.kind == "trim")):
            if any(_is_near(patch, contact) for patch in patches):
                continue
            try:
                mark_out = trimmed if contact.kind == "trim" else opened
                patch = mark_out(self._drawing, contact)
                if all(patch.shape.distance(p.shape) > patch.radius / 2 for p in patches):
                    before, after = after, spliced(self._drawing, [*patches, patch])
                    patches.append(replace(patch, volume=self._gain(patch, before, after)))
            except (RunError, GEOSException) as error:
                failure = failure or RunError(f"at {position(contact.place)}, {error}")
        if failure and not patches:
            raise failure
        changes = [patch.change(patch.volume) for patch in patches]
        healing = partial(heal, self._mesh, self._drawing.outline, after, patches, self._rules)
        return Operation(changes, healing if len(after.edge) else None)

    def _gain(self, patch: Patch, before: Drawing, after: Drawing) -> float:
        region = max(patch.across, patch.thin)  # The other may be OUTSIDE.
        old, new = (own.outline.volume(region, self._rules.is_round) for own in (before, after))
        return new - old if region == patch.across else old - new


def _is_near(patch: Patch, contact: Contact) -> bool:
    return patch.shape.distance(shapely.Point(contact.place)) < patch.radius / 2
