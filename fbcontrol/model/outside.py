"""The user's own constants and functions. A variable stands in for each in the forms.

So a run sees them as they were when it began, and a function moves with the mesh like a field.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fbcontrol.arrays import Floats
from fbcontrol.model.variables import Field, Parameter


@dataclass(frozen=True)
class Constant:
    """A `fem.Constant` in a form."""

    source: fem.Constant
    variable: Parameter

    def read(self) -> Floats:
        """Its present value."""
        return np.array(self.source.value, dtype=float).ravel()


@dataclass(frozen=True)
class Data:
    """A `fem.Function` in a form that is no field."""

    source: fem.Function
    variable: Field

    @property
    def is_on_this_mesh(self) -> bool:
        """If not, it is on the first mesh, and its values come from there with each remesh."""
        meshes = self.source.function_space.mesh, self.variable.space.domain.mesh
        return meshes[0].ufl_domain() == meshes[1].ufl_domain()

    def read(self) -> Floats:
        """Its present values."""
        return self.variable.space.values_of(self.source)
