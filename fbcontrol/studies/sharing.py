"""What scenarios have in common: their controls, and the parameters in which they agree."""

from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.model.controls import Control
from fbcontrol.sweep.problem import Problem


def control_map(first: Problem, other: Problem, name: str) -> Any:
    """The sparse matrix from one scenario's flat controls to another's. Refuses unlike ones."""
    from scipy import sparse

    from fbcontrol.sweep.carrier import Carrier

    if first.controls.keys() != other.controls.keys():
        raise InputError(
            f"Scenarios share their controls, but the first has {[*first.controls]} and {name!r} "
            f"has {[*other.controls]}. Declare the same in each."
        )
    carrier, order, rows = Carrier(first._first, other._first), [*first.controls], []
    for key, own in other.controls.items():
        if fault := _difference(given := first.controls[key], own):
            raise InputError(
                f"Scenarios share their controls, but {key!r} has {fault} in {name!r} than in the "
                "first. Declare it alike in each."
            )
        is_same = all(
            _are_close(*pair) for pair in ((given.times, own.times), (given.points, own.points))
        )
        block = sparse.eye_array(own.size) if is_same else sparse.kron(*carrier.matrices(key))
        zeros = (sparse.csr_array((own.size, first.controls[k].size)) for k in order)
        rows.append([block if k == key else zero for k, zero in zip(order, zeros, strict=True)])
    return sparse.block_array(rows, format="csr") if rows else sparse.csr_array((0, 0))


def _are_close(a: Floats | None, b: Floats | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.shape == b.shape and np.allclose(a, b, 0, 1e-9 * np.abs(a).max())


def _difference(a: Control, b: Control) -> str | None:
    kinds = [(c.times is None, c.points is None) for c in (a, b)]
    shapes = [c.shape[2 - sum(kinds[0]) :] for c in (a, b)]
    if kinds[0] != kinds[1] or shapes[0] != shapes[1]:
        return "another shape"
    if a.times is not None and b.times is not None and not _are_close(a.times[-1:], b.times[-1:]):
        return "another last time"
    for bounds in ((a.lower, b.lower), (a.upper, b.upper)):
        ranges: Any = [
            own if a.shape == b.shape else (np.min(own), np.max(own))
            for own in map(np.asarray, bounds)
        ]
        if not np.array_equal(*ranges):
            return "other bounds"
    return "another rate" if a.rate != b.rate else None


class SharedParameters(MutableMapping[str, float | Floats]):
    """Those that have one value in all scenarios that have them. To set one sets it in each."""

    def __init__(self, problems: Mapping[str, Problem]) -> None:
        self._all = [problem.parameters for problem in problems.values()]

    def _values(self) -> dict[str, float | Floats]:
        pairs = [pair for own in self._all for pair in own.items()]
        values = dict(pairs)
        varied = {name for name, value in pairs if not np.array_equal(value, values[name])}
        return {name: value for name, value in values.items() if name not in varied}

    def __getitem__(self, name: str) -> float | Floats:
        return self._values()[name]

    def __setitem__(self, name: str, value: Any) -> None:
        owners = [own for own in self._all if name in own]
        if owners and name not in self:
            raise InputError(
                f"The scenarios differ in {name!r}. Set it in one of them, in Python: "
                f"scenarios.problems[NAME].parameters[{name!r}]."
            )
        for own in owners or self._all:
            own[name] = value

    def __delitem__(self, name: str) -> None:
        del self._all[0][name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values())

    def __len__(self) -> int:
        return len(self._values())
