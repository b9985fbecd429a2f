"""How to run a module of this package as a program of its own, outside MPI.

The package's `__init__` is not run there, so a module that imports neither DOLFINx nor
`fbcontrol.errors` starts quickly.
"""

import os
import runpy
import sys
from pathlib import Path
from types import ModuleType

# With these, a program would join its parent's MPI job, or gmsh's own PETSc would take options.
_PARENTS_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "SLURM_", "PETSC_OPTIONS")


def command(module: str, *arguments: object) -> list[str]:
    """The command line that runs a module, which is given by its full name."""
    return [sys.executable, "-P", __file__, module, *map(str, arguments)]


def environment() -> dict[str, str]:
    """The variables with which a program finds the same libraries, and uses one thread."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(_PARENTS_VARIABLES)}
    return kept | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"}


if __name__ == "__main__":
    sys.modules["fbcontrol"] = package = ModuleType("fbcontrol")
    package.__path__ = [str(Path(__file__).parents[1])]
    runpy.run_module(sys.argv.pop(1), run_name="__main__")
