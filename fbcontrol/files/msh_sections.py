"""The sections of a .msh file, and the numbers in them."""

import codecs
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError
from fbcontrol.files.blocks import is_whole

_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")


@dataclass(frozen=True)
class Layout:
    """How a file stores its numbers."""

    version: int
    binary: bool
    byte_order: str
    size_bytes: int


class Numbers:
    """The numbers of one section, taken in order, from text or from binary data."""

    def __init__(self, body: bytes, layout: Layout) -> None:
        self._layout = layout
        self._body = body
        self._text = None if layout.binary else np.fromstring(body, sep=" ")
        self._position = 0

    def _take(self, code: str, count: int) -> NDArray:
        if not 0 <= count <= len(self._body):
            raise ValueError("a count is out of range")
        if self._text is None:
            values = np.frombuffer(
                self._body, self._layout.byte_order + code, count, self._position
            )
            self._position += values.nbytes
            return values
        self._position += count
        return self._text[self._position - count : self._position].reshape(count)

    def floats(self, count: int) -> Floats:
        """The next real numbers."""
        return self._take("f8", count).astype(np.float64)

    def ints(self, count: int) -> Indices:
        """The next numbers of C's type int."""
        return whole(self._take("i4", count))

    def sizes(self, count: int) -> Indices:
        """The next numbers of C's type size_t."""
        return whole(self._take(f"i{self._layout.size_bytes}", count))

    def size(self) -> int:
        """The next one of them."""
        return self.sizes(1).item()


def read_sections(content: bytes) -> dict[str, bytes]:
    """What stands between each $Name and its $EndName."""
    content = content.removeprefix(codecs.BOM_UTF8)
    sections: dict[str, bytes] = {}
    position = 0
    while match := _SECTION.match(content, position):
        name, closing = match[1].decode(), b"$End" + match[1]
        end = content.find(closing, match.end())
        if end < 0:
            raise InputError(f"the file is cut short inside ${name}. Save or copy it again.")
        if name in sections and name in ("Nodes", "ParametricNodes", "Elements"):
            raise InputError(f"there are several ${name} sections. Save it from gmsh again.")
        sections[name] = content[match.end() : end]
        position = end + len(closing)
    if "MeshFormat" not in sections:
        raise InputError(
            "this is not a gmsh mesh, which starts with $MeshFormat. Save it from gmsh in version "
            "4.1 or 2.2. A geometry script must have the ending .geo."
        )
    for name in ("Nodes", "Elements"):
        if name not in sections and f"Parametric{name}" not in sections:
            raise InputError(f"there is no ${name} section. Mesh the geometry and save it again.")
    return sections


def read_layout(body: bytes) -> Layout:
    """What the section $MeshFormat states."""
    line, _, one = body.partition(b"\n")
    version, binary, size_bytes = map(float, line.split())
    if version not in (2, 2.1, 2.2, 4.1):
        raise InputError(f"version {version:g} is not supported. Save it in version 4.1 or 2.2.")
    if size_bytes not in (4, 8):
        raise ValueError("unknown size of size_t")
    byte_order = ">" if one.startswith(b"\0\0\0\1") else "<"
    return Layout(int(version), bool(binary), byte_order, int(size_bytes))


def whole(values: NDArray) -> Indices:
    """The values as integers, or a ValueError."""
    if values.dtype.kind == "f" and not is_whole(values):
        raise ValueError("a whole number was expected")
    return values.astype(np.int64)
