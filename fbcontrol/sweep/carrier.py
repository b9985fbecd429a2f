"""Carry controls, and all else that a problem holds, to the same problem on another level."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.domain.spaces import Coefficients, Space, as_element
from fbcontrol.errors import InputError, from_root
from fbcontrol.model.controls import Control, Input
from fbcontrol.model.variables import Field, Positions
from fbcontrol.remesh.handover import Handover, node_sizes
from fbcontrol.remesh.maps import push
from fbcontrol.sweep.origin import Origin
from fbcontrol.sweep.remeshing import untransferable
from fbcontrol.sweep.segment import Segment


class MeshCarrier:
    """Interpolates from one mesh to another of the same domain. They may be twins."""

    def __init__(self, old: Domain, new: Domain) -> None:
        self._old, self._new = old, new
        self._is_same = old.mesh.topology._cpp_object is new.mesh.topology._cpp_object

    @cached_property
    def _handover(self) -> Handover:
        return Handover(self._old, self._new)

    def _map(self, name: str, old: Space, new: Space, region: Region | None) -> Any:
        for fault in filter(None, (untransferable(part.element) for part in old.components)):
            raise InputError(f"{name!r} cannot be carried to another mesh: its element {fault}.")
        return self._handover.field(old, new, region, conservative=False)

    def field(self, old: Field, new: Field, values: Floats) -> Floats:
        """The values of a field."""
        if self._is_same:
            return values
        carry = self._map(old.name, old.space, new.space, new.region)
        return push([carry], old.space, new.space, values)

    def control(self, old: Input, new: Input) -> Any:
        """The matrix for one row of a control, on every rank."""
        if self._is_same or not isinstance(a := old.variable, Field):
            return sparse.eye_array(old.numbering.size, format="csr")
        b = new.variable
        assert isinstance(b, Field)
        carry = self._map(a.name, a.space, b.space, b.region)
        columns, rows = (
            own.numbering.collect(field.space.global_dofs().astype(float)).astype(int)
            for own, field in ((old, a), (new, b))
        )
        return from_root(self._old.comm, lambda: carry.matrix()[rows][:, columns])

    def origin(self, origin: Origin, regions: dict[str, Region | None]) -> Origin:
        """A state. `regions` are those of its fields."""
        if self._is_same:
            return origin

        def carried(name: str, own: Coefficients) -> Coefficients:
            old, new = Space(self._old, own.element), Space(self._new, own.element)
            carry = self._map(name, old, new, regions.get(name))
            return Coefficients(new.V, push([carry], old, new, old.from_cells(own.by_cell())))

        element = "Lagrange", self._old.degree, (self._old.dim,)
        old, new = (Positions(Space(d, as_element(element, d))) for d in (self._old, self._new))
        moved = old.of_nodes(origin.points) - old.value
        moved = push([self._handover.positions(old.space, new.space)], old.space, new.space, moved)
        return replace(
            origin,
            fields={name: carried(name, own) for name, own in origin.fields.items()},
            hidden={name: carried(name, own) for name, own in origin.hidden.items()},
            points=(new.value + moved).reshape(-1, self._new.dim)[new.dof_of_node],
            rest=self._new.points.copy(),
            cell_sizes=None if origin.cell_sizes is None else node_sizes(self._new.gather()),
        )


class Carrier:
    """From the controls and multipliers of one problem to those of another."""

    def __init__(self, old: Segment, new: Segment, meshes: MeshCarrier | None = None) -> None:
        self._old, self._new = old.program, new.program
        self._meshes = meshes or MeshCarrier(old.setup.domain, new.setup.domain)
        self._matrices: dict[str, tuple[Any, Any]] = {}

    def matrices(self, name: str) -> tuple[Any, Any]:
        """The matrices in time and in space."""
        if name not in self._matrices:
            old, new = self._old.controls[name], self._new.controls[name]
            self._matrices[name] = old.grid.resampling(new.grid), self._meshes.control(old, new)
        return self._matrices[name]

    def controls(self, flat: Floats) -> Floats:
        """Flat controls, or changes of them. What an optimiser has added to them stays."""
        parts, start = [np.empty(0)], 0
        for name in self._old.controls:
            time, space = self.matrices(name)
            own = flat[start : (start := start + time.shape[1] * space.shape[1])]
            parts.append((time @ own.reshape(time.shape[1], -1) @ space.T).ravel())
        return np.concatenate([*parts, flat[start:]])

    def declared(self, control: Control) -> Control:
        """A new control, with any array that only fits the old one carried over."""
        given = self._old.controls[control.name]

        def carried(value: ArrayLike) -> ArrayLike:
            shape, old = np.shape(value), given.control.shape
            if not shape or shape == control.shape[-len(shape) :] or shape != old[-len(shape) :]:
                return value
            rows, columns = (matrix.argmax(axis=1) for matrix in self.matrices(control.name))
            whole = np.broadcast_to(value, old).reshape(-1, given.numbering.size)
            return whole[rows][:, columns].reshape(control.shape)

        initial, lower, upper = map(carried, (control.initial, control.lower, control.upper))
        prior = control.prior and replace(control.prior, deviation=carried(control.prior.deviation))
        return replace(control, initial=initial, lower=lower, upper=upper, prior=prior)

    def multipliers(self, name: str, values: Floats, steps: int) -> Floats:
        """Those of a constraint at nodes, each given to the nearest new node. Others stay."""
        old, new = (
            next(
                (o for o in program.outputs if o.quantity.name == name and o.points is not None),
                None,
            )
            for program in (self._old, self._new)
        )
        if old is None or new is None or values.size != steps * old.numbering.size:
            return values
        assert old.points is not None and new.points is not None
        rows = values.reshape(steps, len(old.points), -1)
        # Each new node takes from the nearest old one, and each old one gives to the nearest new.
        links = {*enumerate(KDTree(old.points).query(new.points)[1].tolist())}
        links |= {(i, j) for j, i in enumerate(KDTree(new.points).query(old.points)[1].tolist())}
        i, j = np.array(sorted(links)).T
        shares = sparse.csr_array((1 / np.bincount(j)[j], (i, j)))
        return np.ravel([shares @ row for row in rows])
