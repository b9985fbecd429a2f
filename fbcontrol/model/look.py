"""What a model says about its pictures. None of it changes a number."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.errors import InputError


@dataclass
class Look:
    """The arguments of `Model.units` and `Model.draw`, and each `unit=` by name."""

    length: str = ""
    time: str = ""
    units: dict[str, str] = field(default_factory=dict)
    color: str | None = None
    flow: str | None = None
    target: ArrayLike | None = None
    mirror: bool | None = None

    def set_unit(self, name: str, unit: str) -> None:
        """Note the unit of something, if it has one."""
        if checked_unit(unit, repr(name)):
            self.units[name] = unit

    def label(self, name: str) -> str:
        """A name with its unit. The parts of a mixed field have that of the whole."""
        whole = name.rpartition("[")[0]
        return with_unit(name, self.units.get(name) or self.units.get(whole, ""))

    def size_label(self, dim: int) -> str:
        """That of the length, area or volume of a mesh."""
        size, power = (("length", ""), ("area", "²"), ("volume", "³"))[dim - 1]
        whose = "the r–z section" if self.mirror and dim == 2 else "the mesh"
        return with_unit(f"{size} of {whose}", self.length and self.length + power)

    def check(self, names: Collection[str], fields: Collection[str], dim: int) -> None:
        """Refuse what would show only when the run is over."""
        for name in (name for name in self.units if name not in names):
            raise InputError(f"m.units names {name!r}, but there are only {', '.join(names)}.")
        for name in filter(None, (self.color, self.flow)):
            if name not in fields and str(name).rpartition("[")[0] not in fields:
                raise InputError(f"m.draw names {name!r}, but the fields are {', '.join(fields)}.")
        if self.target is not None and not _is_target(self.target, dim):
            kind = {1: "positions", 2: "an outline of shape (n, 2)", 3: "a net (n, m, 3)"}[dim]
            raise InputError(f"In {dim}D, the target of m.draw is {kind}, in finite numbers.")


def _is_target(target: ArrayLike, dim: int) -> bool:
    try:
        points = np.array(target, float)
    except (TypeError, ValueError):
        return False
    fits = dim == 1 or (points.ndim == dim and points.shape[-1] == dim)
    return fits and bool(points.size and np.isfinite(points).all())


def checked_unit(unit: str, owner: str) -> str:
    """The unit, if it is one line of text."""
    if not isinstance(unit, str) or not unit.isprintable():
        raise InputError(f'The unit of {owner} is a label such as "W/m²", and not {unit!r}.')
    return unit


def with_unit(name: str, unit: str) -> str:
    """The label of an axis."""
    return f"{name} ({unit})" if unit else name
