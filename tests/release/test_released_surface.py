"""A program that was written against a release keeps working: its names, arguments and flags."""

import pytest
import surface
from record import RELEASES, recorded

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)

# A default may come to choose for itself. Each such choice solves the same problem to the same
# tolerance, the old one can still be named, and a stored run goes on with the one that it had.
CHOOSES = {("method", "'lbfgs'"): "'auto'"}

POSITIONAL = {"POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"}


def breaks(old, new):
    """How a call that fitted the old parameters could fail or change its meaning with the new."""
    by_name = {name: (kind, default) for name, kind, default in new}
    by_place = [name for name, kind, _ in new if kind in POSITIONAL]
    taken = set()
    for place, (name, kind, default) in enumerate(old):
        now = by_place[place] if kind == "POSITIONAL_ONLY" and place < len(by_place) else name
        taken.add(now)
        if now not in by_name or by_name[now][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is gone"
        elif kind in POSITIONAL and by_place[place : place + 1] != [now]:
            yield f"{name} has moved"
        elif default is not None and by_name[now][1] not in (default, CHOOSES.get((name, default))):
            yield f"the default of {name} was {default}"
    for name, kind, default in new:
        if name not in taken and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new, and has no default"


def test_every_name_and_argument_is_there_with_its_default(release):
    then, now = recorded(release, "surface"), surface.names()
    assert [name for name in then if name not in now] == []
    calls = {name: old for name, old in then.items() if old is not None}
    faults = {name: list(breaks(old, now[name] or [])) for name, old in calls.items()}
    assert {name: fault for name, fault in faults.items() if fault} == {}


def test_every_action_and_flag_is_there_with_its_default(release):
    then, now = recorded(release, "flags"), surface.flags()
    for name, old in then.items():
        assert name in now
        assert set(old.pop("choices") or ()) <= set(now[name]["choices"] or ()), name
        assert old.items() <= now[name].items(), name
    commands = {name.rpartition(" ")[0] for name in then}
    added = [name for name in now if name not in then and name.rpartition(" ")[0] in commands]
    assert [name for name in added if now[name]["required"]] == []


def test_every_key_of_a_demo_is_there_with_its_default(release):
    assert recorded(release, "keys").items() - surface.keys().items() == set()
