"""What a verification has found, and the table that shows it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from fbcontrol.arrays import Floats
from fbcontrol.model.timeline import is_number

HALVED = {"space": "h halved", "time": "dt halved"}


@dataclass(frozen=True)
class Replay:
    """One run with the controls.

    Attributes:
        cells: Of its first mesh.
        steps: How many it took.
        cost: Its cost.
        constraints: For each, its "least" and "greatest" value and its "violation".
        metrics: The numbers that the caller asked for.
        warnings: Those of the run.
        halvings: How often the steps were halved. Smaller cells may have needed that.
        change: How far it is from the given run, in multiples of what is allowed.
        shift: For a fit, by how many standard deviations the estimate would move with it.
    """

    cells: int
    steps: int
    cost: float
    constraints: dict[str, dict[str, float]]
    metrics: dict[str, Any]
    warnings: list[str]
    halvings: int = 0
    change: float = 0.0
    shift: float | None = None
    _residuals: Floats | None = field(default=None, repr=False, compare=False)
    _worst: dict[str, tuple[int, float]] = field(default_factory=dict, repr=False, compare=False)


@dataclass(frozen=True)
class Verification:
    """Whether controls do on a finer mesh, and with shorter steps, what they do on the problem.

    Attributes:
        holds: None if a replay could not be made, and no other speaks against them.
        message: The verdict and its reasons, in words.
        given: The run on the problem itself.
        space: The run with h halved, unless it could not be made.
        time: The same with dt halved.
    """

    holds: bool | None
    message: str
    given: Replay = field(repr=False)
    space: Replay | None = field(repr=False)
    time: Replay | None = field(repr=False)

    def runs(self) -> dict[str, Replay]:
        """Those that were made, by their names in words."""
        runs = {"given": self.given, HALVED["space"]: self.space, HALVED["time"]: self.time}
        return {name: run for name, run in runs.items() if run}

    def record(self) -> dict[str, Any]:
        """Its plain data, for a summary."""
        return asdict(self, dict_factory=lambda own: {k: v for k, v in own if k[0] != "_"})

    def __str__(self) -> str:
        rows = table(self.record())
        width = max(map(len, rows))
        lines = [f"  {name:<{width}}{''.join(map(_cell, row))}" for name, row in rows.items()]
        return "\n".join([*lines, self.message])


def table(record: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The rows of a verification's record by name, with a column for each run."""
    named = {name: record[key] for key, name in {"given": "given", **HALVED}.items() if record[key]}
    runs, given = named.values(), record["given"]
    rows: dict[str, list[Any]] = {"": list(named)}
    rows |= {key: [run[key] for run in runs] for key in ("cells", "steps", "cost")}
    if any(run["shift"] is not None for run in runs):
        rows["shift in deviations"] = [round(run["shift"] or 0.0, 2) for run in runs]
    for name in given["constraints"]:
        rows[f"{name}: violation"] = [run["constraints"][name]["violation"] for run in runs]
    for name in (name for name, value in given["metrics"].items() if is_number(value)):
        label = f"{name} (metric)" if name in rows else name
        rows[label] = [run["metrics"].get(name, "-") for run in runs]
    return rows


def _cell(value: Any) -> str:
    return f"{value:>14}" if isinstance(value, str | int) else f"{float(value):>14.6g}"
