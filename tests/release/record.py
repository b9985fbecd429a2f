"""Record the checkout as a release: python tests/release/record.py NAME

The folder NAME beside this file must hold `script.py`, a user's program. Once a release is
recorded, nothing in its folder changes again.
"""

import json
import runpy
import shutil
import sys
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import fbcontrol as fb

HERE = Path(__file__).parent
DEMOS = HERE.parents[1] / "demos"
RELEASES = sorted(path.parent for path in HERE.glob("*/surface.json"))

# The flags that wrote each folder, and for an optimisation the evaluations to which it is resumed.
TINY = "--set mesh=square.geo --set structured=4 --set steps=4 --set dt=0.05 --set b=0.6"
RUNS = {
    "lbfgs": ("stefan.py", f"{TINY} --max-evaluations 6", 10),
    "newton": ("script.py", "--method newton --max-evaluations 6", 10),
    "remeshed": ("script.py", "--set remesh=0.85 --max-evaluations 6", 12),
    "gradient": ("script.py", "gradient", None),
}
EXACT = {"stefan", "tank"}
"""The paper's demos, whose scheme is fixed. The others may be discretised in a better way."""


def run_script(release, script, *flags):
    """Run a release's own script, or else today's demo, in this process."""
    path = release / script if (release / script).exists() else DEMOS / script
    with mock.patch("sys.argv", [str(path), *map(str, flags)]):
        runpy.run_path(str(path), run_name="__main__")


def demo_cost(name, control=None, **keys):
    """A demo's cost at its first guess, or at one number for all controls; and its settings."""
    with mock.patch.object(fb, "main") as main:
        run_script(HERE, f"{name}.py")
    case, *kind = main.call_args.args
    settings = replace((kind[0] if kind else fb.Settings)(), **main.call_args.kwargs | keys)
    problem = case(settings).problem if kind else settings.problem(case)
    return problem.cost(settings.initial if control is None else control), settings


def costs():
    """Each demo's cost, and as its accuracy the change from halving dt, and that from halving h."""
    found = []
    for name, control in [*((path.stem, None) for path in DEMOS.glob("*.py")), ("stefan", 10)]:
        cost, s = demo_cost(name, control)
        accuracy = 1e-10 * cost
        if name not in EXACT:
            in_time = {"dt": s.dt / 2, "steps": 2 * s.steps}
            in_space = {"h": float(s.mesh.read_text().split("[h = ")[1].split("]")[0]) / 2}
            if getattr(s, "structured", 0):
                in_space = {"structured": 2 * s.structured}
            accuracy += sum(abs(demo_cost(name, **keys)[0] - cost) for keys in (in_time, in_space))
        found.append({"demo": name, "control": control, "cost": cost, "accuracy": accuracy})
    return sorted(found, key=lambda entry: entry["demo"])


def contents(folder):
    """All that `fb.load` gives, as plain lists."""
    saved = fb.load(folder)
    groups = ("controls", "history", "observables", "derivative")
    arrays = {g: {n: np.asarray(a).tolist() for n, a in getattr(saved, g).items()} for g in groups}
    return arrays | {"summary": saved.summary}


def folders(release):
    found = {}
    for name, (script, flags, further) in RUNS.items():
        with chdir(release):
            run_script(release, script, *flags.split(), "--out", name)
        pictures = [*(release / name).glob("*.png"), *(release / name).glob("*.gif")]
        found[name] = {
            "script": script,
            "flags": flags.split(),
            "contents": contents(release / name),
            "pictures": sorted(path.name for path in pictures),
        }
        for path in pictures:
            path.unlink()
        if further:
            with tempfile.TemporaryDirectory() as copy:
                shutil.copytree(release / name, copy, dirs_exist_ok=True)
                more = ["--max-evaluations", further, "--resume", "--no-plots"]
                run_script(release, script, *flags.split(), *more, "--out", copy)
                found[name]["resumed"] = {"flags": more, "history": contents(copy)["history"]}
    return found


def write(path, entries):
    """JSON with one entry on each line."""
    if isinstance(entries, dict):
        lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        path.write_text(f"{{\n{lines}\n}}\n")
    else:
        path.write_text("[\n" + ",\n".join(map(json.dumps, entries)) + "\n]\n")


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


if __name__ == "__main__":
    import surface

    sys.path.insert(0, str(DEMOS))
    release = (HERE / sys.argv[1]).resolve()
    if release in RELEASES:
        sys.exit(f"{release.name} is recorded already.")
    write(release / "folders.json", folders(release))
    write(release / "costs.json", costs())
    write(release / "flags.json", surface.flags())
    write(release / "keys.json", surface.keys())
    write(release / "surface.json", surface.names())
