"""What keeps the suite short."""

import gc
import os

# The meshes here are tiny, so compiling takes far longer than running. `make validate` runs the
# suite with the full optimisation too.
os.environ.setdefault("FBCONTROL_CFLAGS", "-Og")


def pytest_collection_finish():
    """Each remesh collects garbage, which need not look through all that was imported."""
    gc.collect()
    gc.freeze()
