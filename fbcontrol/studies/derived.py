"""Problems that are made of others, and their evaluations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import trial
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.evaluation import Evaluation
from fbcontrol.sweep.problem import Problem


class Delegate:
    """Whatever it does not have itself is that of `_inner`."""

    _inner: Any

    def __getattr__(self, name: str) -> Any:
        if name == "_inner":
            raise AttributeError(name)
        return getattr(self._inner, name)


class Derived(Delegate, Problem):
    """It has the controls, the mesh and the steps of another problem, and a cost of its own."""

    def __init__(self, inner: Problem) -> None:
        self._inner = inner
        self._last: tuple[Evaluation, Floats] | None = None

    @property
    def is_fit(self) -> bool:
        """False: Gauss–Newton and error bars are for one problem."""
        return False

    def _fingerprint(self) -> Floats:
        return self._inner._fingerprint()

    def _at(self, controls: Controls) -> Evaluation:
        flat, inputs = self._space.pack_alike(controls), self._fingerprint()
        if self._last and all(
            map(np.array_equal, (flat, inputs), (self._last[0].controls, self._last[1]))
        ):
            return self._last[0]
        return self._remembered(flat)

    def _remembered(self, controls: Controls) -> Evaluation:
        self._last = self.evaluate(controls), self._fingerprint()
        return self._last[0]


class Extended(Derived):
    """For the optimiser alone: a problem with more controls after its own, which no run sees."""

    def __init__(self, inner: Problem, sizes: Mapping[str, int]) -> None:
        super().__init__(inner)
        self.controls: Any = inner.controls | dict.fromkeys(sizes)
        self._sizes, self._count = dict(sizes), sum(sizes.values())
        self._first_run: Evaluation | None = None

    def _extended(self, run: Any, controls: Floats) -> Evaluation:
        """Its evaluation, from the run of the inner problem."""
        raise NotImplementedError

    def _extra_for(self, run: Any) -> Floats:
        """The best extra controls for a run."""
        raise NotImplementedError

    @property
    def has_plans(self) -> bool:
        return self._inner.has_plans

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        (lower, upper), free = self._inner.bounds, np.full(self._count, np.inf)
        return np.append(lower, -free), np.append(upper, free)

    def pack(self, controls: Any = None) -> Floats:
        given = dict(controls or {})
        extra = [given.pop(name, np.zeros(size)) for name, size in self._sizes.items()]
        return np.hstack([self._inner.pack(given), *extra])

    def unpack(self, flat: Floats) -> dict[str, Floats]:
        own, *extra = np.split(flat, np.cumsum([self._space.size, *self._sizes.values()])[:-1])
        return self._inner.unpack(own) | dict(zip(self._sizes, extra, strict=True))

    def gram(self, flat: Floats) -> Floats:
        return np.append(self._inner.gram(flat[: -self._count]), flat[-self._count :])

    def riesz(self, derivative: Floats) -> Floats:
        return np.append(self._inner.riesz(derivative[: -self._count]), derivative[-self._count :])

    def evaluate(self, controls: Any = None, plan: Any = None) -> Evaluation:
        run, self._first_run, own = self._first_run, None, controls[: -self._count]
        if run is None or not np.array_equal(run.controls, own):
            run = self._inner.evaluate(own, plan)
        return self._extended(run, controls)

    def start(self, controls: Floats) -> Floats:
        """The inner problem's flat controls, with the extra ones that suit them."""
        with trial():
            self._first_run = run = self._inner.evaluate(np.clip(controls, *self._inner.bounds))
        return np.append(run.controls, self._extra_for(run))


def started(problem: Problem, controls: Floats) -> Floats:
    """The flat controls that an optimiser begins with. It will find their run made."""
    return problem.start(controls) if isinstance(problem, Extended) else controls


class ExtendedEvaluation(Delegate, Evaluation):
    """That of an `Extended` problem, with the values of the `extra` controls."""

    def __init__(self, run: Evaluation, controls: Floats) -> None:
        self._inner, self.controls, self.extra = run, controls, controls[len(run.controls) :]

    def _miss(self) -> Any:
        miss = self._inner._miss()
        return miss and (miss[0], lambda: np.append(miss[1](), 0 * self.extra))
