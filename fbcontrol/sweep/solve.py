"""The stage that solves R(y; z) = 0 for y, with given values on some dofs.

All derivatives come from the scalar L = R(y; z)·λ: R with a function for its test function.
With A = ∂R/∂y on the free dofs, the tangent solves A ẏ = −(∂R/∂z) ż, and the adjoint solves
Aᵀλ = −ȳ and adds ∂L/∂z to each z̄. The node positions are one of the z. If the solve moves them,
x = x₀ + s·w, then a variation of w is also one of x, and x̄ also acts on w and s.
"""

from collections.abc import Collection, Sequence
from functools import partial
from operator import mul

import numpy as np
import ufl

from fbcontrol.arrays import Floats
from fbcontrol.assembly import derivatives
from fbcontrol.assembly.kernels import Compiler, Vector
from fbcontrol.errors import RunError, anywhere
from fbcontrol.model import forms
from fbcontrol.model.operations import Equation
from fbcontrol.model.variables import Field, Variable
from fbcontrol.solvers.memory import Memory
from fbcontrol.solvers.newton import Newton
from fbcontrol.solvers.systems import DiagonalSystem, Loads, SparseSystem
from fbcontrol.sweep.stages import (
    ADJOINT,
    CURVATURE,
    FORWARD,
    TANGENT,
    Arrays,
    Frame,
    Lagrangian,
    Stage,
    accumulate,
    add_product_curvature,
    assign,
)


