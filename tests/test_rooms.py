"""The layout that docs/architecture.md describes."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from release.surface import instances

import fbcontrol as fb

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.glob("fbcontrol/**/*.py")
}
TABLE = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n## ")[1]
ROOMS = re.findall(r"^\| `(\w+)` \|", TABLE, re.M)


def imports(module):
    """The full name of all that a module imports, also late or for types alone."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def modules_of(room):
    return [module for module in TREES if f"{module}.".startswith(f"fbcontrol.{room}.")]


def test_each_room_is_listed_and_has_its_tests():
    assert set(ROOMS) == {path.parent.name for path in ROOT.glob("fbcontrol/*/__init__.py")}
    assert [room for room in ROOMS if not list(ROOT.glob(f"tests/{room}/test_*.py"))] == []


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_up(room):
    below = tuple(f"fbcontrol.{other}." for other in ROOMS[ROOMS.index(room) + 1 :])
    for module in modules_of(room):
        assert [name for name in imports(module) if f"{name}.".startswith(below)] == [], module


def test_no_imports_go_in_a_circle():
    graph = {
        module: {name if name in TREES else name.rpartition(".")[0] for name in imports(module)}
        for module in TREES
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(TREES)


def test_files_know_nothing_of_dolfinx():
    used = {name.split(".")[0] for module in modules_of("files") for name in imports(module)}
    assert "numpy" in used and not used & {"dolfinx", "ufl", "petsc4py"}


@pytest.mark.parametrize("module", modules_of("physics"))
def test_physics_imports_only_public_names(module):
    public = {f"fbcontrol.{name}" for name in fb.__all__}
    own = [name for name in imports(module) if name.split(".")[0] == "fbcontrol"]
    assert [n for n in own if n not in public and not n.startswith("fbcontrol.physics.")] == []


def test_physics_uses_only_attributes_that_the_manual_lists():
    nodes = [node for module in modules_of("physics") for node in ast.walk(TREES[module])]
    used = {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and _owner(node) != "self"
    }
    assert [name for name in used if re.match("_[^_]", name)] == []

    objects, manual = instances(), (ROOT / "docs/api.md").read_text("utf-8")
    for owner, kind in {"m": "Model", "domain": "Domain"}.items():
        listed = set(re.findall(rf"\b{owner}\.(\w+)", manual))
        reached = {n.attr for n in nodes if isinstance(n, ast.Attribute) and _owner(n) == owner}
        assert len(reached) > 10 and reached <= set(dir(objects[kind]))
        assert reached - listed == set()


def _owner(attribute):
    """`domain` for `m.domain.dim`."""
    return getattr(attribute.value, "attr", None) or getattr(attribute.value, "id", None)
