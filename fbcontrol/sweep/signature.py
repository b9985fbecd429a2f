"""What tells one problem from another, whatever the number of ranks. Restart files hold it."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fbcontrol.sweep.controls import ControlSpace
from fbcontrol.sweep.remeshing import Remeshing
from fbcontrol.sweep.segment import Segment, Setup


def signature(
    setup: Setup, first: Segment, space: ControlSpace, parameters: Mapping[str, Any]
) -> dict[str, str]:
    """Texts by name. One that older restart files lack is absent where it says nothing."""
    program, domain, line = first.program, first.domain, setup.recipe.timeline
    owned = domain.mesh.geometry.index_map().size_local
    # No hash, since gmsh's last digits differ between machines.
    nodes = domain.comm.allreduce(np.abs(domain.points[:owned]).sum(axis=0))
    bounds, limits = [space.join("lower"), space.join("upper")], program.constraints.items()
    return {
        **{f"parameter {name}": str(np.array(v).tolist()) for name, v in parameters.items()},
        **_of_time(setup, first),
        **_of_fits(first, space),
        "mesh": f"{domain.num_cells} cells ({domain.cell_type}), "
        f"Σ|x| = {' '.join(f'{total:.8g}' for total in nodes)}",
        "dt": repr(line.dt),
        "steps": str(len(line.lengths) or None),
        "scheme": setup.recipe.scheme,
        "remesh": _of_remeshing(setup.remeshing),
        "constraints": ", ".join(f"{c.lower!r} ≤ {name} ≤ {c.upper!r}" for name, c in limits),
        "controls": ", ".join(f"{name} {own.shape}" for name, own in space.controls.items()),
        "bounds": hashlib.sha1(np.concatenate(bounds).tobytes()).hexdigest()[:12],
        "fields": ", ".join(program.carried_by_name),
    }


def _of_remeshing(rule: Remeshing | None) -> str:
    values = list(vars(rule).values()) if rule else ["off"]
    return " ".join(map(str, values if rule and rule.changes_topology else values[:4]))


def _of_time(setup: Setup, first: Segment) -> dict[str, str]:
    line = setup.recipe.timeline
    entries = {
        "start": line.start,
        "until": not line.is_even and line.until,
        "times": not line.is_even and hashlib.sha1(line.lengths).hexdigest()[:12],
        "time_tolerance": line.tolerance,
        "time_rule": setup.recipe.trapezoid and "trapezoid",
        "events": ", ".join(map(str, first.program.timing.events)),
    }
    return {name: str(value) for name, value in entries.items() if value}


def _of_fits(first: Segment, space: ControlSpace) -> dict[str, str]:
    parts: dict[str, list[Any]] = {
        "readings": [(f.times, f.readings, f.noise) for f in first.program.fits.values()],
        "priors": [
            (c.initial, *vars(c.prior).values()) for c in space.controls.values() if c.prior
        ],
    }
    return {
        name: f"Σ|·| = {sum(np.abs(array).sum() for own in rows for array in own):.10g}"
        for name, rows in parts.items()
        if rows
    }
