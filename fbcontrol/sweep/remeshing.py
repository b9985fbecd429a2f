"""When to remesh, and the stage that carries the state to the new mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.health import Health
from fbcontrol.domain.spaces import Element
from fbcontrol.errors import InputError, RunError, on_root
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Field
from fbcontrol.remesh.maps import DofMap, pull, push
from fbcontrol.sweep.stages import Arrays, Frame, Stage


@dataclass(frozen=True)
class Remeshing:
    """Remesh after a step in which any of these is reached.

    Attributes:
        quality: The worst cell falls below this. A thin cell of the first mesh counts as a
            good one until it loses its own shape.
        stretch: A cell has grown or shrunk by this factor since the last remesh.
        every: This many steps have passed since the last remesh.
        size: The cell size of new meshes. Default: the first mesh's, carried along by the nodes.
    """

    quality: float = 0.3
    stretch: float = 2.0
    every: int | None = None
    size: float | None = None

    def __post_init__(self) -> None:
        given = [value for value in vars(self).values() if value is not None]
        if not all(isinstance(value, Real) for value in given):
            raise InputError(f"The settings for remeshing must be numbers: {self}.")
        if not 0 <= self.quality < 1:
            raise InputError(f"The quality for remeshing must lie in [0, 1), not {self.quality}.")
        if not self.stretch > 1 or not all(v is None or v > 0 for v in (self.every, self.size)):
            raise InputError(f"Remeshing needs stretch > 1, every > 0 and size > 0: {self}.")

    def is_due(self, health: Health, fresh: Health | None, slack: float = 1.0) -> bool:
        """Whether a mesh is worn. No more is asked than the last remesh gave: `fresh`."""
        if fresh is None:
            is_poor = health.fitness * slack < self.quality
        else:
            is_poor = health.quality * slack < min(self.quality, 0.9 * fresh.quality)
        return is_poor or health.stretch > self.stretch * slack


def require_support(rule: Remeshing, program: Program) -> None:
    """Refuse cells and elements that cannot be carried to a new mesh, and sizes that cannot fit."""
    from fbcontrol.remesh.mesher import require_remeshable, require_room

    domain = program.domain
    require_remeshable(domain.cell_type, domain.degree)
    if rule.size is not None:
        volume, size = domain.volume(), np.array(rule.size)
        try:
            on_root(domain.comm, lambda: require_room(volume, size, domain.dim))
        except RunError as error:
            raise InputError(str(error)) from None
    controls = [given.variable for given in program.controls.values()]
    for field in (*program.carried, *(c for c in controls if isinstance(c, Field))):
        for element in (component.element for component in field.space.components):
            if fault := untransferable(element):
                raise InputError(
                    f"Remeshing cannot transfer {field.name!r}, whose element {fault}. "
                    "Use a Lagrange or DG element for it, or turn remeshing off."
                )


def untransferable(element: Element) -> str | None:
    """What keeps a scalar element from being carried to another mesh, if anything."""
    if element.is_real:
        return None
    if element.is_quadrature:
        return "has values only at quadrature points"
    if not element.pullback.is_identity:
        return "is Piola-mapped"
    own = element.basix_element
    if own.interpolation_nderivs or not own.dof_transformations_are_permutations:
        return "has dofs that depend on how a cell is turned"
    return None


class RemeshStage(Stage):
    """With its weights fixed, a remesh is linear, and its adjoint is the transpose."""

    def __init__(self, old: Program, new: Program, maps: Sequence[DofMap]) -> None:
        self.writes = new.state
        self._maps = list(zip(old.state, new.state, maps, strict=True))

    def forward(self, frame: Frame) -> None:
        for old, new, carry in self._maps:
            new.set(push([carry], old.space, new.space, old.value))

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        for old, new, carry in self._maps:
            if old in dots:
                dots[new] = push([carry], old.space, new.space, dots.pop(old))

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        for old, new, carry in self._maps:
            if new in bars:
                bars[old] = pull([carry], old.space, new.space, bars.pop(new))
        return []
