"""A chart as plain data. It is saved in figures.json, so that it can be drawn again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats

type Role = Literal["run", "reference", "limit", "broken", "mark"]
type Style = Literal["line", "steps", "points", "dots"]


@dataclass(frozen=True)
class Line:
    """A curve.

    Attributes:
        role: A reference is the run to compare with. "broken" rings points that violate a
            limit, and "mark" is an upright line at each x.
        style: "steps" holds each y since the x before it, and "dots" is a line with points.
        color: The place in the palette.
    """

    role: Role
    label: str
    x: ArrayLike
    y: ArrayLike
    style: Style = "line"
    color: int = 0


@dataclass(frozen=True)
class Shades:
    """Colours for `values[i, j]` at `(x[i], y[j])`, or for `values[i]` at `(x[i], y[i])`."""

    x: ArrayLike
    y: ArrayLike
    values: ArrayLike
    label: str


@dataclass(frozen=True)
class Panel:
    """One pair of axes. Without `xlabel`, it has no scale along x."""

    title: str
    xlabel: str
    ylabel: str = ""
    lines: list[Line] = field(default_factory=list)
    shades: Shades | None = None
    is_log: bool = False

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Panel":
        """The inverse of `asdict`."""
        lines = [Line(**line) for line in record["lines"]]
        shades = record["shades"] and Shades(**record["shades"])
        return cls(**{**record, "lines": lines, "shades": shades})


def limit_lines(x: Floats, lower: Floats, upper: Floats, word: str, style: Style) -> list[Line]:
    """The lines for limits at each x, where there are any. One that is level names its value."""
    sides = {f"lower {word}": lower, f"upper {word}": upper}
    if np.array_equal(lower, upper):
        sides = {"required": lower}
    lines = []
    for label, values in sides.items():
        if np.isfinite(values).any():
            value = f" {values[0]:.6g}" * bool((values == values[0]).all())
            finite = np.where(np.isfinite(values), values, np.nan)
            lines.append(Line("limit", label + value, x, finite, style))
    return lines
