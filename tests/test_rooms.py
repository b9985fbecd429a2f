"""Each package imports only from those above it in docs/architecture.md."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_point_up():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rooms = [name for name in re.findall(r"^\| `(\w+)` \|", table, re.M) if name.islower()]
    assert set(rooms) == {path.parent.name for path in ROOT.glob("fbcontrol/*/__init__.py")}
    for place, room in enumerate(rooms):
        for path in (ROOT / "fbcontrol" / room).rglob("*.py"):
            imported = re.findall(r"(?:from|import) fbcontrol\.(\w+)", path.read_text("utf-8"))
            assert set(imported) <= {"errors", *rooms[: place + 1]}, path
