"""When to remesh, and the stage that carries the state to the new mesh."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.health import Health
from fbcontrol.domain.spaces import Element
from fbcontrol.errors import InputError, RunError, on_root
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Field
from fbcontrol.remesh.maps import DofMap, carry, pull, push
from fbcontrol.remesh.surgery import Rules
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
        merge: The width below which a gap closes. This and the next two are off by default.
        split: The width below which a neck breaks.
        vanish: The width below which a piece or a hole disappears.
        fronts: The names of the boundaries to which those three apply. Default: all that move.
    """

    quality: float = 0.3
    stretch: float = 2.0
    every: int | None = None
    size: float | None = None
    _: KW_ONLY
    merge: float | None = None
    split: float | None = None
    vanish: float | None = None
    fronts: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        given = [
            value for key, value in vars(self).items() if value is not None and key != "fronts"
        ]
        if not all(isinstance(value, Real) for value in given):
            raise InputError(f"The settings for remeshing must be numbers: {self}.")
        if not 0 <= self.quality < 1:
            raise InputError(f"The quality for remeshing must lie in [0, 1), not {self.quality}.")
        if not self.stretch > 1 or not all(v is None or v > 0 for v in (self.every, self.size)):
            raise InputError(f"Remeshing needs stretch > 1, every > 0 and size > 0: {self}.")
        if not all(0 <= length < np.inf for length in self._lengths):
            raise InputError(f"merge, split and vanish are lengths from 0 up, or None: {self}.")

    @property
    def _lengths(self) -> tuple[float, float, float]:
        return self.merge or 0.0, self.split or 0.0, self.vanish or 0.0

    @property
    def changes_topology(self) -> bool:
        """Whether any of the three lengths is on."""
        return any(self._lengths)

    def _scaled(self, space: float, time: float) -> "Remeshing":
        """For cells and steps that are longer by these factors."""
        lengths = {key: getattr(self, key) for key in ("size", "merge", "split", "vanish")}
        every = self.every and max(round(self.every / time), 1)
        return replace(self, every=every, **{key: v and v * space for key, v in lengths.items()})

    def is_due(self, health: Health, fresh: Health | None, slack: float = 1.0) -> bool:
        """Whether a mesh is worn. No more is asked than the last remesh gave: `fresh`."""
        if fresh is None:
            is_poor = health.fitness * slack < self.quality
        else:
            is_poor = health.quality * slack < min(self.quality, 0.9 * fresh.quality)
        return is_poor or health.stretch > self.stretch * slack


def rules_of(rule: Remeshing, program: Program) -> Rules:
    """What surgery may do on a description's mesh."""
    fronts = [rule.fronts] if isinstance(rule.fronts, str) else rule.fronts
    return Rules(*rule._lengths, fronts, program.is_round, bool(program.keeps_volume))


def _require_surgery(rule: Remeshing, program: Program) -> None:
    domain, rules = program.domain, rules_of(rule, program)
    if domain.dim == 3:
        raise InputError(
            "Fronts can merge, split and vanish in 1D, in 2D and about an axis, but not in 3D. "
            "Leave out merge=, split= and vanish=, and end the run with m.stop_when."
        )
    for name in (name for name in rules.fronts or () if name not in domain.boundaries):
        known = ", ".join(map(repr, domain.boundaries))
        raise InputError(f"Remeshing was given the front {name!r}, but the mesh has {known}.")
    extent = np.ptp(domain.boundary_points(), axis=0).max()
    if not (1e-6 * extent < rules.least and rules.most < extent):
        raise InputError(
            f"merge, split and vanish are lengths in the unit of the mesh, which is {extent:.3g} "
            f"wide. Take about the size of a cell at the front, or half: not {rule}."
        )


def require_support(rule: Remeshing, program: Program) -> None:
    """Refuse cells and elements that cannot be carried to a new mesh, and sizes that cannot fit."""
    from fbcontrol.remesh.mesher import require_remeshable, require_room

    domain = program.domain
    if rule.changes_topology:
        _require_surgery(rule, program)
    if not (rule.changes_topology and domain.dim == 1):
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
    """With its weights fixed, a remesh is affine, and its adjoint is the transpose."""

    def __init__(self, old: Program, new: Program, maps: Sequence[DofMap]) -> None:
        self.writes = new.state
        self._maps = list(zip(old.state, new.state, maps, strict=True))

    def forward(self, frame: Frame) -> None:
        for old, new, dofs in self._maps:
            new.set(carry(dofs, old.space, new.space, old.value))

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        for old, new, dofs in self._maps:
            if old in dots:
                dots[new] = push([dofs], old.space, new.space, dots.pop(old))

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        for old, new, dofs in self._maps:
            if new in bars:
                bars[old] = pull([dofs], old.space, new.space, bars.pop(new))
        return []
