"""The state of a run at one time level: live in a callback, and detached from then on."""

import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fbcontrol import views
from fbcontrol.domain.domain import Domain, twin
from fbcontrol.domain.spaces import Coefficients, function_on
from fbcontrol.errors import InputError, anywhere, warn
from fbcontrol.files.paths import PathLike
from fbcontrol.model.look import Look
from fbcontrol.solvers import communicators
from fbcontrol.sweep.origin import Origin, hidden_fields
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.state_file import read_state, write_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class State(views.Viewable):
    """A time level, with all that a `Problem` needs to go on from it.

    The state that a callback gets shows the run's own mesh and functions, until it returns. Keep
    a `copy`. All ranks call each method together.

    Attributes:
        step: The number of steps that its run has taken.
        time: The time.
        domain: The mesh, with its regions.
        fields: The functions, by name.
    """

    step: int
    time: float
    domain: Domain
    fields: dict[str, fem.Function]
    _past: Origin | None = field(default=None, repr=False, compare=False, kw_only=True)
    _checksum: int = field(default=0, repr=False, compare=False, kw_only=True)
    _look: Look = field(default_factory=Look, repr=False, compare=False, kw_only=True)

    def copy(self) -> "State":
        """A state with a mesh and functions of its own, which no run changes."""
        copy = detached(self)
        communicators.require_for_mesh(copy.domain.comm)
        return copy

    def save(self, path: PathLike) -> None:
        """Write it to one .npz file, which `State.load` reads on any number of ranks."""
        origin = origin_of(self)
        write_state(Path(path), self.step, self.time, self.domain, origin)

    def plot(self, color: str | None = None) -> "Figure":
        """Draw the domain, coloured by a field: by default the first."""
        return views.figure(self, color)

    @staticmethod
    def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> "State":
        """Read what `save` wrote."""
        step, time, domain, origin = read_state(Path(path), comm)
        fields = {name: fem.Function(own.V, name=name) for name, own in origin.fields.items()}
        for name, function in fields.items():
            function.x.array[:] = origin.fields[name].values
        checksum = _checksum(domain, fields)
        return State(step, time, domain, fields, _past=origin, _checksum=checksum)

    def _history(self) -> tuple[Origin | None, int]:
        """What it holds beside its mesh and fields, and the checksum of those that it fits."""
        return self._past, self._checksum


class LiveState(State):
    """The state in a callback."""

    def __init__(self, run: Run, step: int) -> None:
        segment = run.segment(step)
        fields = {name: own.symbol for name, own in segment.program.fields.items()}
        super().__init__(
            step, run.time(run.pace.ticks[step]), segment.domain, fields, _look=segment.program.look
        )
        vars(self)["_run"] = run

    def _observed(self) -> dict[str, float]:
        """The numbers that are observed at this level."""
        readings = vars(self)["_run"].readings.values
        return {
            q.name: float(own[self.step][0])
            for q, own in readings.items()
            if q.kind == "observable"
        }

    def _is_last(self) -> bool:
        return bool(vars(self)["_run"].pace.is_over)

    def expire(self) -> None:
        """Let the run go on."""
        vars(self)["_run"] = None

    def __getattribute__(self, name: str) -> Any:
        if name in ("domain", "fields") and vars(self).get("_run", True) is None:
            warn(
                f"state.{name} is read after its callback has returned, and no longer shows that "
                "time. Keep state.copy() instead, or take run.state for the last one."
            )
        return super().__getattribute__(name)

    def _history(self) -> tuple[Origin | None, int]:
        run: Run | None = vars(self)["_run"]
        if run is None:
            raise InputError(
                "This state's callback has returned, and the run has moved on. Call state.copy() "
                "in the callback, or take run.state for the last one."
            )
        segment, tick, origin = run.segment(self.step), run.pace.ticks[self.step], run.setup.origin
        program, number = segment.program, run.plan.mesh_at(self.step)
        hidden = hidden_fields(segment.description).items()
        sizes = origin.cell_sizes if origin else None
        lengths = [run.pace.stretch * t.length for t in run.pace.ticks[max(tick.step - 1, 1) :]]
        x = program.positions
        rest, points = (a.reshape(-1, segment.domain.dim)[x.dof_of_node] for a in (x.rest, x.value))
        past = Origin(
            {},
            {name: Coefficients(own.space.V, own.value) for name, own in hidden},
            points,
            rest,
            run.segments.cell_sizes(run.plan, number) if number else sizes,
            (*lengths[::-1], *run.first.past_steps)[:2],  # type: ignore[arg-type]
            self.step + (origin.age if origin else 0),
        )
        return past, _crc([points, *(own.value for own in program.fields.values())])


def detached(state: State) -> State:
    """`State.copy`, without a look at whether MPI has room for more."""
    past, checksum = state._history()
    domain = twin(state.domain)
    fields = {name: function_on(domain, function) for name, function in state.fields.items()}
    hidden: dict[str, Any] = {"_past": past, "_checksum": checksum, "_look": state._look}
    return State(state.step, state.time, domain, fields, **hidden)


def origin_of(state: State) -> Origin:
    """The state as it stands now. If the user has changed it, its history no longer holds."""
    past, checksum = state._history()
    domain, points = state.domain, state.domain.points.copy()
    for name, function in state.fields.items():
        mesh = function.function_space.mesh if isinstance(function, fem.Function) else None
        if mesh is None or mesh.topology._cpp_object is not domain.mesh.topology._cpp_object:
            raise InputError(f"The state's field {name!r} is no function on state.domain.mesh.")
        if anywhere(domain.comm, not np.isfinite(function.x.array).all()):
            raise InputError(f"The state's field {name!r} holds NaN, or is infinite.")
    fields = {n: Coefficients(f.function_space, f.x.array.copy()) for n, f in state.fields.items()}
    if past is None:
        return Origin(fields, {}, points, points)
    is_changed = anywhere(domain.comm, _checksum(domain, state.fields) != checksum)
    return replace(past, fields=fields, points=points, steps=(0, 0) if is_changed else past.steps)


def _checksum(domain: Domain, fields: dict[str, fem.Function]) -> int:
    return _crc([domain.points, *(function.x.array for function in fields.values())])


def _crc(arrays: list[np.ndarray]) -> int:
    return zlib.crc32(b"".join(array.tobytes() for array in arrays))
