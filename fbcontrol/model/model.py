"""The object on which a user describes a problem."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Region
from fbcontrol.domain.pieces import pieces
from fbcontrol.domain.spaces import Element
from fbcontrol.errors import InputError, warn
from fbcontrol.model import conservation, equations, quantities
from fbcontrol.model.conditions import Condition, Dirichlet, Slip
from fbcontrol.model.controls import Control, Norm, Prior, Time, check_limits
from fbcontrol.model.data import declare_data
from fbcontrol.model.fits import checked_fit
from fbcontrol.model.inputs import (
    declare_control,
    declare_duration,
    declare_parameter,
)
from fbcontrol.model.interpolation import Part
from fbcontrol.model.look import checked_unit
from fbcontrol.model.measures import Measure, Side
from fbcontrol.model.operations import COST, Constraint, Law, Quantity
from fbcontrol.model.places import Places
from fbcontrol.model.program import Program, checked_name
from fbcontrol.model.schemes import Stepping
from fbcontrol.model.tally import Tally
from fbcontrol.model.timeline import END, LEVELS, MARCH, START, is_number
from fbcontrol.model.variables import Expr

_L2 = Norm()


class Model:
    """A problem's fields, controls, stages and costs, on one mesh.

    The calls to `solve`, `assign` and `move` are the stages of one time step, in their order.
    Each sees the mesh and the fields as the stages before it left them.

    Attributes:
        domain: The mesh with its named regions.
        mesh: The DOLFINx mesh.
        x: The position.
        n: The outward normal. On an interface, `n("+")` points out of the side "+".
        h: A cell size that is differentiated correctly: the d-th root of the cell's volume.
        t: The time. It passes from tⁿ to tⁿ⁺¹ when the mesh moves or `ddt` is first solved.
        dx: The measure on cells; `dx("solid")` is that on a subdomain.
        ds: The measure on the outer boundary; `ds("front")` is that on a part of it.
        dS: The measure on inner facets; `dS("front", plus="solid")` is that on an interface.
        mesh_velocity: The velocity of the nodes in the latest move.
    """

    def __init__(self, program: Program, stepping: Stepping, places: Places, tally: Tally) -> None:
        self._program, self._stepping, self._timing = program, stepping, program.timing
        self._places, self._tally = places, tally
        self.domain, self.mesh = program.domain, program.domain.mesh
        self.x, self.n = program.positions.symbol, ufl.FacetNormal(self.mesh)
        self.h = program.cell_volume ** (1 / self.domain.dim)
        self.t = program.timing.t.symbol
        self.dx, self.ds, self.dS = program.dx, program.ds, program.dS
        self.mesh_velocity = stepping.velocity.symbol

    @property
    def dt(self) -> Expr:
        """The time step: a number if all steps are equal and known, and otherwise a symbol."""
        return self._timing.step()

    @property
    def times(self) -> Floats:
        """All time levels. With adaptive steps or a free duration, there are none to give."""
        return self._timing.levels()

    @property
    def until(self) -> Expr:
        """The last time level. It is a symbol where `m.duration` or `m.stop_when` is used."""
        return self._timing.until()

    @property
    def fields(self) -> dict[str, fem.Function]:
        """The fields so far, by name, with those of ready-made physics."""
        return {name: field.symbol for name, field in self._program.fields.items()}

    @property
    def changes_topology(self) -> bool:
        """Whether fronts may merge, split or vanish. A region may then be empty on later meshes."""
        return self._program.has_surgery

    def radius(self) -> Expr:
        """`x[0]`, declared to be the distance from an axis. Weight all integrals with it."""
        self._program.is_round = True
        return self.x[0]

    def field(
        self,
        name: str,
        element: Element,
        *,
        initial: Expr | None = None,
        on: Region | None = None,
        unit: str = "",
    ) -> tuple[fem.Function, ufl.Argument]:
        """A new field and its test function.

        Args:
            name: Its name in results and messages.
            element: `("Lagrange", 1)`, `("Lagrange", 2, (2,))`, any `basix.ufl` element, or
                `("Real", 0)` for one unknown number.
            initial: Its value at the start, from position, controls and earlier fields. Default: 0.
            on: A subdomain or a boundary. The field lives only there, and is zero elsewhere.
            unit: A label for pictures and reports, such as "K". Nothing is converted.
        """
        program = self._program
        field = program.fields[name] = program.field(program.claim(name, unit), element, on)
        program.carried.append(field)
        program.pending[field] = (
            f"The field {name!r} is never solved for. Add m.solve or m.assign for it. "
            "If it only holds data, give it initial= or call its interpolate, and no m.ddt."
        )
        is_empty = on is not None and not self.domain.count(np.flatnonzero(field.space.mask(on)))
        if is_empty and not self.domain.may_be_empty:
            raise InputError(f"The field {name!r} has no dofs on {on!r}. Use a continuous element.")
        if initial is not None:
            where = f"The initial value of {name!r}"
            with self.at_start():
                equations.assign(program, Part.of(field.symbol, program, where), initial, on, where)
            field.symbol.is_filled = True
        return field.symbol, field.test

    def control(
        self,
        name: str,
        shape: tuple[int, ...] = (),
        *,
        element: Element | None = None,
        on: Region | None = None,
        time: Time = "steps",
        initial: ArrayLike = 0.0,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        rate: float | None = None,
        metric: Norm = _L2,
        cost: Norm | None = None,
        prior: ArrayLike | Prior | None = None,
        unit: str = "",
    ) -> Expr:
        """A new control, as a symbol that holds its value in the current step.

        Args:
            name: Its name in results and files.
            shape: The shape of an array of numbers.
            element: Makes it a field, of a Lagrange element. It moves with the mesh.
            on: The subdomain or boundary where that field lives and is stored.
            time: "steps" for a value per step, "constant" for one in all, or the knots of a
                piecewise linear function: their number, or their times.
            initial: The optimiser's first guess.
            lower: A bound that holds at every evaluation.
            upper: The same from above.
            rate: A limit on |∂c/∂t|, met like a constraint.
            metric: The norm in which the optimiser measures steps and gradients.
            cost: Adds half the square of this norm to the cost.
            prior: For a fit: a standard deviation about `initial`, or a `Prior` with correlations.
            unit: As for `field`.
        """
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        prior = prior if isinstance(prior, Prior | None) else Prior(prior)
        control = Control(name, shape, initial, lower, upper, rate, metric, cost, prior=prior)
        self._program.look.set_unit(checked_name(name), unit)
        return declare_control(self._program, control, element, on, time)

    def duration(
        self,
        initial: float | None = None,
        lower: float | None = None,
        upper: float | None = None,
        *,
        metric: Norm | None = None,
    ) -> Expr:
        """The control "duration", as a symbol. It stretches all steps, and the knots with them.

        Args:
            initial: The optimiser's first guess. Default: the time that the steps span as given.
            lower: A positive bound. Default: a thousandth of `initial`.
            upper: A bound from above.
            metric: As for `control`. By default, changes count relative to `initial`.
        """
        return declare_duration(self._program, initial, lower, upper, metric)

    def parameter(self, name: str, value: ArrayLike, *, unit: str = "") -> Expr:
        """A number or an array that is no control, as a symbol.

        `problem.parameters[name]` and `--set NAME=VALUE` change it, and nothing is compiled again.
        """
        self._program.look.set_unit(checked_name(name), unit)
        return declare_parameter(self._program, name, value)

    def data(
        self,
        source: ArrayLike | fem.Function | Sequence[fem.Function] | Law,
        /,
        *,
        grid: Sequence[ArrayLike] | None = None,
        times: ArrayLike | None = None,
        degree: int = 3,
        outside: float | None = None,
    ) -> Expr:
        """A field that stays fixed in space while the mesh moves through it.

        It is interpolated on the mesh as that stands wherever it is used, and differentiated twice.

        Args:
            source: Values on `grid`; a function on any mesh; or your own code, `f(points, order)`,
                which gives values, gradients or Hessians at points (n, d), for order 0, 1 or 2.
            grid: The coordinates along each axis. The values are indexed in the same order.
            times: The source then has values, or a function, for each. It is linear between them.
            degree: Of the Lagrange element that holds it. With 1, a grid's values are joined
                linearly, and otherwise by cubic splines.
            outside: The value beyond the source's grid or mesh. By default, that ends the run.
        """
        return declare_data(self._program, source, grid, times, degree, outside)

    def series(self, times: ArrayLike, values: ArrayLike) -> Expr:
        """Data that depend on time, such as a measurement: linear between `times`, time first."""
        return self._timing.add_series(np.asarray(times, float), np.asarray(values, float)).symbol

    def indicator(self, subdomain: Region) -> fem.Function:
        """The function that is 1 in a subdomain and 0 elsewhere."""
        space = self._program.space(("DG", 0))
        return self._program.marker(space, space.V.dofmap.list[self.domain.cells(subdomain)])

    def pieces(self, subdomain: Region | None = None) -> list[fem.Function]:
        """The indicator of each connected piece of a subdomain, or of the mesh."""
        space = self._program.space(("DG", 0))
        dofs = [space.V.dofmap.list[cells] for cells in pieces(self.domain, subdomain)]
        return [self._program.marker(space, own) for own in dofs]

    def hat(self, boundary: Region | None) -> fem.Function:
        """The piecewise linear function that is 1 on a boundary and 0 at all other vertices."""
        space = self._program.space(("Lagrange", 1))
        return self._program.marker(space, space.facet_mask(self.domain.facets(boundary)))

    def facet_measures(self, boundary: Region | None) -> list[tuple[Measure, Side]]:
        """For integrals that read the same on an outer boundary and on an interface.

        Returns:
            Those of `ds(boundary)` and `dS(boundary)` that have facets, each with a function that
            takes an expression as it is, or from the side "+".
        """
        return self._program.facet_measures(boundary)

    def integral(self, form: ufl.Form) -> Expr:
        """The value of a form, as a symbol. It is evaluated wherever it is used."""
        return self._program.defer(self._program.integral(form, "m.integral"))

    def at(
        self, value: Expr, place: Expr, *, on: Region | None = None, outside: Expr | None = None
    ) -> Expr:
        """The value of an expression at a place in space, wherever it is used: a sensor.

        If the expression holds a test function, this is a form: a point source for a residual.

        Args:
            value: Made of fields, their gradients, `m.x` and anything uniform. It may be a vector.
            place: Its coordinates. They may depend on time, controls and parameters.
            on: The subdomain to look in. Default: the whole mesh.
            outside: The value while the place is not in it. By default, that ends the run.
        """
        return self._places.at(value, place, on, outside)

    def gauge(
        self, boundary: Region, through: Expr, along: ArrayLike, *, outside: Expr | None = None
    ) -> Expr:
        """The distance from a place, along a line, to where that crosses a boundary.

        It is the first crossing ahead; if there is none, the nearest behind, which is negative.

        Args:
            boundary: A front, a surface or an interface.
            through: The place, as for `at`.
            along: The direction, as numbers.
            outside: The value while the line misses the boundary. By default, that ends the run.
        """
        return self._places.gauge(boundary, through, along, outside)

    def old(self, u: Expr) -> Expr:
        """The value of fields at the start of the step, carried along by the mesh."""
        return self._stepping.past(u, "m.old")[0]

    def extrapolated(self, u: Expr) -> Expr:
        """An explicit estimate of the new value of fields, to the order of the time scheme."""
        return self._stepping.extrapolated(u, "m.extrapolated")

    def ddt(self, u: Expr) -> Expr:
        """∂u/∂t at a fixed place: the push-forward difference, less the mesh's convection."""
        return self._stepping.ddt(u)

    def dirichlet(self, u: Expr, value: Expr, on: Region | None = None) -> Condition:
        """The condition u = value on a boundary (default: the outer one), for `solve`.

        `u` is a field or a part of it: `u[0]`, `ufl.split(up)[0]`. `value` may depend on position,
        normal, time, controls and any fields. Where two conditions meet, the later one holds.
        """
        return self._awaited(Dirichlet(Part.of(u, self._program, "m.dirichlet"), value, on))

    def slip(self, u: Expr, on: Region | None = None, *, velocity: Expr | None = None) -> Condition:
        """The condition u·n = 0 on a wall at rest, or u·n = velocity·n on any wall, for `solve`."""
        part = Part.of(u, self._program, "m.slip")
        if part.shape != (self.domain.dim,):
            raise InputError(f"m.slip needs a vector of {self.domain.dim} components.")
        return self._awaited(Slip(part, velocity, on))

    def _awaited(self, condition: Condition) -> Condition:
        self._program.pending[condition] = (
            f"A boundary condition for {condition.part.field.name!r} is never used. "
            "Give it to the solve: m.solve(F, u, [condition])."
        )
        return condition

    def solve(
        self,
        residual: ufl.Form,
        u: fem.Function | Sequence[fem.Function],
        bcs: Sequence[Condition] = (),
        *,
        move: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        """The stage: find `u` such that the residual vanishes for all test functions.

        Args:
            residual: A form in the fields and their test functions, or `a == L`. If it is not
                linear in `u`, Newton's method starts from the present values.
            u: The unknown field, or several that are solved for together.
            bcs: Conditions from `dirichlet` and `slip`.
            move: One of the unknowns, as the mesh velocity. The residual is then taken on the mesh
                that it has moved: implicit motion, for stiff fronts.
            petsc_options: Options for this stage's KSP and SNES.
        """
        equations.solve(self._program, self._stepping, residual, u, bcs, move, petsc_options or {})

    def assign(self, u: Expr, value: Expr, on: Region | None = None) -> None:
        """The stage: interpolate `value` into a field or a part of it, maybe in a region."""
        part = Part.of(u, self._program, "m.assign")
        equations.assign(self._program, part, value, on, f"The assignment to {part.field.name!r}")
        self._program.pending.pop(part.field, None)

    def move(self, velocity: Expr) -> None:
        """The stage: move the nodes over one step with a velocity, a field or any expression.

        In `at_start`, it is the displacement that gives the first shape.
        """
        equations.move(self._program, self._stepping, velocity)

    def conserve(self, name: str, form: ufl.Form, u: Expr) -> None:
        """Keep an integral through changes of topology, by adding to a field around each of them.

        Args:
            name: That of the loss in each event.
            form: Such as the heat, with the latent heat.
            u: A scalar field in it, or one component of a field.
        """
        conservation.conserve(self._program, name, form, u)

    def conserve_volume(self, keep: bool = True) -> None:
        """When a piece vanishes, let the other fronts of its neighbour make up for its volume."""
        self._program.keeps_volume = bool(keep)

    def at_start(self) -> AbstractContextManager[None]:
        """The stages in this `with` block run once, before the first step."""
        return self._program.during(START)

    def at_end(self) -> AbstractContextManager[None]:
        """The stages in this `with` block run once, after the last step."""
        return self._program.during(END)

    def stop_when(
        self,
        value: ufl.Form | Expr,
        *,
        above: float | None = None,
        below: float | None = None,
        on: Region | None = None,
        required: bool = True,
    ) -> None:
        """End the run at the instant when a value reaches a level. That time is differentiated.

        Args:
            value: As for a cost; or an expression that varies in space, of which any node counts.
            above: The level that it rises to.
            below: The level that it falls to.
            on: The subdomain or boundary whose nodes count. Default: all nodes.
            required: Whether a run that no event ends gives a warning, and `minimize` avoids it.
        """
        quantities.watch(self._program, value, (below, above), on, required)

    def limit_step(self, rate: ufl.Form | Expr, reason: str, on: Region | None = None) -> None:
        """Warn if a fixed step is longer than 1 / `rate`, where the equations become unstable.

        Args:
            rate: A number, or an expression that is taken at the nodes of `on`. It is not negative.
            reason: Ends the sentence "The time step is too long for …".
            on: A subdomain or a boundary. Default: all nodes.
        """
        quantities.add_guard(self._program, rate, on, reason, None)

    def warn(self, message: str) -> None:
        """Warn about the description itself. It shows once, and is kept for the report."""
        warn(message, self.domain.comm)

    def warn_if(
        self, value: ufl.Form | Expr, above: float, message: str, on: Region | None = None
    ) -> None:
        """Warn if a value is above a level after any step, where the model no longer holds.

        Args:
            value: A number, or an expression that is taken at the nodes of `on`.
            above: The level, which is not negative.
            message: Whole sentences: what is wrong, and what to do.
            on: A subdomain or a boundary. Default: all nodes.
        """
        if not (is_number(above) and 0 <= above < np.inf):
            raise InputError(f"m.warn_if needs a number from 0 up for its level, not {above!r}.")
        quantities.add_guard(self._program, value, on, message, float(above))

    def running_cost(self, value: ufl.Form | Expr) -> None:
        """Add the integral of `value` over time, by the problem's `time_rule`.

        Here and below, a value is a form, or a scalar of `integral`, `at`, controls and series.
        """
        self._tally.integrate(COST, value, "The running cost")

    def final_cost(self, value: ufl.Form | Expr) -> None:
        """Add `value` at the end of the run."""
        self._tally.measure(COST, value, END, "The final cost")

    def cost_at(self, times: float | Iterable[float], value: ufl.Form | Expr) -> None:
        """Add `value` at each of `times`."""
        steps = self._timing.at(times)
        self._tally.measure(COST, value, steps, "The cost at chosen times")

    def fit(
        self,
        name: str,
        value: ufl.Form | Expr,
        times: ArrayLike,
        readings: ArrayLike,
        noise: ArrayLike,
        *,
        unit: str = "",
    ) -> None:
        """Add ½ Σ ((value − reading) / noise)² to the cost, and observe the value.

        Args:
            name: Its name in results.
            value: As for a cost: what the instrument measures.
            times: When the readings were taken: any times within the run.
            readings: One for each time, with NaN for a gap.
            noise: Their standard deviation: one for all, or one for each.
            unit: As for `field`.
        """
        fit = checked_fit(checked_name(name), times, readings, noise, self._timing.timeline)
        self._program.look.set_unit(name, unit)
        self._tally.fit(name, value, fit)

    def constrain(
        self,
        name: str,
        value: ufl.Form | Expr,
        *,
        lower: float = -np.inf,
        upper: float = np.inf,
        when: Literal["final", "always", "integrated"] = "final",
        on: Region | None = None,
        unit: str = "",
    ) -> None:
        """Require lower ≤ value ≤ upper. Equal limits make an equality.

        Args:
            name: Its name in results.
            value: As for a cost; or an expression that varies in space, limited at each node.
            lower: The least value allowed.
            upper: The greatest.
            when: At the end of the run, at the end of every step, or for the integral over time.
            on: The subdomain or boundary whose nodes are limited. Default: all nodes.
            unit: As for `field`.
        """
        program, where = self._program, f"The constraint {name!r}"
        if any(isinstance(limit, ufl.classes.Expr) for limit in (lower, upper)):
            raise InputError(
                f"{where} needs numbers as limits. Take a symbol from the value instead: "
                "m.constrain(name, value - limit, upper=0)."
            )
        check_limits(lower, upper, f"the constraint {name!r}")
        if when not in ("final", "always", "integrated") or (lower, upper) == (-np.inf, np.inf):
            raise InputError(f'{where} needs a limit, and when="final", "always" or "integrated".')
        quantity = Quantity(
            "constraint", program.claim(name, unit), when == "integrated", when == "always"
        )
        program.constraints[name] = Constraint(float(lower), float(upper), quantity.stepwise, when)
        steps = END if when == "final" else MARCH
        if quantity.summed:
            self._tally.integrate(quantity, value, where)
        elif quantities.varies_in_space(value, where):
            quantities.measure_at_nodes(program, quantity, value, on, steps)
        else:
            self._tally.measure(quantity, value, steps, where)

    def observe(self, name: str, value: ufl.Form | Expr, *, unit: str = "") -> None:
        """Record a number at each time level, or, if `value` varies in space, a derived field."""
        program, where = self._program, f"The observable {name!r}"
        quantity, steps = Quantity("observable", program.claim(name, unit)), LEVELS
        if not quantities.varies_in_space(value, where):
            self._tally.measure(quantity, value, steps, where)
            return
        with program.during(steps, closing=True, observes=True):
            program.fields[name] = quantities.nodal_field(program, name, value, None, where)

    def observe_final(self, name: str, value: ufl.Form | Expr, on: Region | None = None) -> None:
        """Record, after `at_end`, a number or the values of an expression at a region's nodes."""
        program, where = self._program, f"The observable {name!r}"
        quantity = Quantity("final value", program.claim(name))
        if quantities.varies_in_space(value, where):
            quantities.measure_at_nodes(program, quantity, value, on, END)
        else:
            self._tally.measure(quantity, value, END, where)

    def units(
        self, *, length: str = "", time: str = "", of: Mapping[str, str] | None = None
    ) -> None:
        """Name the units, as labels for pictures and reports. Nothing is converted.

        Args:
            length: That of the mesh.
            time: That of the steps.
            of: By name, those of what ready-made physics declare, such as `{"u": "m/s"}`.
        """
        look = self._program.look
        look.length = checked_unit(length, "length") or look.length
        look.time = checked_unit(time, "time") or look.time
        for name, unit in (of or {}).items():
            look.set_unit(name, unit)

    def draw(
        self,
        *,
        color: str | None = None,
        flow: str | None = None,
        target: ArrayLike | None = None,
        mirror: bool | None = None,
    ) -> None:
        """Choose what the pictures of the domain show.

        Args:
            color: The field that colours it. Default: the first.
            flow: The field for arrows, or "" for none. Default: "u", or the first vector but "w".
            target: Drawn over it: positions in 1D, an outline (n, 2), or a net (n, m, 3).
            mirror: Whether to show it on both sides of x[0] = 0. Default: if it is about an axis.
        """
        given = {"color": color, "flow": flow, "target": target, "mirror": mirror}
        vars(self._program.look).update({k: v for k, v in given.items() if v is not None})
