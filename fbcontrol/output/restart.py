"""The restart file: an optimiser's latest iterate, and what identifies its problem."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbcontrol.errors import InputError
from fbcontrol.files.archives import read_arrays, write_arrays
from fbcontrol.optimize.result import ConstraintReport, Result
from fbcontrol.output.files import decode, encode

_SCALARS = ("cost", "initial_cost", "status", "message", "iterations", "evaluations")
_GROUPS = ("controls", "history", "state")


@dataclass(frozen=True)
class Restart:
    """An iterate to go on from, the method that found it, and the problem that it belongs to."""

    result: Result
    method: str
    identity: dict[str, str]

    def differences(self, identity: dict[str, str]) -> list[str]:
        """How another problem differs from the saved one, an entry for each key."""
        return [
            f"{key} (was {self.identity.get(key, 'absent')}, is {identity.get(key, 'absent')})"
            for key in self.identity | identity
            if self.identity.get(key) != identity.get(key)
        ]


def write_restart(path: Path, restart: Restart) -> None:
    """Replace the restart file in one atomic step."""
    result = restart.result
    header = {name: getattr(result, name) for name in _SCALARS} | {
        "method": restart.method,
        "identity": restart.identity,
        "violations": {name: report.violation for name, report in result.constraints.items()},
    }
    groups = {group: getattr(result, group) for group in _GROUPS}
    groups["multipliers"] = {name: report.multiplier for name, report in result.constraints.items()}
    arrays = {f"{group}/{name}": a for group in groups for name, a in groups[group].items()}
    write_arrays(path, {"header": np.array(encode(header)), **arrays})


def read_restart(path: Path) -> Restart:
    """Read a restart file."""
    arrays = read_arrays(path)
    header = decode(str(arrays.get("header")), path)

    def group(name: str) -> dict[str, NDArray[Any]]:
        prefix = f"{name}/"
        return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}

    try:
        constraints = {
            name: ConstraintReport(header["violations"][name], multiplier)
            for name, multiplier in group("multipliers").items()
        }
        fields: dict[str, Any] = {name: header[name] for name in _SCALARS}
        fields |= {name: group(name) for name in _GROUPS}
        result = Result(constraints=constraints, **fields)
        return Restart(result, header["method"], header["identity"])
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}.") from error
