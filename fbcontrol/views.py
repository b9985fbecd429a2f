"""How an object shows itself. `output.views` registers the drawing, so no room imports that."""

from functools import singledispatch
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@singledispatch
def figure(subject: object, color: str | None = None) -> "Figure":
    """The picture of a domain, a state, a simulation or a result."""
    raise NotImplementedError


@singledispatch
def html(subject: object) -> str:
    """Its numbers and its picture."""
    raise NotImplementedError


class Viewable:
    """A notebook displays it."""

    def _repr_html_(self) -> str:
        return html(self)
