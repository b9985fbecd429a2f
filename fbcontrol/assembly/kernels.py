"""Compiling forms, and binding them to their functions and regions."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import CompiledForm
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.assembly import cache
from fbcontrol.assembly.blocks import Block, Parts, Places
from fbcontrol.errors import RunError, warn
from fbcontrol.model.measures import Regions

if TYPE_CHECKING:
    from fbcontrol.assembly.lanes import CellIntegrals

_FLAGS = [
    "-O3",
    "-march=native",
    "-fno-math-errno",
    "-g0",
    *os.getenv("FBCONTROL_CFLAGS", "").split(),
]

FEWEST_CELLS = 250
"""From so many, matrices are vectorised."""

_MOST_ENTRIES, _MOST_PLACES = 1024, 10**7  # In the matrix of one cell, and in those of a rank.


@dataclass(frozen=True)
class Vector:
    """A compiled form of rank 1: its cell integrals, and the rest for DOLFINx."""

    size: int
    cells: list["CellIntegrals"]
    rest: fem.Form | None

    def assemble(self) -> Floats:
        """This rank's contribution, to owned and ghost entries alike."""
        vector = np.zeros(self.size)
        for integrals in self.cells:
            integrals.add_to(vector)
        if self.rest:
            fem.assemble_vector(vector, self.rest)
        return vector


class Compiler:
    """Compiles the forms of one description, unless the cache has them."""

    use_lanes = os.getenv("FBCONTROL_ASSEMBLER") != "dolfinx"
    """Whether to assemble with `lanes`. Its first failure turns it off for the process."""

    def __init__(self, regions: Regions, jit_options: Mapping[str, Any]) -> None:
        self._regions, self._domain = regions, regions.domain
        self._options = dolfinx.jit.get_options({"cffi_extra_compile_args": _FLAGS, **jit_options})
        self._flags = list(self._options["cffi_extra_compile_args"])

    def _fetch[T](
        self, recipe: object, build: Callable[[Path], object], load: Callable[[Path], T]
    ) -> T:
        def explained(folder: Path) -> None:
            try:
                build(folder)
            except Exception as error:
                raise RunError(f"A form could not be compiled: {error}") from error

        root = Path(self._options["cache_dir"])
        return cache.fetch(self._domain.comm, root, (recipe, self._flags), explained, load)

    def form(self, form: ufl.Form) -> fem.Form:
        """A DOLFINx form of any rank."""

        def load(folder: Path) -> CompiledForm:
            options = self._options | {"cache_dir": folder}
            return replace(fem.compile_form(MPI.COMM_SELF, form, None, options), ufl_form=None)

        def build(folder: Path) -> None:
            load(folder)
            for source in [*folder.glob("*.c"), *folder.glob("*.o")]:
                source.write_bytes(b"")  # FFCx only looks whether they exist.

        subdomains: dict[fem.IntegralType, dict[int, Any]] = {}
        for integral in form.integrals():
            if (number := integral.subdomain_id()) != "everywhere":
                kind = fem.IntegralType[integral.integral_type()]
                subdomains.setdefault(kind, {})[number] = self._regions.entities[number]
        return fem.create_form(
            replace(self._fetch(form.signature(), build, load), ufl_form=form),
            [argument.ufl_function_space() for argument in form.arguments()],
            self._domain.mesh,
            {kind: list(entities.items()) for kind, entities in subdomains.items()},
            {function: function for function in form.coefficients()},
            {constant: constant for constant in form.constants()},
        )

    def vector(self, form: ufl.Form) -> Vector:
        """A form of rank 1 that is not empty."""
        dofmap = form.arguments()[0].ufl_function_space().dofmap
        size = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
        return Vector(size, *self._split(form, None))

    def block(self, form: ufl.Form) -> Block:
        """A form of rank 2. It is vectorised where that repays the compiling, and the memory."""
        whole = self.form(form)
        spaces = [argument.ufl_function_space().dofmap for argument in form.arguments()]
        entries = math.prod(dofmap.list.shape[1] * dofmap.bs for dofmap in spaces)
        cells = self._domain.num_cells
        is_apt = entries <= _MOST_ENTRIES and cells >= FEWEST_CELLS
        if not is_apt or cells * entries > _MOST_PLACES * self._domain.comm.size:
            return Block(whole)
        return Block(whole, lambda places: self._split(form, places))

    def _split(self, form: ufl.Form, places: Places | None) -> Parts:
        """The integrals that are assembled in lanes, and the rest for DOLFINx."""
        if not self._domain.comm.allreduce(Compiler.use_lanes, MPI.LAND):
            return [], self.form(form)
        try:
            cells, rest = self._in_lanes(form, places)
        except Exception as error:
            whole = self.form(form)  # If the form is at fault, this says so.
            Compiler.use_lanes = False
            cause = str(error.__cause__ or error).strip().partition("\n")[0][:200]
            warn(
                f"The vectorised assembler does not work here ({cause}), so DOLFINx's takes over. "
                "Results are the same, and derivatives take longer. "
                "FBCONTROL_ASSEMBLER=dolfinx chooses that without a warning.",
                self._domain.comm,
            )
            return [], whole
        return cells, self.form(ufl.Form(rest)) if rest else None

    def _in_lanes(
        self, form: ufl.Form, places: Places | None
    ) -> tuple[list["CellIntegrals"], list[ufl.Integral]]:
        """The cell integrals of a form, compiled for several cells at a time; and the others."""
        from fbcontrol.assembly import lanes

        on_cells = form.integrals_by_type("cell") if lanes.supports(form) else ()
        compiled, every = [], np.arange(len(self._domain.owned_cells))
        # A form holds its integrals sorted by their region.
        for number, group in groupby(on_cells, lambda integral: integral.subdomain_id()):
            part = ufl.Form(list(group))
            build = partial(lanes.build, part, flags=self._flags)
            library = self._fetch((part.signature(), lanes.VERSION), build, lanes.load)
            cells = self._regions.entities[number] if isinstance(number, int) else every
            compiled.append(lanes.CellIntegrals(library, part, cells, places() if places else None))
        return compiled, [
            i for i in form.integrals() if not on_cells or i.integral_type() != "cell"
        ]
