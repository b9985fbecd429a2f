"""The program that meshes a script. Its arguments are SCRIPT MESH H MAX_CELLS; H = 0 is for none.

It writes a .msh file that ends in two sections: $Size, with the h that the script has by itself,
and $Notes, with a line for each thing to warn of.
"""

import math
import resource
import sys
from dataclasses import replace
from pathlib import Path

import gmsh
import numpy as np

from fbcontrol.files import geo_model
from fbcontrol.files.geo_model import Mesh
from fbcontrol.files.geo_scaling import Job, scaled_mesh, with_note
from fbcontrol.files.geo_script import Script

_GRADING = 3  # How many times h a script's cells are taken to be, if nothing else bounds them.


def mesh_script(job: Job) -> Mesh:
    """Mesh the geometry in its top dimension."""
    if not job.h:
        return _as_written(job, 0)
    mesh = _by_its_own_h(job) if job.script.declares_h else _scaled(job)
    if job.script.saves:  # Its files should not be those of a trial.
        geo_model.run_script(job.script.path, job.folder, {"h": job.h})
    return mesh


def _as_written(job: Job, h: float) -> Mesh:
    dim = geo_model.run_script(job.script.path, job.folder, {"h": h} if h else {})
    if not geo_model.is_meshed(dim):
        size = geo_model.size_range()[1]
        size = _GRADING * h if h and size == math.inf else size
        geo_model.check_size(geo_model.uniform_cells(dim, size), dim, size, job.max_cells)
        gmsh.model.mesh.generate(dim)
    return geo_model.take_mesh(dim, job.folder)


def _scaled(job: Job) -> Mesh:
    try:
        return scaled_mesh(job)
    except Exception as error:
        if not job.script.needs_copy:
            raise
        return with_note(
            _as_written(job, job.h),
            f"h = {job.h:g} is ignored, since the script cannot be scaled ({_cause(error)}). "
            "Write its sizes and counts in terms of DefineConstant[h = ...].",
        )


def _by_its_own_h(job: Job) -> Mesh:
    """The mesh of a script that declares h. A second one at 2 h shows what h does there."""
    mesh = _as_written(job, job.h)
    try:
        reshaped, coarse = _shape_depends_on_h(job), _as_written(job, 2 * job.h)
    except (Exception, SystemExit):  # The script need not work for any other h.
        return mesh
    if reshaped:
        return with_note(
            mesh,
            f"its variable h, now {job.h:g}, changes the shape of the geometry. "
            "If that is not the mesh size, give it another name.",
        )
    if coarse.cells == mesh.cells:
        scaled = _scaled(job)
        better = job.misfit(scaled) < job.misfit(mesh) / 1.01
        return scaled if better else replace(mesh, notes=scaled.notes)
    fixed = [
        str(tag)
        for tag, (edges, longest) in mesh.curves.items()
        if edges == coarse.curves.get(tag, [0])[0] and (edges > 1 or longest > 1.5 * job.h)
    ]
    if fixed and job.script.has_counts:
        return with_note(
            mesh,
            f"h does not refine all of it: the cells along curve {fixed[0]} stay as they are. "
            "Write the counts of Transfinite curves and of Layers in terms of h.",
        )
    return mesh


def _shape_depends_on_h(job: Job) -> bool:
    job.outline(job.h)
    before = geo_model.extent()
    job.outline(2 * job.h)
    return np.abs(geo_model.extent() - before).max() > 1e-6 * np.ptp(before, axis=0).max()


def _own_size(job: Job, mesh: Mesh) -> float:
    """The h for the mesh of the script that has just been run."""
    if job.script.declares_h and len(declared := gmsh.parser.getNumber("h")):
        return float(declared[0])
    stated = geo_model.size_range()[1]
    return float(stated if 1 / 1.5 < stated / (mesh.size or 1) < 1.5 else mesh.size)


def _cause(error: Exception) -> str:
    return " ".join(str(error).split()) or "out of memory?"


def _limit_memory() -> None:
    """Fail alone, where the estimate was too low, before the whole machine runs out."""
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    if sys.platform == "linux" and soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_AS, (max(geo_model.MEMORY * 3 // 4, 4 * 10**9), hard))


def main(script: Path, output: Path, h: float, max_cells: int) -> None:
    """Write the mesh, or exit with the cause of the failure."""
    _limit_memory()
    try:
        job = Job(Script(script), h, output.parent, max_cells)
        mesh = mesh_script(job)
        size = h or _own_size(job, mesh)
    except Exception as error:
        sys.exit(f"gmsh failed: {_cause(error)}")
    notes = "\n".join(["$Size", repr(size), "$EndSize", "$Notes", *mesh.notes, "$EndNotes\n"])
    output.write_bytes(mesh.content + notes.encode(errors="replace"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))
