"""A problem over a part of time: its steps, and its controls there."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import twin
from fbcontrol.errors import InputError
from fbcontrol.model.controls import Control, TimeGrid
from fbcontrol.model.description import Recipe
from fbcontrol.model.timeline import Timeline
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.state import State, origin_of

EPSILON = 1e-9  # Times that differ by this part of a horizon are the same.


class Course(dict[str, Floats]):
    """Controls over some time: an array for each, by name, time first unless it is constant.

    Attributes:
        times: Those of the rows. A value per step holds until its time, and knots are joined.
    """

    def __init__(self, values: Mapping[str, Floats], grids: Mapping[str, TimeGrid]) -> None:
        super().__init__(values)
        self._grids = dict(grids)
        self.times = {name: grid.times for name, grid in grids.items() if grid.times is not None}

    @classmethod
    def of(cls, problem: Problem, controls: Mapping[str, Floats]) -> "Course":
        """From those of a problem."""
        grids = grids_of(problem)
        return cls({name: controls[name] for name in grids}, grids)

    def at(self, time: float) -> dict[str, Floats]:
        """The value of each control at a time. Beyond its ends, it stays as it is there."""
        return {name: self.rows(name, [time])[0] for name in self}

    def rows(self, name: str, times: ArrayLike) -> Floats:
        """The values of one control at several times."""
        grid, values, t = self._grids[name], self[name], np.asarray(times, dtype=float)
        if grid.times is None:
            return np.broadcast_to(values, (len(t), *values.shape)).copy()
        if not grid.has_knots:
            ends = grid.times[:-1] + EPSILON * grid.weights.sum()
            return values[np.searchsorted(ends, t)]
        left, share = grid.between_knots(t)
        share = share.reshape(-1, *[1] * (values.ndim - 1))
        return values[left] + share * (values[left + 1] - values[left])

    def on(self, grids: Mapping[str, TimeGrid]) -> "Course":
        """The same controls at other times."""
        values = {
            name: self[name] if grid.times is None else self.rows(name, grid.times)
            for name, grid in grids.items()
        }
        return Course(values, grids)

    def between(self, start: float, end: float) -> "Course":
        """The part that holds from one time to another."""
        grids, slack = {}, EPSILON * (end - start)
        for name, grid in self._grids.items():
            grids[name] = grid
            if grid.times is not None:
                inner = grid.times[
                    (grid.times > start + 1e3 * slack) & (grid.times < end - 1e3 * slack)
                ]
                levels = np.array([start, *inner, end])
                times = levels if grid.has_knots else levels[1:]
                grids[name] = TimeGrid(times, np.diff(levels), grid.has_knots)
        return self.on(grids)


def grids_of(problem: Problem) -> dict[str, TimeGrid]:
    """The rows in time of each control."""
    return {name: own.grid for name, own in problem._first.program.controls.items()}


def end_of_data(model: Problem) -> float:
    """The time up to which `m.series` and `m.data` have values."""
    return min((series.times[-1] for series in model._first.program.timing.series), default=np.inf)


def timeline_from(model: Problem, start: float, is_receding: bool) -> Timeline:
    """The model's steps and knots from a time on: moved there, or cut there."""
    line, inputs = model._setup.recipe.timeline, model._first.program.controls
    slack, shift = 1e3 * EPSILON * line.span, start - line.start

    def later(times: Floats) -> Floats:
        kept = times[1:] + shift if is_receding else times[times > start + slack]
        return np.array([start, *kept])

    knots = {n: later(np.asarray(c.grid.times)) for n, c in inputs.items() if c.grid.has_knots}
    levels = None if line.levels is None else later(line.levels)
    is_even = line.is_even and levels is not None and abs(levels[1] - start - line.dt) < slack
    return replace(
        line,
        start=start,
        until=line.until + shift * is_receding,
        dt=line.dt if is_even or levels is None else float(levels[1] - start),
        levels=levels,
        is_even=is_even,
        knots=knots,
        is_part=True,
        is_sequel=shift > slack,
    )


def continued(model: Problem, recipe: Recipe, state: State | None) -> Problem:
    """The model with another recipe, from a state or else from its own start.

    A state of the same domain is carried to the model's mesh, unless it has been remeshed.
    """
    from fbcontrol.sweep.carrier import MeshCarrier

    setup = model._setup
    if state is None:
        carry = MeshCarrier(setup.domain, setup.domain).field
        return model._remade(recipe, setup.domain, setup.origin, model.remesh, carry)
    origin, domain = origin_of(state), twin(state.domain)
    domain.points[:] = origin.rest
    if origin.cell_sizes is None and np.isclose(domain.volume(), setup.domain.volume(), 0.02, 0):
        origin, domain = (
            MeshCarrier(domain, setup.domain).origin(origin, model._regions()),
            setup.domain,
        )
    elif any(control.points is not None for control in model.controls.values()):
        raise InputError(
            "A control that is a field lives on the model's mesh, so a Controller cannot take it "
            "to a state that was remeshed. Make it an array, with shape functions in m.x."
        )
    return model._remade(recipe, domain, origin, model.remesh, None)


def with_arrays(control: Control, given: Control, is_receding: bool) -> Control:
    """A control over a horizon, with the first guess and the bounds of the model's."""
    rows: Any = ...
    if control.times is not None and given.times is not None and not is_receding:
        rows = np.maximum(np.arange(-len(control.times), 0) + len(given.times), 0)
    own = {key: np.array(getattr(given, key))[rows] for key in ("initial", "lower", "upper")}
    prior = given.prior and replace(given.prior, deviation=np.array(given.prior.deviation)[rows])
    return replace(control, prior=prior, **own)
