"""The demos and meshes that ship with the package: running one, and copying one out."""

import re
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path

from fbcontrol.errors import InputError
from fbcontrol.files.paths import writing

_PACKAGE = Path(__file__).parents[1]
_ROOT = _PACKAGE / "_examples" if (_PACKAGE / "_examples").is_dir() else _PACKAGE.parent
# How a demo finds meshes/ beside its own folder. A copy has meshes/ beside itself.
_ROOT_OF_DEMO = re.compile(r"(Path\(__file__\)(?:\.resolve\(\))?)\.(?:parents\[1\]|parent\.parent)")


def demos() -> dict[str, Path]:
    """The script of each demo, by name."""
    return {path.stem: path for path in sorted((_ROOT / "demos").glob("*.py"))}


def run_demo(name: str, flags: Sequence[str]) -> None:
    """Run a demo as if it were started as a script."""
    script = _find(name)
    sys.argv = [str(script), *flags]
    sys.path.insert(0, str(script.parent))
    runpy.run_path(str(script), run_name="__main__")


def copy_demo(name: str, folder: Path) -> list[Path]:
    """Write a demo into `folder`, with the demos that it imports and the files that they name."""
    copies = {}
    for source in _needs(_find(name)):
        if source.suffix == ".py":
            text = _ROOT_OF_DEMO.sub(r"\1.parent", source.read_text(encoding="utf-8"))
            copies[folder / source.name] = text.encode()
        else:
            place = folder / "meshes" if source.parent.name == "meshes" else folder
            copies[place / source.name] = source.read_bytes()
    for path, contents in copies.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == contents):
            raise InputError(f"{path} exists already. Move it, or copy into another folder.")
    for path, contents in copies.items():
        with writing(path):
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(contents)
    return list(copies)


def _find(name: str) -> Path:
    if (script := demos().get(name.removesuffix(".py"))) is None:
        raise InputError(f"there is no demo {name!r}. The demos are: {', '.join(demos())}.")
    return script


def _needs(script: Path) -> list[Path]:
    """The script, and every example file that it refers to, directly or through another."""
    given = (*(_ROOT / "meshes").iterdir(), *(_ROOT / "demos").glob("*.csv"))
    files = {path.name: path for path in given if path.is_file()}
    scripts = demos()
    needed = [script]
    for path in needed:
        text = path.read_text(encoding="utf-8", errors="replace")
        imported = re.findall(r"^\s*(?:from|import) (\w+)", text, re.MULTILINE)
        named = re.findall(r'([\w-]+\.\w+)"', text)
        found = [*map(scripts.get, imported), *map(files.get, named)]
        needed += [new for new in dict.fromkeys(found) if new and new not in needed]
    return needed
