"""Explaining what goes wrong where a symbol is treated as a number."""

import re
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Number
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from ufl import classes

from fbcontrol.errors import InputError, warn
from fbcontrol.model.forms import is_uniform
from fbcontrol.model.variables import NO_VALUE, Symbol

_NO_POINT_VALUES = (
    "A field has no value at a point while the problem is described, so u((x, y)) cannot stand for "
    "a sensor. Write m.at(u, (x, y))."
)
_NO_EQUALITY = (
    "Python's == and != ask whether two symbols are the same, and never see their values. "
    "Write ufl.conditional(ufl.eq(a, b), …, …), or use ufl.ne."
)
_NO_EXTREMES = (
    "np.max and np.min do not see the values of an expression over the mesh. Limit it at each node "
    "with m.constrain, or take a norm of a high power with m.integral."
)
_SYMBOL = "|".join(
    ["Function", "Symbol", "_Unset", *(kind.__name__ for kind in classes.all_ufl_classes)]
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
_EXPLANATIONS = {
    _SYMPTOMS: NO_VALUE,
    "Expecting condition as first argument|Expecting a Condition": _NO_EQUALITY,
    r"Index objects to A\^indices": "In Python, ^ is no power. Write a**2 for a^2.",
    r"operand type.*'Form'|Form' and|Can.t (add|subtract).*[Ff]orm": (
        "A form is mixed with a number or a field. For its value, write m.integral(form)."
    ),
    "Unexpected complex value": "A number is complex. Look for a root of a negative number.",
}
_LIBRARIES = ("basix", "dolfinx", "fbcontrol", "ffcx", "numpy", "ufl")


class _Misuse(InputError):
    """It is yet to be told where it happened."""


@contextmanager
def explained() -> Iterator[None]:
    """Surround a call of the user's function, so that such a mistake gives an `InputError`."""
    with ExitStack() as stack:
        for kind, name, guard in _GUARDS:
            stack.enter_context(_guarded(kind, name, guard))
        try:
            yield
        except Exception as error:
            if not (explanation := _explanation(error)):
                raise
            place = _place(list(traceback.walk_tb(error.__traceback__))[::-1])
            raise InputError(f"{place}: {explanation}") from error


@contextmanager
def _guarded(kind: type, name: str, guard: Callable[..., Any]) -> Iterator[None]:
    """Within the block, `guard` answers for a method. It is given the method first."""
    method, own = getattr(kind, name, None), vars(kind).get(name)

    def replacement(*arguments: Any, **keywords: Any) -> Any:
        return guard(method, *arguments, **keywords)

    setattr(kind, name, replacement)
    try:
        yield
    finally:
        delattr(kind, name)
        if own:
            setattr(kind, name, own)


def _evaluate(method: Any, self: Any, x: Any, mapping: Any, *rest: Any, **keywords: Any) -> Any:
    """Asked for a function's value, UFL would try float() and complex() in turn, without end."""
    if isinstance(mapping, Mapping) and self in mapping:
        return method(self, x, mapping, *rest, **keywords)
    raise _Misuse(_NO_POINT_VALUES if np.size(x) else NO_VALUE)


def _truth(method: Any, self: Any) -> bool:
    if _is_symbol(self) and _user_asks():
        raise _Misuse(NO_VALUE)
    return method(self)


def _comparison(method: Any, self: Any, other: Any) -> bool:
    if isinstance(other, Number) and _is_symbol(self) and _user_asks():
        if other != 0:
            raise _Misuse(_NO_EQUALITY)
        _warn(f"A symbol never equals 0, which is harmless if it only keeps a term. {_NO_EQUALITY}")
    return method(self, other)


def _extreme(_: None, self: Any, **keywords: Any) -> Any:
    if self.ufl_shape or not is_uniform(self):
        raise _Misuse(_NO_EXTREMES)
    return self


def _present_value(method: Any, self: Any) -> float:
    _warn(
        "A fem.Constant is turned into a number, which will not follow if you change it later. "
        "Use ufl.exp and so on in place of math, or .value if the present value is meant."
    )
    return method(self)


_GUARDS: list[tuple[type, str, Callable[..., Any]]] = [
    (classes.FormArgument, "evaluate", _evaluate),
    *((kind, "__bool__", _truth) for kind in (Symbol, classes.Indexed, classes.EQ, classes.NE)),
    *((kind, "__eq__", _comparison) for kind in (Symbol, classes.Indexed)),
    *((kind, "__ne__", _comparison) for kind in (Symbol, classes.Indexed)),
    *((classes.Expr, name, _extreme) for name in ("max", "min")),  # NumPy looks for these.
    (fem.Constant, "__float__", _present_value),
]


def _is_symbol(node: Any) -> bool:
    """Whether it is a `Symbol`, an entry of one, or ufl.eq or ufl.ne of one."""
    if isinstance(node, classes.Indexed | classes.EQ | classes.NE):
        return any(map(_is_symbol, node.ufl_operands))
    return isinstance(node, Symbol)


def _is_users(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES


def _user_asks() -> bool:
    """Whether the user's own code called the guarded method. UFL needs its usual answer."""
    return _is_users(sys._getframe(3))


def _warn(message: str) -> None:
    warn(f"{_place(list(traceback.walk_stack(sys._getframe())))}: {message}", MPI.COMM_WORLD)


def _explanation(error: Exception) -> str | None:
    if isinstance(error, InputError):
        return str(error) if isinstance(error, _Misuse) or str(error) == NO_VALUE else None
    calls = [frame.name for frame in traceback.extract_tb(error.__traceback__)]
    if "_ufl_evaluate_scalar_" in calls:
        return NO_VALUE
    return next((text for sign, text in _EXPLANATIONS.items() if re.search(sign, str(error))), None)


def _place(calls: list[tuple[FrameType, int]]) -> str:
    """The first line outside the libraries, among calls from the innermost out."""
    frame, line = next((call for call in calls if _is_users(call[0])), calls[0])
    return f"{Path(frame.f_code.co_filename).name}, line {line}"
