"""`--set NAME=VALUE`, where a name is a key of the settings or a parameter of the model.

Parameters are known only once the problem is made, which needs the keys: hence two steps.
"""

import ast
from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, get_type_hints

import numpy as np

from fbcontrol.cli.settings import Settings, keys, parse_value
from fbcontrol.errors import InputError
from fbcontrol.sweep.problem import Problem

_KEY, _PARAMETER = "settings.", "parameters."
"""Prefixes for a name that is both."""


def with_keys(defaults: Settings, assignments: Iterable[str]) -> Settings:
    """The settings with the assignments made. What is no key is kept for the parameters."""
    types, values, parameters = get_type_hints(type(defaults)), {}, {}
    names = [key.name for key in keys(defaults)]
    for name, text in map(_split, assignments):
        if (key := name.removeprefix(_KEY)) in names:
            values[key] = parse_value(key, types[key], text)
        else:
            parameters[name.removeprefix(_PARAMETER)] = _numbers(text)
    return replace(defaults, **values, _parameters=tuple(parameters.items()), _assigned=(*values,))


def set_parameters(problem: Problem, settings: Settings, assignments: Iterable[str]) -> None:
    """Give the problem its parameters. Refuses a name that is unknown, or could be either."""
    names, parameters = [key.name for key in keys(settings)], problem.parameters
    for name, value in settings._parameters:
        members = getattr(problem, "problems", {}).values()  # Scenarios refuse one that they vary.
        if name not in parameters and not any(name in own.parameters for own in members):
            known = [*names, *parameters]
            close = [n for n in known if n.lower() == name.lower()] or get_close_matches(
                name, known
            )
            guess = "".join(f" Did you mean {n!r}?" for n in close[:1])
            raise InputError(f"unknown key {name!r}.{guess} The keys are: {', '.join(known)}.")
        parameters[name] = value
    for name, text in map(_split, assignments):
        is_both = name in names and name in parameters
        # A script may pass its key on to the parameter of the same name.
        if is_both and not np.all(parameters[name] == getattr(settings, name)):
            raise InputError(
                f"{name!r} is a key of the script and a parameter of the model. Say which: "
                f"--set {_KEY}{name}={text} or --set {_PARAMETER}{name}={text}."
            )


def _split(assignment: str) -> tuple[str, str]:
    name, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, not {assignment!r}.")
    return name, text


def _numbers(text: str) -> Any:
    """A number, or nested tuples of them for `1,2` and `[[1,2],[3,4]]`. Other text stays."""
    try:
        return ast.literal_eval(text.replace("[", "(").replace("]", ",)"))
    except (ValueError, SyntaxError):
        return text
