"""PETSc options: the default solver for a matrix, and the user's options on top of it."""

import atexit
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fbcontrol.errors import InputError, warn

type Options = Mapping[str, Any]

SMALL = {"lu": 4_000, "cholesky": 6_000}
"""Up to this many rows, PETSc's own factorisations serve as well as MUMPS, with no communicator."""

LARGE = {1: np.inf, 2: 1_000_000, 3: 10_000}
"""From this many rows, by dimension, multigrid beats a factorisation."""

LARGE_SADDLE = {1: np.inf, 2: 1_000_000, 3: 100_000}
"""The same for a field split, which needs many more iterations."""

# The tolerance leaves results within 1e-9 of those of a factorisation.
_KRYLOV = {"ksp_rtol": 1e-13, "ksp_atol": 1e-300, "ksp_max_it": 1000}

_SCHUR = _KRYLOV | {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 200,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "gamg",
    "fieldsplit_0_pc_gamg_threshold": 0.02,
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "bjacobi",  # GAMG on this block stalls for Taylor–Hood in 3D.
}

WORKSPACE = "mat_mumps_icntl_14"
"""MUMPS's room for pivoting, in percent."""

_SPOIL_THE_MATRIX = ("pc_factor_in_place", "ksp_diagonal_scale")
_TYPES = ("ksp_type", "pc_type")
_GENERAL = {"cholesky": "lu", "icc": "ilu", "cg": "gmres", "minres": "gmres"}

_defaults: set[str] = set()


@dataclass(frozen=True)
class Structure:
    """What the choice of a solver depends on. `positive`: the diagonal is, and is not weak."""

    rows: int
    ranks: int
    dim: int
    symmetric: bool = True
    positive: bool = True


def choose(structure: Structure, given: Options) -> list[Options]:
    """The defaults under the user's options: the first choice, then those to fall back on."""
    if given.get("pc_type") in ("lu", "cholesky"):
        return _direct(replace(structure, symmetric=False, positive=False))
    if given.get("pc_type") == "fieldsplit":
        return [_SCHUR]
    if "pc_type" in given:
        return [_KRYLOV | {"ksp_type": "gmres"}]
    if "ksp_type" in given:
        return _direct(structure) if given["ksp_type"] == "preonly" else [_iterative(structure)]
    if structure.rows >= (LARGE if structure.positive else LARGE_SADDLE)[structure.dim]:
        return [_iterative(structure), *_direct(structure)]
    return _direct(structure)


def suited(given: Options, structure: Structure) -> Options:
    """The user's options for the linear solver, without what would give wrong results."""
    options = {k: v for k, v in given.items() if not k.startswith(("snes", *_SPOIL_THE_MATRIX))}
    if not structure.symmetric:
        options |= {k: _GENERAL[v] for k, v in options.items() if k in _TYPES and v in _GENERAL}
    return options


def _direct(structure: Structure) -> list[Options]:
    """Without pivoting where that is likely to do, with little, and with much."""
    plain = {"ksp_type": "preonly", "pc_type": "cholesky" if structure.symmetric else "lu"}
    mumps = plain | {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 5 if structure.dim == 3 else 2,  # METIS, or approximate minimum fill.
        "mat_mumps_icntl_8": 0 if structure.symmetric and structure.positive else 77,  # Scaling.
        WORKSPACE: 20 if structure.positive else 100,
    }
    if structure.dim < 3:  # The groups are scaled already, and MUMPS's own way takes a quarter.
        mumps |= {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}
    careful = mumps | {
        "pc_type": "lu",
        "mat_mumps_icntl_6": 7,
        "mat_mumps_icntl_8": 77,
        "mat_mumps_cntl_1": 0.5,
    }
    if structure.positive and structure.rows <= SMALL[plain["pc_type"]] and structure.ranks == 1:
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd"
        own = plain | {"pc_factor_mat_ordering_type": ordering, "pc_factor_zeropivot": 1e-300}
        return [own, mumps, careful]
    return [mumps, careful]


def _iterative(structure: Structure) -> Options:
    if not structure.positive:
        return _SCHUR
    return _KRYLOV | {"ksp_type": "cg" if structure.symmetric else "gmres", "pc_type": "gamg"}


def configure(target: PETSc.KSP | PETSc.SNES, defaults: Options, given: Options) -> None:
    """Set options under a prefix that belongs to them. They stay, as PETSc reads some late."""
    options = {**defaults, **given}
    prefix = f"fb{hashlib.sha1(repr(sorted(options.items())).encode()).hexdigest()[:8]}_"
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    _defaults.update(prefix + key for key in options if key not in given)
    target.setOptionsPrefix(prefix)
    try:
        target.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refuses the options {dict(given)}: {cause(error)}") from None


def warn_of_unused(target: PETSc.KSP | PETSc.SNES, given: Options) -> None:
    """After a solve, PETSc has read all the options that it knows."""
    for key in given:
        if not PETSc.Options().used(target.getOptionsPrefix() + key.lstrip("-")):
            warn(
                f"PETSc did not use {key!r} of petsc_options. Check its spelling, and that it "
                "belongs to the chosen solver.",
                target.comm.tompi4py(),
            )


@atexit.register
def _withdraw_defaults() -> None:
    """At exit PETSc lists the options that it never read. Only the user's should be among them."""
    for key in _defaults:
        PETSc.Options().delValue(key)


def cause(error: PETSc.Error) -> str:
    """The message of a PETSc error, without its stack."""
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


def reason_name(reasons: type, reason: int) -> str:
    """PETSc's name for why a solver stopped."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
