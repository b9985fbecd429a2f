"""Lets `import dolfinx` come first. The DOLFINx wheel finds libmpi only once mpi4py has loaded it.

Run as a program, this file installs itself in the Python that runs it, which then imports it at
every start. Nothing is loaded until a module that needs MPI is imported.
"""

import os
import sys


class _MpiFirst:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name in ("dolfinx", "petsc4py", "slepc4py"):
            from mpi4py import MPI  # noqa: F401


if __name__ == "__main__":
    import shutil
    import sysconfig
    from pathlib import Path

    copy = Path(shutil.copy(__file__, sysconfig.get_path("purelib")))
    copy.with_suffix(".pth").write_text(f"import {copy.stem}\n")
else:
    os.environ.setdefault("UCX_RCACHE_ENABLE", "n")  # See fbcontrol/dependencies.py.
    sys.meta_path.insert(0, _MpiFirst)
    if os.getpid() == 1:  # A container's first process would ignore SIGTERM until fb.main runs.
        import signal

        signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped by SIGTERM."))
