"""A state in one .npz file of plain arrays, which does not depend on the number of ranks.

Its `header` is JSON: the version, the time, the names of regions, and the element of each function.
A function is stored cell by cell, as its values in the cell's own basis.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.domain import elements
from fbcontrol.domain.domain import Domain, twin
from fbcontrol.domain.spaces import Coefficients, Space
from fbcontrol.errors import InputError, from_root, on_root
from fbcontrol.files.archives import read_arrays, write_arrays
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.sweep.origin import Origin

FORMAT = 1
"""The version of a state's file."""

_GROUPS, _REGIONS = ("fields", "hidden"), ("subdomains", "boundaries")


def write_state(path: Path, step: int, time: float, domain: Domain, origin: Origin) -> None:
    """Collect a state on rank 0, and replace the file in one atomic step."""
    at_rest = twin(domain)
    at_rest.points[:] = origin.rest
    mesh = domain.gather()
    arrays = {"points": mesh.points, "cells": mesh.cells, "rest": at_rest.gather().points}
    if origin.cell_sizes is not None:
        arrays["cell_sizes"] = origin.cell_sizes
    header: dict[str, Any] = {"state format": FORMAT, "step": step, "time": time}
    header |= {"steps": origin.steps, "age": origin.age, "cell": [mesh.cell_type, mesh.degree]}
    header["numbers"] = [list(n.items()) for n in (mesh.subdomain_numbers, mesh.boundary_numbers)]
    header["kinds"] = mesh.kinds
    for kind in _REGIONS:
        header[kind] = list(regions := getattr(mesh, kind))
        arrays |= {f"{kind}/{k}": members for k, members in enumerate(regions.values())}
    for group in _GROUPS:
        functions: dict[str, Coefficients] = getattr(origin, group)
        header[group] = {name: elements.described(own.element) for name, own in functions.items()}
        for k, own in enumerate(functions.values()):
            arrays[f"{group}/{k}"] = gathered_rows(domain, own)
    text = np.array(json.dumps(header, default=int))
    on_root(domain.comm, lambda: write_arrays(path, {"header": text, **arrays}))


def read_state(path: Path, comm: MPI.Comm) -> tuple[int, float, Domain, Origin]:
    """The step, the time, the mesh and the contents of a state."""
    arrays = on_root(comm, lambda: read_arrays(path)) or {}
    header = from_root(comm, lambda: _header(arrays, path))
    domain = Domain.from_data(on_root(comm, lambda: _mesh(header, arrays)), comm)
    cells, spaces = domain.mesh.topology.original_cell_index, {}

    def share(name: str, rows: np.ndarray) -> Floats:
        wanted = comm.gather(rows)
        return comm.scatter(wanted and [arrays[name][own] for own in wanted])

    def function(name: str, data: dict[str, Any]) -> Coefficients:
        if (element := elements.rebuilt(data, domain.cell_type)) not in spaces:
            spaces[element] = Space(domain, element)
        return from_rows(spaces[element], share(name, cells))

    fields, hidden = (
        {name: function(f"{group}/{k}", e) for k, (name, e) in enumerate(header[group].items())}
        for group in _GROUPS
    )
    origin = Origin(fields, hidden, domain.points.copy(), share("rest", domain.input_nodes))
    sizes = arrays.get("cell_sizes", np.empty(0)) if comm.bcast("cell_sizes" in arrays) else None
    origin = replace(origin, cell_sizes=sizes, steps=tuple(header["steps"]), age=header["age"])
    return header["step"], header["time"], domain, origin


def _header(arrays: dict[str, np.ndarray], path: Path) -> dict[str, Any]:
    try:
        header = json.loads(str(arrays["header"]))
        if (version := header["state format"]) > FORMAT:
            raise InputError(f"{path} has the state format {version}. Update fbcontrol to read it.")
        names = [f"{kind}/{k}" for kind in _GROUPS + _REGIONS for k in range(len(header[kind]))]
        if {"points", "cells", "rest", *names} <= arrays.keys():
            return header
    except (KeyError, TypeError, json.JSONDecodeError):
        pass
    raise InputError(f"{path} is damaged, or was not written by state.save.")


def _mesh(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> MeshData:
    regions = ({n: arrays[f"{kind}/{k}"] for k, n in enumerate(header[kind])} for kind in _REGIONS)
    numbers = map(dict, header["numbers"])
    mesh = MeshData(arrays["points"], arrays["cells"], *header["cell"], *regions, *numbers)
    return replace(mesh, kinds=header.get("kinds", {}))


def gathered_rows(domain: Domain, function: Coefficients) -> Floats:
    """On rank 0, a row for each cell of the mesh, which does not depend on the partition."""
    return domain.gather_cells(_turned(function.V, function.by_cell(), "Tt_apply"))


def from_rows(space: Space, rows: Floats) -> Coefficients:
    """The function with such a row for each of this rank's cells."""
    return Coefficients(space.V, space.from_cells(_turned(space.V, rows, "Tt_inv_apply")))


def _turned(V: fem.FunctionSpace, rows: Floats, how: str) -> Floats:
    """To a cell's own basis, or back. For some elements, the mesh's depends on the partition."""
    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()
        getattr(V.element, how)(rows.reshape(-1), V.mesh.topology.get_cell_permutation_info(), 1)
    return rows
