"""Compiling forms, and binding them to their functions and regions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import CompiledForm
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.assembly import cache, lanes
from fbcontrol.errors import RunError
from fbcontrol.model.measures import Regions

_FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-g0"]


@dataclass(frozen=True)
class Vector:
    """A compiled form of rank 1: its cell integrals, and the rest for DOLFINx."""

    size: int
    cells: list[lanes.CellIntegrals]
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
        try:
            return cache.fetch(self._domain.comm, root, (recipe, self._flags), explained, load)
        except OSError as error:
            raise RunError(
                f"Cannot use the cache of compiled forms in {root}: {error}. "
                "Make room there, or point XDG_CACHE_HOME elsewhere."
            ) from error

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
        on_cells = form.integrals_by_type("cell") if lanes.supports(form) else ()
        rest = [i for i in form.integrals() if not on_cells or i.integral_type() != "cell"]
        # A form holds its integrals sorted by their region.
        regions = groupby(on_cells, lambda integral: integral.subdomain_id())
        cells = [self._cell_integrals(ufl.Form(list(group)), number) for number, group in regions]
        return Vector(size, cells, self.form(ufl.Form(rest)) if rest else None)

    def _cell_integrals(self, form: ufl.Form, number: int | str) -> lanes.CellIntegrals:
        recipe = form.signature(), lanes.VERSION
        library = self._fetch(
            recipe, lambda folder: lanes.build(form, folder, self._flags), lanes.load
        )
        every = np.arange(len(self._domain.owned_cells))
        cells = self._regions.entities[number] if isinstance(number, int) else every
        return lanes.CellIntegrals(library, form, cells)
