"""All that a user's program can name: functions, classes, arguments, attributes, flags and keys."""

import argparse
import dataclasses
import inspect
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import fbcontrol as fb
from fbcontrol import paper, physics

from dolfinx.mesh import create_unit_square  # isort: skip

DEMOS = sorted(path.stem for path in (Path(__file__).parents[2] / "demos").glob("*.py"))
MADE_BY_THE_LIBRARY = {"Model", "Simulation", "Figures"}


def parameters(function):
    """Each parameter as [name, kind, default], in order. A required one has the default None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def shown(value):
    if isinstance(value, MPI.Comm):
        return value.Get_name()
    return f"Path({value.name!r})" if isinstance(value, Path) else repr(value)


def members(name, kind):
    """The methods of a class with their parameters, and its other public names with None."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("fbcontrol")]
    found = {key: None for base in own for key in getattr(base, "__dataclass_fields__", ())}
    for key in (key for base in own for key in vars(base)):
        is_value = isinstance(inspect.getattr_static(kind, key), property | cached_property)
        member = getattr(kind, key)
        found[key] = parameters(member) if inspect.isroutine(member) and not is_value else None
    public = (key for key in found if key == "__call__" or not key.startswith("_"))
    return {f"{name}.{key}": found[key] for key in public}


def instances():
    """One of each kind of object whose attributes are set as it is made, or that is returned."""
    found = {}

    def describe(m):
        c = m.control("c", initial=0.1)
        equation = physics.mesh_equation(m, c * m.n, free="on_boundary")
        equation.solve(m)
        m.move(equation.w)
        m.final_cost(m.x[0] ** 2 * m.dx)
        m.constrain("area", 1 * m.dx, upper=2)
        found.update({"Model": m, "Model.dx": m.dx, "physics.mesh_equation()": equation})

    problem = fb.Problem(describe, create_unit_square(MPI.COMM_SELF, 2, 2), dt=0.1, steps=1)
    return found | {
        "Problem": problem,
        "Domain": problem.domain,
        "Problem.controls[]": problem.controls["c"],
        "Problem.constraints[]": problem.constraints["area"],
        "Problem.evaluate()": problem.evaluate(),
        "Simulation": problem.simulate(),
        "Result.constraints[]": fb.minimize(problem, max_evaluations=1).constraints["area"],
        "check()": fb.check(problem),
    }


def names():
    """Every public name, with its parameters if it can be called."""
    found = {}
    for prefix, module in {"": fb, "physics.": physics, "paper.": paper}.items():
        for key in module.__all__:
            thing = getattr(module, key)
            opaque = key in MADE_BY_THE_LIBRARY or key.endswith("Error") or not callable(thing)
            found[prefix + key] = None if opaque else parameters(thing)
            if inspect.isclass(thing):
                found |= members(prefix + key, thing)
    for name, thing in instances().items():
        attributes = (key for key in vars(thing) if not key.startswith("_"))
        found |= {f"{name}.{key}": None for key in attributes} | members(name, type(thing))
    del found["Problem.controls[].checked"]  # A step in making the problem.
    return dict(sorted(found.items()))


def flags_of(parser, prefix):
    found = {}
    for action in parser._actions:
        choices = None if action.choices is None else sorted(action.choices)
        for flag in action.option_strings or [action.dest]:
            found[f"{prefix} {flag}"] = {
                "default": shown(action.default),
                "takes a value": action.nargs != 0,
                "required": action.required,
                "choices": choices,
            }
        if isinstance(action.choices, dict):
            for name, inner in action.choices.items():
                found |= flags_of(inner, f"{prefix} {name}")
    return found


def flags():
    """The actions and flags of a script, and those of the `fbcontrol` command."""
    from importlib.metadata import entry_points

    (command,) = entry_points(group="console_scripts", name="fbcontrol")
    programs = {"SCRIPT": lambda: fb.main(print, argv=[]), "fbcontrol": command.load()}
    found = {}
    for name, program in programs.items():
        stop = {"autospec": True, "side_effect": SystemExit}
        with (
            mock.patch.object(argparse.ArgumentParser, "parse_args", **stop) as parse,
            mock.patch("sys.argv", ["script.py"]),
            suppress(SystemExit),
        ):
            program()
        found |= flags_of(parse.call_args.args[0], name)
    return found


def keys():
    """The keys of `--set` in each demo that has its own, with their defaults."""
    classes = {name: getattr(import_module(name), "Settings", None) for name in DEMOS}
    return {
        f"{name} {key.name}": shown(key.default)
        for name, settings in classes.items()
        for key in (dataclasses.fields(settings) if settings else ())
    }
