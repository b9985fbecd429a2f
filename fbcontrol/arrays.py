"""Plain arrays: their types, and the names of their entries."""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array, such as `c[0][1]`. A scalar keeps its own."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]
