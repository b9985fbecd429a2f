"""Explaining what goes wrong where a symbol is treated as a number."""

import re
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from fbcontrol.errors import InputError
from fbcontrol.model.variables import NO_VALUE

_NO_POINT_VALUES = (
    "A field has no value at a point while the problem is described, so u((x, y)) cannot stand for "
    "a sensor. Take the mean over a small named region instead: "
    'm.integral(u * m.dx("sensor")) / m.integral(1 * m.dx("sensor")).'
)
_SYMBOL = "|".join(
    ["Function", "_Constant", "_Unset", *(kind.__name__ for kind in ufl.classes.all_ufl_classes)]
)
_UFUNC = "|".join(name for name, value in vars(np).items() if isinstance(value, np.ufunc))
# What Python, NumPy and UFL say when asked for the value of a symbol.
_SYMPTOMS = (
    rf"\b({_SYMBOL})\.__(float|complex)__ returned|of type ({_SYMBOL}) which has no callable"
    rf"|(number|, not|type) '?({_SYMBOL})'? *($|doesn't)|for %: '({_SYMBOL})'|Expr.__floordiv__"
    rf"|'({_SYMBOL})' object (cannot be interpreted|has no attribute '({_UFUNC})')"
    r"|UFL conditions cannot be evaluated as bool|from dtype\('O'\)"
    r"|ufunc '\w+' not supported for the input types|array element with a sequence"
)
_LIBRARIES = tuple(Path(module.__file__ or "").parent for module in (np, ufl))


def _evaluate(self: Any, x: Any, mapping: Mapping[Any, Any], *rest: Any) -> Any:
    if self in mapping:
        return ufl.classes.Terminal.evaluate(self, x, mapping, *rest)
    raise InputError(_NO_POINT_VALUES if np.size(x) else NO_VALUE)


@contextmanager
def explained() -> Iterator[None]:
    """Surround a call of the user's function, so that such a mistake gives an `InputError`."""
    # Asked for a function's value, UFL would try float() and complex() in turn, without end.
    is_outermost = "evaluate" not in vars(ufl.classes.FormArgument)
    ufl.classes.FormArgument.evaluate = _evaluate
    try:
        yield
    except Exception as error:
        if not _is_symptom(error):
            raise
        raise InputError(f"{_place(error)}: {NO_VALUE}") from error
    finally:
        if is_outermost:
            del ufl.classes.FormArgument.evaluate


def _is_symptom(error: Exception) -> bool:
    if isinstance(error, InputError):
        return str(error) == NO_VALUE
    calls = [frame.name for frame in traceback.extract_tb(error.__traceback__)]
    return "_ufl_evaluate_scalar_" in calls or re.search(_SYMPTOMS, str(error)) is not None


def _place(error: Exception) -> str:
    """The last line outside the libraries that the error came through."""
    libraries = (*_LIBRARIES, Path(__file__).parents[1])
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not any(map(Path(f.filename).is_relative_to, libraries))]
    return f"{Path((own or frames)[-1].filename).name}, line {(own or frames)[-1].lineno}"
