"""A private gmsh model that leaves the rest of the process as it was."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from types import ModuleType
from uuid import uuid4

from fbcontrol.errors import RunError

# Quiet and repeatable. The mesh options are gmsh's defaults, which a user's session may not have.
_OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.MeshOnlyEmpty": 0,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.RecombineAll": 0,
    "Mesh.Renumber": 1,
    "Mesh.SubdivisionAlgorithm": 0,
}


@contextmanager
def gmsh_model(options: Mapping[str, float] | None = None) -> Iterator[ModuleType]:
    """Give the gmsh module, with a new empty model as its current one.

    A session that the caller has open keeps its models, its current model and its options.

    Args:
        options: Numeric gmsh options that hold inside the block.

    Raises:
        RunError: If gmsh cannot be loaded, or reports an error inside the block.
    """
    try:
        import gmsh
    except OSError as error:
        raise RunError(f"gmsh needs a system library ({error}). See docs/install.md.") from error

    with ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in {**_OPTIONS, **(options or {})}.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add(f"fbcontrol-{uuid4()}")
        undo.callback(gmsh.model.remove)
        try:
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises the base class itself.
                raise
            raise RunError(f"gmsh failed: {error}") from error
