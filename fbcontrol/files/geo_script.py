"""The text of a .geo script, and copies of it that make a finer or a coarser mesh.

gmsh has no calls that change the counts of Transfinite curves and extruded layers, or that set an
option before a script's own Mesh command. So these statements are rewritten.
"""

import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

REFINEMENTS = "fbcontrol_refinements"
"""The variable in which a copy counts its RefineMesh commands. It must be set beforehand."""

_STRING = r'"[^"]*"'
_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|/\*.*?\*/", re.DOTALL)
_DECLARES_H = re.compile(r"DefineConstant\s*\[[^;]*\bh\s*=|Exists\s*\(\s*h\s*\)")
_STATEMENT = re.compile(
    rf"""{_STRING}
    | \b Include \s* "(?P<include> [^"]* )"
    | \b (?P<reader> Merge \s* | (?:ShapeFromFile | ListFromFile | FileExists) \s* [(\[] \s* )
        "(?P<file> [^"]* )"
    | \b (?P<folder> CurrentDir(?:ectory)? ) \b
    | \b (?P<mesh> Mesh (?: \s+ (?!View) \w | \s* \( ) [^;=]* ; )
    | \b (?P<refine> RefineMesh ) \b
    | \b (?P<curves> Transfinite \s+ (?:Curve | Line) \b [^;=]* = ) (?P<nodes> [^;]*? )
        (?: \b Using \s+ (?P<law> \w+ ) (?P<ratio> [^;]* ) )? ;
    | \b Layers \s* \{{ (?P<layers> [^;]* ) \}}
    """,
    re.VERBOSE,
)
_LIST = re.compile(r"\[\s*\]|\(\s*\)")


class Script:
    """A script, with the files that it includes by their plain names.

    Attributes:
        path: The main file.
        declares_h: Whether it has a variable h that can be set from outside.
        has_counts: Whether it gives the number of cells along some curve or extrusion.
        meshes_itself: Whether it has a Mesh command.
        remeshes_import: Whether it makes a geometry of a mesh that it has read.
        saves: Whether it has a Save command.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._texts: dict[Path, str] = {}
        self._read(path)
        text = "\n".join(self._texts.values())
        statements = list(_STATEMENT.finditer(text))
        self.declares_h = bool(_DECLARES_H.search(text))
        self.has_counts = any(found["curves"] or found["layers"] for found in statements)
        self.meshes_itself = any(found["mesh"] for found in statements)
        self.remeshes_import = "CreateGeometry" in text
        self.saves = bool(re.search(r"\bSave\b", text))

    @property
    def needs_copy(self) -> bool:
        """Whether options that are set after it has run cannot resize its mesh."""
        return self.has_counts or self.meshes_itself

    def copy(self, folder: Path, density: float, options: dict[str, float] | None) -> Path:
        """Write a changed copy, and give its main file.

        Args:
            folder: Where to write.
            density: The factor on all counts of cells.
            options: What to set before each Mesh command. With None, those commands are dropped.
        """
        copies = {path: folder / f"copy-{n}.geo" for n, path in enumerate(self._texts)}

        def rewritten(found: re.Match[str], home: Path) -> str:
            if found["include"]:
                included = _beside(home, found["include"])
                return f'Include "{copies.get(included, included)}"'
            if found["file"]:
                return f'{found["reader"]}"{home / found["file"]}"'
            if found["folder"]:
                return f'"{home}/"'
            if found["mesh"]:
                settings = "".join(f"{k} = {v!r}; " for k, v in (options or {}).items())
                return "" if options is None else settings + found[0]
            if found["refine"]:
                return f"{REFINEMENTS} += 1; {found[0]}"
            if found["curves"]:
                return _transfinite(found, density)
            return _layers(found["layers"], density) if found["layers"] else found[0]

        for path, text in self._texts.items():
            text = _STATEMENT.sub(partial(rewritten, home=path.parent), text)
            copies[path].write_text(text + "\n", "utf-8", "surrogateescape")
        return copies[self.path]

    def _read(self, path: Path) -> None:
        text = path.read_text("utf-8", "surrogateescape")
        text = _COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)
        self._texts[path] = text
        for found in _STATEMENT.finditer(text):
            included = _beside(path.parent, found["include"] or "")
            if included.is_file() and included not in self._texts:
                self._read(included)


def _beside(folder: Path, name: str) -> Path:
    """One path for a file, however it is reached. A link keeps its place, as it does in gmsh."""
    return (folder / name).parent.resolve() / Path(name).name


def _scaled(count: str, density: float) -> str:
    return f"Max(1, Round(({count}) * {density!r}))"


def _transfinite(found: re.Match[str], density: float) -> str:
    """The statement with more or fewer nodes, which are spread in the same way."""
    before = f"Max(1, Floor(Fabs({found['nodes']})) - 1)"
    after, law, ratio = _scaled(before, density), found["law"], found["ratio"]
    if law in ("Progression", "Power"):
        ratio = f"Fabs({ratio}) ^ ({before} / {after})"
    return f"{found['curves']} {after} + 1" + (f" Using {law} {ratio};" if law else ";")


def _layers(arguments: str, density: float) -> str:
    """`Layers{count}` or `Layers{{counts}, {heights}}`, with more or fewer cells."""
    counts, *heights = _items(arguments)
    scaled = ", ".join(
        f"{math.ceil(density - 1e-6)} * {count}"  # gmsh cannot round a list.
        if heights and _LIST.search(count)
        else _scaled(f"Floor(Fabs({count}))", density)
        for count in _items(counts.removeprefix("{").removesuffix("}") if heights else counts)
    )
    return f"Layers{{{{{scaled}}}, {', '.join(heights)}}}" if heights else f"Layers{{{scaled}}}"


def _items(text: str) -> Iterator[str]:
    """What stands between the commas that are in no brackets."""
    depth = start = 0
    for place, character in enumerate(text + ","):
        depth += (character in "{[(") - (character in ")]}")
        if character == "," and depth == 0:
            yield text[start:place].strip()
            start = place + 1
