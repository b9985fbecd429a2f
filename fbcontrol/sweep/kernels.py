"""Compiled forms, and the cache that holds them on disk."""

import hashlib
import platform
import shutil
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
import ffcx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import CompiledForm
from mpi4py import MPI

from fbcontrol.domain.data import Floats
from fbcontrol.errors import RunError, on_root
from fbcontrol.model.measures import Regions

_FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-g0"]

_loaded: dict[Path, CompiledForm] = {}


@dataclass(frozen=True)
class Compiler:
    """Turns the forms of one description into DOLFINx forms."""

    regions: Regions
    jit_options: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, form: ufl.Form) -> fem.Form:
        """Compile a form, unless the cache has it, and bind it to its functions and regions."""
        mesh = self.regions.domain.mesh
        options = dolfinx.jit.get_options({"cffi_extra_compile_args": _FLAGS, **self.jit_options})
        recipe = form.signature(), options["cffi_extra_compile_args"], _toolchain()
        key = hashlib.sha1(repr(recipe).encode()).hexdigest()
        folder = Path(options["cache_dir"]) / "fbcontrol" / key
        if mesh.comm.allreduce(folder not in _loaded, MPI.LOR):
            on_root(mesh.comm, lambda: _load(form, folder, options))
        loaded = _load(form, folder, options)

        subdomains: dict[fem.IntegralType, dict[int, Any]] = {}
        for integral in form.integrals():
            if (number := integral.subdomain_id()) != "everywhere":
                kind = fem.IntegralType[integral.integral_type()]
                subdomains.setdefault(kind, {})[number] = self.regions.entities[number]
        return fem.create_form(
            CompiledForm(form, loaded.ufcx_form, loaded.module, loaded.code, loaded.dtype),
            [argument.ufl_function_space() for argument in form.arguments()],
            mesh,
            {kind: list(entities.items()) for kind, entities in subdomains.items()},
            {function: function for function in form.coefficients()},
            {constant: constant for constant in form.constants()},
        )


@cache
def _toolchain() -> tuple[str, ...]:
    """What a compiled form depends on. Machines that share a cache may differ in any of it."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    flags = next(
        (line for line in lines if line.startswith(("flags", "Features"))), platform.node()
    )
    return flags, sys.version, ffcx.__version__, ufl.__version__, dolfinx.__version__


def _load(form: ufl.Form, folder: Path, options: Mapping[str, Any]) -> CompiledForm:
    """Load a form from its folder. A folder appears whole, so a killed run leaves no lock."""

    def compile_in(place: Path) -> CompiledForm:
        compiled = fem.compile_form(MPI.COMM_SELF, form, None, {**options, "cache_dir": place})
        return CompiledForm(None, compiled.ufcx_form, compiled.module, None, compiled.dtype)

    if folder in _loaded:
        return _loaded[folder]
    if folder.exists():
        return _loaded.setdefault(folder, compile_in(folder))
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=folder.parent, prefix="draft-"))
    try:
        _loaded[folder] = compile_in(draft)
        for source in [*draft.glob("*.c"), *draft.glob("*.o")]:
            source.write_bytes(b"")  # FFCx only looks whether they exist.
        draft.chmod(0o755)
        draft.rename(folder)
    except Exception as error:
        if folder not in _loaded:
            raise RunError(f"A form could not be compiled: {error}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return _loaded[folder]


def assemble(form: fem.Form, size: int) -> Floats:
    """This rank's contribution to a vector, owned and ghost entries alike."""
    vector = np.zeros(size)
    fem.assemble_vector(vector, form)
    return vector
