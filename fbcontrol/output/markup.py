"""Pieces of HTML. Every text that passes through here is escaped."""

from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any

import numpy as np

_MOST_ENTRIES = 12  # Of an array in one cell.


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. `class_` and `aria_label` stand for `class` and `aria-label`."""
    pairs = "".join(
        f' {key.strip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    if name in ("img", "input", "meta"):
        return Markup(f"<{name}{pairs}>")
    return Markup(f"<{name}{pairs}>{joined(children)}</{name}>")


def joined(children: Iterable[object]) -> Markup:
    """One after another."""
    return Markup("".join(c if isinstance(c, Markup) else escape(str(c)) for c in children))


def image(png: bytes, text: str, **attributes: object) -> Markup:
    """A picture that needs no file."""
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return tag("img", src=source, alt=text, **attributes)


def table(rows: Iterable[Sequence[Any]], heading: Sequence[Any] = ()) -> Markup:
    """The first cell of each row names it. Without rows, there is no table."""
    body = [
        tag("tr", tag("th", name, scope="row"), *(tag("td", worded(cell)) for cell in cells))
        for name, *cells in rows
    ]
    head = tag("thead", tag("tr", *(tag("th", own) for own in heading))) if heading else ""
    return tag("table", head, tag("tbody", *body)) if body else Markup()


def worded(value: Any) -> str:
    """A value for a reader: six digits of a number, and the start of a long array."""
    match value:
        case None:
            return "–"
        case bool() | np.bool_():
            return "yes" if value else "no"
        case Integral():
            return f"{int(value):,}"
        case Real():
            return f"{float(value):.6g}"
        case np.ndarray():
            return worded(value.tolist())
        case Mapping():
            return ", ".join(f"{key} = {worded(own)}" for key, own in value.items()) or "–"
        case list() | tuple():
            rest = f", … ({len(value):,} in all)" * (len(value) > _MOST_ENTRIES)
            return f"({', '.join(map(worded, value[:_MOST_ENTRIES]))}{rest})"
    return str(value)
