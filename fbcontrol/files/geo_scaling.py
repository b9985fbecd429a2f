"""Scale all sizes and counts of a .geo script, so that its largest cells have a given size."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import gmsh

from fbcontrol.files import geo_model
from fbcontrol.files.geo_model import Mesh
from fbcontrol.files.geo_script import REFINEMENTS, Script

_CLOSE = 1.1  # The factor within which a size counts as met.
_PASSES = 4
# RecombineMesh leaves a triangle if the boundary happens to have an odd number of edges.
_NUDGES = (1.0, 0.99, 0.975, 0.96, 0.94, 0.92, 0.9, 0.87)


@dataclass(frozen=True)
class Job:
    """A script to mesh at the size `h`, or as it stands if that is 0, and a folder to write in."""

    script: Script
    h: float
    folder: Path
    max_cells: int

    def misfit(self, mesh: Mesh) -> float:
        """The factor by which the largest cells are larger or smaller than h."""
        return max(mesh.size / self.h, self.h / mesh.size) if mesh.size else math.inf

    def outline(self, h: float) -> int:
        """Run the script at this h without its Mesh commands, and give its top dimension."""
        return self.run(h, 1.0, None)

    def run(self, h: float, density: float, options: dict[str, float] | None) -> int:
        """Run the script, changed as by `Script.copy`, and give its top dimension."""
        script = self.script
        path = script.copy(self.folder, density, options) if script.needs_copy else script.path
        return geo_model.run_script(path, self.folder, {"h": h, REFINEMENTS: 0})


def with_note(mesh: Mesh, note: str) -> Mesh:
    """The mesh, with one more thing to warn of."""
    return replace(mesh, notes=(*mesh.notes, note))


def scaled_mesh(job: Job) -> Mesh:
    """The mesh of the script's order, cell type and grading whose largest cells have size h."""
    dim, h = job.outline(job.h), job.h
    if geo_model.is_meshed(dim) and not job.script.remeshes_import:
        job.run(h, 1.0, {})
        note = f"h = {h:g} is ignored, since the script reads a finished mesh."
        return with_note(geo_model.take_mesh(dim, job.folder), note)
    geo_model.check_size(geo_model.uniform_cells(dim, h), dim, h, job.max_cells)
    scaling = _Scaling(job, dim)
    mesh = scaling.mesh()
    if "BoundaryLayer" in scaling.fields:
        mesh = with_note(mesh, "h does not change the sizes in its BoundaryLayer field.")
    if mesh.size > 1.5 * h or job.misfit(mesh) > (_CLOSE if scaling.stiff else 2):
        mesh = with_note(
            mesh,
            f"h = {h:g} cannot be met: the geometry or the script's counts of cells leave the "
            f"largest cells at size {mesh.size:.3g}.",
        )
    return mesh


class _Scaling:
    """The search for the factor on the lengths of cells, for the script that has just been run.

    Attributes:
        fields: What sets its sizes away from points.
        stiff: Whether its counts had to be multiplied by a whole number.
    """

    def __init__(self, job: Job, dim: int) -> None:
        self._job, self._dim = job, dim
        self.fields, self.stiff = geo_model.field_kinds(), False
        least, self._greatest = geo_model.size_range()
        self._uniform = least == self._greatest and not self.fields
        self._factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
        self._splits = 2 ** float(gmsh.parser.getNumber(REFINEMENTS)[0])
        # As for gmsh itself, a size is that before cells are cut into quadrilaterals or hexahedra.
        self._cuts = 2 if gmsh.option.getNumber("Mesh.SubdivisionAlgorithm") in (1, 2) else 1

    def mesh(self) -> Mesh:
        """Scale by what the script states, where that is enough, and otherwise by trial."""
        job, counted = self._job, self._job.script.has_counts
        stated = job.h * self._splits / self._greatest
        if not counted and (self._uniform or (stated > 0 and not self.fields)):
            return self._unmixed(stated or 1.0, self._uniform)
        scale = 1.0 if counted else max(1.0, stated)
        best = mesh = self._trial(scale, 1 / scale, uniform=False)
        for _ in range(1 if self._uniform else _PASSES):
            ratio = job.h / mesh.size
            if not self._uniform:
                geo_model.check_size(mesh.cells / ratio**self._dim, self._dim, job.h, job.max_cells)
            scale *= ratio
            mesh = self._unmixed(scale, self._uniform)
            if self._uniform or self.stiff or job.misfit(mesh) <= _CLOSE:
                return mesh
            best = min(mesh, best, key=lambda trial: (trial.mixed, job.misfit(trial)))
        return best

    def _unmixed(self, scale: float, uniform: bool) -> Mesh:
        """A mesh at this scale or near it, with one kind of cell if that can be had."""
        if self._job.script.has_counts:
            # Rounded counts may break the sums and parities on which a structured mesh relies.
            with suppress(Exception):
                if not (mesh := self._trial(scale, 1 / scale, uniform)).mixed:
                    return mesh
            self.stiff, density = True, math.ceil(1 / scale / _CLOSE)
            return self._trial(1 / density, density, uniform)
        for nudge in _NUDGES if self._job.script.meshes_itself else [1.0]:
            if not (mesh := self._trial(scale, 1.0, uniform, nudge)).mixed:
                break
        return mesh

    def _trial(self, scale: float, density: float, uniform: bool, nudge: float = 1.0) -> Mesh:
        """Mesh with counts times `density`, and sizes times `scale`, or h if they are uniform."""
        job = self._job
        options = {"Mesh.MeshSizeFactor": nudge * (1.0 if uniform else scale * self._factor)}
        if uniform:
            options |= dict.fromkeys(["Mesh.MeshSizeMin", "Mesh.MeshSizeMax"], job.h * self._splits)
        job.run(job.h, density, options)
        if not (job.script.meshes_itself and geo_model.is_meshed(self._dim)):
            geo_model.set_options(options)
            gmsh.model.mesh.generate(self._dim)
        mesh = geo_model.take_mesh(self._dim, job.folder)
        return replace(mesh, size=mesh.size * self._cuts)
