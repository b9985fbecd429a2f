"""A problem that answers with one of the paper's adjoints in place of its derivative."""

from typing import NoReturn, Protocol

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.paper.replay import Replay
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.plan import Plan
from fbcontrol.sweep.problem import Problem


class Adjoint(Protocol):
    """An adjoint system that is written by hand, for one model."""

    def derivative(self, replay: Replay) -> Floats:
        """Its estimate of the partial derivatives, time first, without the control's own cost."""


def refusal(feature: str) -> InputError:
    """The error for something that the paper's adjoints do not cover."""
    return InputError(f"The paper's adjoint cannot handle {feature}. Use the exact adjoint for it.")


class PaperEvaluation:
    """What the optimiser and the check need of an `Evaluation`."""

    plan, stale, follows_plan = None, False, True

    def __init__(self, controls: Floats, replay: Replay, adjoint: Adjoint, penalty: Floats) -> None:
        self._replay, self._adjoint, self._penalty = replay, adjoint, penalty
        run = replay.run
        self.controls, self.cost, self.constraints = controls, run.cost, run.constraints
        self.volume, self.min_quality, self.remeshes = run.volume, run.min_quality, run.remeshes
        self.times, self.stopped, self.warnings = run.times, run.stopped, run.warnings

    def derivative(self, weights: object = None) -> Floats:
        """The paper's flat derivative. There are no constraints to weigh."""
        return self._adjoint.derivative(self._replay).ravel() + self._penalty

    def hessian(self, *_: object) -> NoReturn:
        """The paper has no second derivatives."""
        raise refusal("Newton's method or Hessians")


class PaperProblem(Problem):
    """The same runs and costs as another problem, with the derivative from `adjoint`."""

    def __init__(self, exact: Problem, adjoint: Adjoint) -> None:
        """Share the mesh, the compiled forms and the controls of `exact`."""
        vars(self).update(vars(exact), _latest=None)
        self._adjoint = adjoint
        unsupported = {
            "remeshing (remesh=0 turns it off)": self.remesh is not None,
            "the time scheme bdf2": self._setup.recipe.order > 1,
            "steps that are uneven, free or cut by an event": not self._has_plain_steps(),
            "the trapezoid rule": self._setup.recipe.trapezoid,
            "going on from a state": self._setup.origin is not None,
            "constraints": bool(self.constraints),
            f"a mesh in {self.domain.dim}D": self.domain.dim != 2,
        }
        for feature, present in unsupported.items():
            if present:
                raise refusal(feature)

    def _has_plain_steps(self) -> bool:
        timing = self._first.program.timing
        return timing.timeline.is_even and not timing.is_flexible

    def evaluate(  # type: ignore[override]
        self, controls: Controls = None, plan: Plan | None = None
    ) -> PaperEvaluation:
        """Run forward, and keep every state."""
        self._latest = None
        flat = self._space.pack_alike(controls)
        return PaperEvaluation(
            flat, Replay(self, flat), self._adjoint, self._space.derivative(flat, {})
        )
