"""When to remesh, and the stage that carries the state to the new mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain
from fbcontrol.domain.health import Health
from fbcontrol.errors import InputError
from fbcontrol.model.program import Program
from fbcontrol.remesh.maps import DofMap, pull, push
from fbcontrol.sweep.stages import Arrays, Frame, Stage


@dataclass(frozen=True)
class Remeshing:
    """Remesh after a step in which any of these is reached.

    Attributes:
        quality: The worst cell falls below this.
        stretch: A cell has grown or shrunk by this factor since the last remesh.
        every: This many steps have passed since the last remesh.
        size: The cell size of new meshes. Default: the first mesh's, carried along by the nodes.
    """

    quality: float = 0.3
    stretch: float = 2.0
    every: int | None = None
    size: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.quality < 1:
            raise InputError(f"The quality for remeshing must lie in [0, 1), not {self.quality}.")
        if not self.stretch > 1 or not all(v is None or v > 0 for v in (self.every, self.size)):
            raise InputError(f"Remeshing needs stretch > 1, every > 0 and size > 0: {self}.")

    def is_due(self, health: Health, fresh: Health | None, slack: float = 1.0) -> bool:
        """Whether a mesh is worn. No more is asked than the last remesh gave: `fresh`."""
        quality = self.quality if fresh is None else min(self.quality, 0.9 * fresh.quality)
        return health.quality * slack < quality or health.stretch > self.stretch * slack


def require_support(domain: Domain, program: Program) -> None:
    """Refuse cells and elements that cannot be carried to a new mesh."""
    from fbcontrol.remesh.mesher import require_remeshable

    require_remeshable(domain.cell_type, domain.degree)
    for field in program.carried:
        if not all(c.element.pullback.is_identity for c in field.space.components):
            raise InputError(
                f"Remeshing cannot transfer {field.name!r}, whose element is Piola-mapped. "
                "Use a Lagrange element for it, or turn remeshing off."
            )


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
