"""The moving mesh and its fields as a time series. Each rank writes its own cells."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import basix
import numpy as np
from dolfinx import fem

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain
from fbcontrol.errors import together, warn
from fbcontrol.output import vtk
from fbcontrol.output.array_names import SUBDOMAIN, distinct
from fbcontrol.output.folder import SERIES, collection
from fbcontrol.studies.scenarios import Scenarios
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation
from fbcontrol.sweep.state import State

MAX_INTERVALS = 60
"""Between the frames of a long run. It puts a frame at each half, third, quarter and fifth."""


FIRST_GUESS = "first guess"
"""The name of the run that an optimum is drawn beside."""


def filmed(problem: Problem, controls: Controls, folder: Path, run: str) -> Simulation:
    """Simulate, and write the frames. If the time levels are open, a first run finds them."""
    if isinstance(problem, Scenarios):
        return problem._simulated(
            controls, lambda k, own, flat: filmed(own, flat, folder, run_of_scenario(run, k))
        )
    times, events = problem.times, []
    if times is None or problem.has_events or (problem.remesh and problem.remesh.changes_topology):
        first = problem.simulate(controls)
        times, events = first.times, [event.time for event in first.events]
    return problem.simulate(controls, Series(folder, run, times, events))


def run_of_scenario(run: str, number: int) -> str:
    """The name of the frames of a scenario. The first has the run's own."""
    return f"{run}-{number + 1}" if number else run


class Series:
    """A callback for `Problem.simulate` that writes the frames of the run named `run`."""

    def __init__(self, folder: Path, run: str, times: Floats, events: Sequence[float] = ()) -> None:
        """Each of the `events` gets the frames just before and after it."""
        self._collection = collection(folder, run)
        self._folder = folder / SERIES
        self._run = run
        steps, even = np.arange(len(times)), np.linspace(times[0], times[-1], MAX_INTERVALS + 1)
        self._steps = set(
            steps if len(times) <= len(even) else np.interp(even, times, steps).round()
        )
        self._steps |= {k + after for k in np.searchsorted(times, events) for after in (0, 1)}
        self._frames: dict[float, Path] = {}
        self._sampler: _Sampler | None = None

    def __call__(self, state: State) -> None:
        """Write a frame if one is due. The series can be opened after every frame."""
        if state.step not in self._steps:
            return
        if self._sampler is None or self._sampler.domain is not state.domain:
            self._sampler = _Sampler(state.domain, state.fields)
        piece = self._sampler.sample(state.fields)
        comm = state.domain.comm
        stem = f"{self._run}_{state.step:06d}"
        sources = {rank: f"{stem}_{rank}.vtu" for rank in self._sampler.ranks}
        self._frames[state.time] = self._folder / f"{stem}.pvtu"

        def write() -> None:
            if comm.rank in sources:
                vtk.write_piece(self._folder / sources[comm.rank], piece)
            if comm.rank == 0:
                vtk.write_index(self._frames[state.time], piece, list(sources.values()))
                vtk.write_collection(self._collection, self._frames)

        together(comm, write)


def pieces_of(domain: Domain, fields: Mapping[str, fem.Function]) -> list[vtk.Piece]:
    """One frame, whole on every rank."""
    pieces = domain.comm.allgather(_Sampler(domain, fields).sample(fields))
    return [piece for piece in pieces if len(piece.cells)]


class _Sampler:
    """Takes the fields of one mesh to the nodes of one Lagrange element, as VTK needs them.

    The element is quadratic if the mesh or any field is more than linear, and discontinuous if
    any field is. Fields that are constant on cells become cell data.

    Attributes:
        domain: The mesh.
        ranks: Those that own cells.
    """

    def __init__(self, domain: Domain, fields: Mapping[str, fem.Function]) -> None:
        self.domain = domain
        mesh, parts = domain.mesh, list(_parts(fields))
        elements = [part.ufl_element() for _, part in parts]
        nodal = [element for element in elements if element.embedded_superdegree > 0]
        nodal.append(mesh.ufl_domain().ufl_coordinate_element())
        degree = min(2, max(element.embedded_superdegree for element in nodal))
        continuous = all(e.basix_sobolev_space == basix.SobolevSpace.H1 for e in nodal)
        self._element = ("Lagrange" if continuous else "DG", degree)
        self._nodes = fem.functionspace(mesh, self._element)
        self._count = mesh.topology.index_map(mesh.topology.dim).size_local
        self.ranks = np.flatnonzero(domain.comm.allgather(self._count)).tolist()
        self._cells = self._nodes.dofmap.list[: self._count]
        sizes = [domain.count(cells[cells < self._count]) for cells in domain.subdomains.values()]
        self._numbered = len(sizes) > 1 or 0 < sum(sizes) < domain.num_cells
        wanted = [name for name, _ in parts]
        whole = [fields.get(name) is part for name, part in parts]
        self._names = distinct(wanted, whole, [SUBDOMAIN] if self._numbered else [])
        for old, new in zip(wanted, self._names, strict=True):
            if new != old:
                warn(f"The field {old!r} is written as {new!r}: its name is taken.", domain.comm)
        self._samples: dict[str, fem.Function] = {}

    def sample(self, fields: Mapping[str, fem.Function]) -> vtk.Piece:
        """This rank's part of the mesh as it now stands, with the fields' values."""
        points = self._nodes.tabulate_dof_coordinates()
        piece = vtk.Piece(points, self._cells, self.domain.cell_type, self._element[1], {}, {})
        for name, (_, part) in zip(self._names, _parts(fields), strict=True):
            if part.ufl_element().embedded_superdegree == 0:
                values, dofs = self._interpolate(name, part, ("DG", 0))
                piece.cell_data[name] = values[dofs[:, 0]]
            else:
                values, dofs = self._interpolate(name, part, self._element)
                piece.point_data[name] = np.zeros((len(points), values.shape[1]))
                piece.point_data[name][self._cells] = values[dofs]
        if self._numbered:
            piece.cell_data[SUBDOMAIN] = self._subdomains()
        return piece

    def _interpolate(
        self, name: str, part: fem.Function, element: tuple[str, int]
    ) -> tuple[Floats, np.ndarray]:
        """The values of `part` in `element`, and the rows of them that each cell has."""
        shape = part.ufl_shape
        if name not in self._samples:
            space = fem.functionspace(self.domain.mesh, (*element, shape))
            self._samples[name] = fem.Function(space)
        sample = self._samples[name]
        sample.interpolate(part)
        values = sample.x.array.reshape(-1, math.prod(shape))
        if shape == (2,):  # ParaView's vectors have three components.
            values = np.pad(values, ((0, 0), (0, 1)))
        return values, sample.function_space.dofmap.list[: self._count]

    def _subdomains(self) -> Floats:
        """For each cell, the place of its subdomain in the sorted names, from 1."""
        numbers = np.zeros((self._count, 1))
        for number, name in enumerate(sorted(self.domain.subdomains), start=1):
            cells = self.domain.subdomains[name]
            numbers[cells[cells < self._count]] = number
        return numbers


def _parts(fields: Mapping[str, fem.Function]) -> Iterator[tuple[str, fem.Function]]:
    """The fields that have values at points, with mixed ones split into `name[0]`, `name[1]`..."""
    for name, field in fields.items():
        element = field.ufl_element()
        if element.is_mixed:
            yield from _parts({f"{name}[{i}]": part for i, part in enumerate(field.split())})
        elif not (element.is_real or element.is_quadrature):
            yield name, field
