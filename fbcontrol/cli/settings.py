"""The keys of `--set`: typed, checked and documented fields of a frozen dataclass."""

import math
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields, replace
from decimal import Decimal
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from fbcontrol.domain.domain import Domain
from fbcontrol.domain.reading import read_mesh
from fbcontrol.errors import InputError
from fbcontrol.model.model import Model
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.remeshing import Remeshing
from fbcontrol.sweep.state import State

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS = {
    int: "a whole number",
    float: "a finite number",
    bool: "true or false",
    str: "text",
    Path: "a file",
    NoneType: "none",
}


def setting(
    default: Any,
    help: str,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
) -> Any:
    """A field of `Settings` with a line for `--help`, and limits on its value."""
    limits = {"above": above, "at least": at_least, "below": below}
    return field(default=default, metadata={"help": help, "limits": limits})


@dataclass(frozen=True)
class Settings:
    """The keys of every script. A subclass adds its own, and gives these other defaults.

    A key's type is int, float, bool, str, Path, a Literal, or a union of these and None. A key
    that is declared again with a plain default keeps its help and its limits.
    """

    mesh: Path | None = setting(None, "mesh file: .msh, .geo or .xdmf")
    h: float | None = setting(None, "cell size, for a .geo file", above=0)
    dt: float = setting(0.01, "time step", above=0)
    steps: int = setting(10, "number of time steps", at_least=1)
    initial: float | Path | None = setting(
        None, "controls to start from: a number, a .csv or .npz file, or a result folder"
    )
    remesh: float = setting(0.0, "remesh under this cell quality; 0 for never", at_least=0, below=1)
    _parameters: tuple[tuple[str, Any], ...] = field(default=(), repr=False, kw_only=True)
    _assigned: tuple[str, ...] = field(default=(), repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        for key in keys(self):
            value = getattr(self, key.name)
            if not isinstance(value, int | float):
                continue
            for limit, bound in _metadata(type(self), key.name).get("limits", {}).items():
                holds = {"above": value > bound, "at least": value >= bound, "below": value < bound}
                if not holds[limit]:
                    raise InputError(f"{key.name} must be {limit} {bound}, not {value}.")

    def problem(
        self,
        describe: Callable[[Model], None],
        domain: Domain | State | None = None,
        **options: Any,
    ) -> Problem:
        """The problem with these `dt`, `steps` and `remesh`, by default on `mesh` at size `h`.

        It takes the values that `--set` gives to its parameters.

        Args:
            describe: The function that describes the model.
            domain: A domain or a state to take instead of the mesh file.
            options: Further arguments of `Problem`, which win over the keys.
        """
        if domain is None:
            if self.mesh is None:
                raise InputError("there is no mesh. Give one with --set mesh=FILE.")
            domain = read_mesh(self.mesh, h=self.h)
        own: dict[str, Any] = {"dt": self.dt, "steps": self.steps, "remesh": self.remesh}
        for option, key in (("until", "steps"), ("times", "steps"), ("times", "dt")):
            if options.get(option) is not None:
                if key in self._assigned:
                    raise InputError(f"the key {key} does nothing here: the script gives {option}.")
                own.pop(key, None)
        rule = options.get("remesh")
        if isinstance(rule, Remeshing) and rule.changes_topology and "remesh" in self._assigned:
            options["remesh"] = replace(rule, quality=self.remesh)
        problem = Problem(describe, domain, **(own | options))
        problem.parameters.update((n, v) for n, v in self._parameters if n in problem.parameters)
        return problem


@dataclass(frozen=True)
class TimedSettings(Settings):
    """The keys of a plain script that gives `until` or `time_tolerance`."""

    until: float | None = setting(None, "the last time level, in place of steps")
    time_tolerance: float | None = setting(None, "for adaptive steps; none for fixed ones", above=0)

    def problem(
        self,
        describe: Callable[[Model], None],
        domain: Domain | State | None = None,
        **options: Any,
    ) -> Problem:
        """The problem with these keys too."""
        own = {"until": self.until, "time_tolerance": self.time_tolerance}
        return super().problem(describe, domain, **own, **options)


def keys(settings: Settings | type[Settings]) -> list[Field[Any]]:
    """The fields that are keys."""
    return [key for key in fields(settings) if key.name not in ("_parameters", "_assigned")]


def active_keys(settings: Settings) -> list[Field[Any]]:
    """The keys, but for `steps` where `until` replaces it."""
    is_replaced = isinstance(settings, TimedSettings) and settings.until is not None
    return [key for key in keys(settings) if not (is_replaced and key.name == "steps")]


def describe_keys(defaults: Settings) -> str:
    """A table of the keys, with their defaults, for `--help`."""
    types = get_type_hints(type(defaults))
    lines = ["keys for --set, with their defaults:"]
    for key in active_keys(defaults):
        value = getattr(defaults, key.name)
        shown = value.name if isinstance(value, Path) else "none" if value is None else value
        text = _metadata(type(defaults), key.name).get("help", "")
        if get_origin(types[key.name]) is Literal:
            text += f" ({_name(types[key.name])})"
        lines.append(f"  {f'{key.name}={shown}':<21} {text}".rstrip())
    return "\n".join([*lines, "The names of the model's parameters (m.parameter) are keys too."])


def _metadata(kind: type, name: str) -> dict[str, Any]:
    """The help and limits of a key, from the nearest class that gave it any."""
    for base in kind.__mro__:
        key = getattr(base, "__dataclass_fields__", {}).get(name)
        if key is not None and key.metadata:
            return dict(key.metadata)
    return {}


def parse_value(name: str, annotation: Any, text: str) -> Any:
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    if NoneType in kinds and text.lower() == "none":
        return None
    for kind in kinds:
        try:
            value = _convert(kind, text)
        except (ValueError, KeyError):
            continue
        if isinstance(value, float) and not math.isfinite(value):
            break
        return value
    raise InputError(f"{name} must be {' or '.join(map(_name, kinds))}, not {text!r}.")


def _convert(kind: Any, text: str) -> Any:
    if get_origin(kind) is Literal:
        return {str(choice): choice for choice in get_args(kind)}[text]
    if kind is bool:
        return _TRUTH[text.lower()]
    if kind is Path and text:
        return Path(text).expanduser()
    if kind is int and float(text).is_integer():
        return int(Decimal(text))
    if kind in (float, str):
        return kind(text)
    raise ValueError(text)


def _name(kind: Any) -> str:
    if get_origin(kind) is Literal:
        return " or ".join(map(str, get_args(kind)))
    return _KINDS.get(kind, f"set in the script, as it is a {kind}")
