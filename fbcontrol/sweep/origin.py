"""What a problem takes from a state that it goes on from."""

from collections import Counter
from dataclasses import dataclass

from fbcontrol.arrays import Floats
from fbcontrol.domain.spaces import Coefficients
from fbcontrol.errors import InputError, anywhere, warn
from fbcontrol.model.description import Description
from fbcontrol.model.operations import Combination, Scheduled
from fbcontrol.model.timeline import START
from fbcontrol.model.variables import Field
from fbcontrol.sweep.stages import Arrays


def hidden_fields(description: Description) -> dict[str, Field]:
    """What is carried beside the user's fields, by names that a later description finds again."""
    stepping, seen, fields = description.stepping, Counter[str](), {}
    data = [own.variable for own in description.program.data]
    for field in (stepping.velocity, *stepping.memory, *data):
        seen[field.name] += 1
        fields[f"{field.name} ({seen[field.name]})"] = field
    return fields


@dataclass(frozen=True)
class Origin:
    """A state's contents on this rank's cells.

    A problem is described on the mesh as it stood when it was made, as the earlier one was. So
    whatever its function reads off the mesh is the same in both.

    Attributes:
        fields: The user's, by name.
        hidden: Those of `hidden_fields`.
        points: The positions of the nodes.
        rest: The same when the mesh was made.
        cell_sizes: If a remesh made it, the size that is wanted at each node, on rank 0.
        steps: The lengths of the last two steps, latest first. Zeros if the history does not hold.
        age: The number of steps since the first run began.
    """

    fields: dict[str, Coefficients]
    hidden: dict[str, Coefficients]
    points: Floats
    rest: Floats
    cell_sizes: Floats | None = None
    steps: tuple[float, float] = (0.0, 0.0)
    age: int = 0

    def values_for(self, description: Description) -> tuple[Arrays, tuple[float, float]]:
        """The values that it has for a description's state, and the steps that led to them."""
        program, memory = description.program, description.stepping.memory
        values: Arrays = {program.positions: program.positions.of_nodes(self.points)}
        own = program.carried_by_name
        for name in (name for name in own if name in self.fields):
            if self.fields[name].element != own[name].space.element:
                raise InputError(
                    f"The field {name!r} has another element than in the state. Give it the same, "
                    "or another name and its own initial values."
                )
            values[own[name]] = _values(own[name], self.fields[name])
        hidden = {
            field: _values(field, self.hidden[name])
            for name, field in hidden_fields(description).items()
            if name in self.hidden and self.hidden[name].element == field.space.element
        }
        for data in program.data:
            # A remesh has carried it. Otherwise its own values are those that have moved along.
            is_remade = data.source.function_space.mesh is program.domain.mesh
            if self.cell_sizes is None or (data.is_on_this_mesh and not is_remade):
                hidden.pop(data.variable, None)
        has_history = self.steps[0] > 0 and all(field in hidden for field in memory)
        values |= {field: a for field, a in hidden.items() if has_history or field not in memory}
        self._warn_of_gaps(description, own, values)
        return values, self.steps if has_history else (0.0, 0.0)

    def _warn_of_gaps(
        self, description: Description, own: dict[str, Field], values: Arrays
    ) -> None:
        program, comm = description.program, description.program.domain.comm
        new, unused = sorted(own.keys() - self.fields), sorted(self.fields.keys() - program.fields)
        if new and unused:
            warn(
                f"The state has no field {new[0]!r}, which thus starts afresh, and the problem "
                f"has no field {unused[0]!r}. If they are one, give it the same name.",
                comm,
            )
        filled = [name for name in new if anywhere(comm, own[name].value.any())]
        if filled and anywhere(comm, (self.points != self.rest).any()):
            warn(
                f"The field {filled[0]!r} is filled on the mesh as it was made, not as it stands "
                "in the state. Give it initial= instead.",
                comm,
            )
        for data in (
            data for data in program.data if data.variable in values and data.is_on_this_mesh
        ):
            carried, fresh = values[data.variable], data.variable.value
            if anywhere(comm, (abs(carried - fresh) > 0.01 * abs(carried).max(initial=0)).any()):
                warn(
                    "A fem.Function of your own takes the values that moved with the state's mesh, "
                    "not those that the problem's function gives it. For new data, make it on "
                    "state.domain.mesh.",
                    comm,
                )

    @staticmethod
    def schedule_for(description: Description, given: Arrays) -> list[Scheduled]:
        """The schedule, in which nothing at the start changes what is `given`."""
        schedule: list[Scheduled] = []
        for entry in description.schedule:
            writes = entry.operation.writes
            kept = [variable for variable in writes if entry.steps is START and variable in given]
            if len(kept) < len(writes):
                schedule += [entry, *(Scheduled(Combination(v, [], given[v]), START) for v in kept)]
        later = {v for entry in schedule if entry.steps is not START for v in entry.operation.reads}
        for name, control in description.program.controls.items():
            if control.variable not in later:
                warn(
                    f"The control {name!r} acts only at the start, and changes nothing that the "
                    "state holds.",
                    description.program.domain.comm,
                )
        return schedule


def _values(field: Field, coefficients: Coefficients) -> Floats:
    return field.space.from_cells(coefficients.by_cell()) * field.space.mask(field.region)