class SolveStage(Stage):
    """Runs an `Equation`."""

    def __init__(
        self, equation: Equation, active: Collection[Variable], compiler: Compiler, memory: Memory
    ) -> None:
        self._equation, self._compiler, self._memory = equation, compiler, memory
        self._unknowns, self._motion, self.writes = (
            equation.unknowns,
            equation.motion,
            equation.writes,
        )
        self._fields = [unknown.field for unknown in self._unknowns]
        self._is_active = self._fields[0] in active
        self._inputs = [variable for variable in equation.inputs if variable in active]
        self._varied_data = [u for u in self._unknowns if u.data in active]
        self._stretched = self._motion if self._motion and self._motion.factor in active else None
        self._framed = [*equation.reads, *self.writes]
        self._prepared = -1
        # The region of all its unknowns may have vanished. They then have their data, or 0.
        domain = self._fields[0].space.domain
        has_dofs = any(unknown.free.any() for unknown in self._unknowns)
        self._is_idle = domain.may_be_empty and not anywhere(domain.comm, has_dofs)

    def prepare(self, action: int) -> None:
        due = range(self._prepared + 1, (action if self._is_active else FORWARD) + 1)
        if FORWARD in due:
            self._prepare_forward()
        if ADJOINT in due:
            self._prepare_adjoint()
        if TANGENT in due:
            self._prepare_tangent()
        if CURVATURE in due:
            self._lagrangian.prepare_curvatures()
        self._prepared = max(action, self._prepared)

    def _jacobian(self, residual: ufl.Form, field: Field) -> ufl.Form:
        trial = derivatives.argument(field, 1)
        block = derivatives.derivative(residual, field, trial)
        if (motion := self._motion) and field is motion.velocity:
            scaled = forms.map_integrands(partial(mul, motion.factor.symbol), residual)
            moved = derivatives.derivative(scaled, motion.positions, trial)
            return derivatives.total([block, moved])
        return block

    def _prepare_forward(self) -> None:
        equation, residuals = self._equation, [unknown.residual for unknown in self._unknowns]
        self._system: DiagonalSystem | SparseSystem
        self._newton = None
        if equation.diagonal:
            self._system = DiagonalSystem(equation, self._compiler)
        else:
            blocks = {
                (i, j): block
                for i, residual in enumerate(residuals)
                for j, field in enumerate(self._fields)
                if not (block := self._jacobian(residual, field)).empty()
            }
            self._system = SparseSystem(equation, blocks, self._compiler, self._memory)
            symbols = [field.symbol for field in self._fields]
            if self._motion or not derivatives.is_linear(residuals, blocks.values(), symbols):
                self._newton = Newton(self._system, equation.petsc_options)
        if self._newton is None:  # The residual is then needed only where the free dofs are zero.
            zeros = {u.field.symbol: 0 * u.field.symbol for u in self._unknowns if not u.data}
            residuals = [forms.substitute(residual, zeros) for residual in residuals]
        self._residuals = self._compile(residuals)

    def _prepare_adjoint(self) -> None:
        self._multipliers = [field.like(f"multiplier of {field.name}") for field in self._fields]
        form = derivatives.total(
            forms.substitute(unknown.residual, {unknown.field.test: multiplier.symbol})
            for unknown, multiplier in zip(self._unknowns, self._multipliers, strict=True)
        )
        self._lagrangian = Lagrangian(form, [*self._inputs, *self._fields], self._compiler)
        self._lagrangian.prepare_gradients([*self._inputs, *(u.field for u in self._varied_data)])

    def _prepare_tangent(self) -> None:
        given = [*self._inputs, *(unknown.field for unknown in self._varied_data)]
        self._changes = self._compile(
            [derivatives.change(u.residual, given) for u in self._unknowns]
        )

    def _compile(self, vectors: list[ufl.Form]) -> list[Vector | None]:
        return [None if form.empty() else self._compiler.vector(form) for form in vectors]

    def _assemble(self, vectors: list[Vector | None]) -> list[Floats]:
        pairs = zip(vectors, self._fields, strict=True)
        return [vector.assemble() if vector else field.zero for vector, field in pairs]

    def _failure(self, frame: Frame, error: RunError) -> RunError:
        return RunError(f"{self._equation.name} failed in step {frame.step}: {error}")

    def _solve(self, frame: Frame, loads: Loads, transpose: bool = False) -> Loads:
        """−A⁻¹ b for each load b, or with Aᵀ. It is zero on the dofs that are not free."""
        if self._is_idle:
            return [[field.zero for field in self._fields] for _ in loads]
        try:
            return [[-part for part in x] for x in self._system.solve(frame, loads, transpose)]
        except RunError as error:
            raise self._failure(frame, error) from None

    def forward(self, frame: Frame) -> None:
        given = [u.data.value if u.data else u.field.zero for u in self._unknowns]
        start = self._motion.positions.value if self._motion else np.empty(0)

        def set_free(parts: list[Floats]) -> None:
            for unknown, data, part in zip(self._unknowns, given, parts, strict=True):
                unknown.field.set(data + part if unknown.data else part)
            if motion := self._motion:
                motion.positions.set(start + motion.factor.value * motion.velocity.value)

        if self._newton is None or self._is_idle:
            for unknown in self._unknowns:
                if unknown.data:
                    unknown.field.set(unknown.data.value)
            set_free(*self._solve(frame, [self._assemble(self._residuals)]))
        else:
            guess = [field.value for field in self._fields]
            try:
                self._newton.solve(guess, set_free, lambda: self._assemble(self._residuals))
            except RunError as error:
                raise self._failure(frame, error) from None
        frame.values = [variable.value for variable in self._framed]

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        self.tangents(frame, [dots])

    def tangents(self, frame: Frame, many: Sequence[Arrays]) -> None:
        frame.dots = ()
        reached = [(dots, given) for dots in many if (given := self._given(frame, dots))]
        if not reached:
            return
        loads = []
        for _, given in reached:
            self._lagrangian.set_directions(self._lagrangian.directions(self._moved(given)))
            loads.append(self._assemble(self._changes))
        for (dots, given), parts in zip(reached, self._solve(frame, loads), strict=True):
            for field, part in zip(self._fields, parts, strict=True):
                accumulate(given, field, part)
            given = self._moved(given)
            frame.dots = self._lagrangian.directions(given)
            if motion := self._stretched:
                frame.dots += [dots.get(motion.factor, motion.factor.zero), given[motion.velocity]]
            dots.update({variable: given[variable] for variable in self.writes})

    def _given(self, frame: Frame, dots: Arrays) -> Arrays:
        """The tangents that drive the solve. If there are any, go back to the frame's values."""
        given = {variable: dots[variable] for variable in self._inputs if variable in dots}
        given |= {u.field: dots[u.data] for u in self._varied_data if u.data in dots}
        for field in self._fields:
            dots.pop(field, None)
        motion = self._stretched
        if given or (motion and motion.factor in dots):
            assign(self._framed, frame.values)
            if motion:
                stretching = dots.get(motion.factor, motion.factor.zero)
                accumulate(given, motion.positions, stretching * motion.velocity.value)
        return given

    def _moved(self, dots: Arrays) -> Arrays:
        """`dots` with the tangent of the positions after the solve's own move."""
        dots = dict(dots)
        if (motion := self._motion) and motion.velocity in dots:
            accumulate(dots, motion.positions, motion.factor.value * dots[motion.velocity])
        return dots

    def _through_motion(self, bars: Arrays, into: Arrays) -> None:
        """Let the adjoint of the positions act on the velocity that moved them."""
        if (motion := self._motion) and motion.positions in bars:
            accumulate(into, motion.velocity, motion.factor.value * bars[motion.positions])

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        return next(iter(self._reverse(frame, [bars])), [])

    def adjoints(self, frame: Frame, many: Sequence[Arrays]) -> None:
        self._reverse(frame, many)

    def _reverse(self, frame: Frame, many: Sequence[Arrays]) -> Loads:
        """The multipliers of those adjoints that reach the solve."""
        many = [bars for bars in many if not bars.keys().isdisjoint(self.writes)]
        if not self._is_active or not many:
            return []
        assign(self._framed, frame.values)
        owns: list[Arrays] = [{f: bars.pop(f) for f in self._fields if f in bars} for bars in many]
        for bars, own in zip(many, owns, strict=True):
            self._through_motion(bars, own)
        loads = [[own.get(field, field.zero) for field in self._fields] for own in owns]
        return list(map(self._pass_on, many, owns, self._solve(frame, loads, True)))

    def _pass_on(self, bars: Arrays, own: Arrays, multipliers: list[Floats]) -> list[Floats]:
        """Add to the adjoints of the inputs. `own` holds those of the unknowns."""
        assign(self._multipliers, multipliers)
        gradients = self._lagrangian.gradients()
        self._through_motion(gradients, own)
        for variable, gradient in gradients.items():
            accumulate(own if variable in self._fields else bars, variable, gradient)
        for unknown in self._varied_data:
            if unknown.data and unknown.field in own:
                accumulate(bars, unknown.data, np.where(unknown.free, 0, own[unknown.field]))
        if (motion := self._stretched) is None:
            return multipliers
        moved = bars.get(motion.positions, motion.positions.zero)
        accumulate(bars, motion.factor, np.array([moved @ motion.velocity.value]))
        return [*multipliers, moved]

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        if frame.multipliers and frame.dots:
            assign(self._framed, frame.values)
            assign(self._multipliers, frame.multipliers[: len(self._fields)])
            directions = frame.dots[: len(self._lagrangian.varied)]
            for variable, row in self._lagrangian.curvatures(directions).items():
                accumulate(bars, variable, row)
            if motion := self._stretched:
                pair = motion.factor, motion.velocity
                add_product_curvature(bars, frame.multipliers[-1], pair, frame.dots[-2:])

    def release(self, reuse: bool) -> None:
        if self._prepared >= FORWARD:
            self._system.release(reuse)
