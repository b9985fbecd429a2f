"""All controls of a problem as one flat array, and what depends on that array alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.assembly.kernels import Compiler
from fbcontrol.errors import InputError, agreed, caution, together
from fbcontrol.model.controls import DURATION, Control, checked_array
from fbcontrol.model.program import Program
from fbcontrol.sweep.priors import Priors

if TYPE_CHECKING:
    from fbcontrol.sweep.norms import Gram

type Controls = Mapping[str, ArrayLike] | ArrayLike | None
"""Arrays or numbers by name, one number for all, a flat array, or None for the initial values."""

type ByName = Mapping[str, Floats]


class ControlSpace:
    """Lays the controls end to end, in the order of their declaration."""

    def __init__(self, program: Program, compiler: Compiler, controls: Iterable[Control]) -> None:
        self._program, self._compiler = program, compiler
        self.controls = {control.name: control.checked() for control in controls}
        ends = np.cumsum([control.size for control in self.controls.values()], dtype=int)
        self.size = int(ends[-1]) if len(ends) else 0
        self._slices = {
            name: slice(end - control.size, end)
            for (name, control), end in zip(self.controls.items(), ends, strict=True)
        }
        bounds = np.concatenate([self.join("lower"), self.join("upper")])
        agreed(program.domain.comm, bounds, "The bounds of the controls")
        self.priors = Priors(self.controls, program.domain.comm)
        self._limited = {f"{c.name} rate": c for c in self.controls.values() if c.rate is not None}

    def join(self, attribute: str) -> Floats:
        """The flat array of the controls' `initial`, `lower` or `upper`."""
        return np.concatenate(
            [[], *(getattr(c, attribute).ravel() for c in self.controls.values())]
        )

    def pack(self, controls: Controls) -> Floats:
        """A new flat array. A control that a dictionary leaves out takes its initial value."""
        flat = self.join("initial")
        if isinstance(controls, Mapping):
            for name, value in controls.items():
                if name not in self.controls:
                    known = ", ".join(map(repr, self.controls)) or "none"
                    raise InputError(f"The problem has no control {name!r}. Its controls: {known}.")
                shape = self.controls[name].shape
                flat[self._slices[name]] = checked_array(
                    value, shape, f"The control {name!r}"
                ).ravel()
        elif hasattr(controls, "cost"):
            raise InputError(
                f"A {type(controls).__name__} cannot stand for controls. "
                "Give result.controls, or a dictionary by name."
            )
        elif controls is not None and len(self.controls) == 1 and np.ndim(controls) > 1:
            return self.pack(dict.fromkeys(self.controls, controls))
        elif controls is not None:
            flat[:] = checked_array(controls, (self.size,), "The flat array of the controls")
        if not np.isfinite(flat).all():
            raise InputError("A control is infinite. Give finite values.")
        return flat

    def pack_alike(self, controls: Controls, what: str = "The controls") -> Floats:
        """`pack`, for all ranks together. Refuses controls that differ between them."""
        comm = self._program.domain.comm
        return agreed(comm, together(comm, lambda: self.pack(controls)), what)

    def warn_if_outside(self, flat: Floats) -> None:
        """Of a plain run, which takes its controls as they are."""
        for name, values in self.unpack(flat).items():
            if (values != values.clip(self.controls[name].lower, self.controls[name].upper)).any():
                caution(
                    f"The control {name!r} is outside its bounds in this run, while the optimiser "
                    "would start inside. Give it an initial value between them.",
                    self._program.domain.comm,
                )

    def unpack(self, flat: Floats) -> dict[str, Floats]:
        """Views of a flat array, by name."""
        return {
            name: flat[self._slices[name]].reshape(c.shape) for name, c in self.controls.items()
        }

    def _grams(self, attribute: str) -> list[tuple[slice, "Gram"]]:
        norms = {name: norm for name, c in self.controls.items() if (norm := getattr(c, attribute))}
        if not norms:
            return []
        from fbcontrol.sweep.norms import Gram

        program = self._program
        return [
            (self._slices[name], Gram(program.controls[name], norm, program, self._compiler))
            for name, norm in norms.items()
        ]

    @cached_property
    def _metrics(self) -> list[tuple[slice, "Gram"]]:
        return self._grams("metric")

    @cached_property
    def _costs(self) -> list[tuple[slice, "Gram"]]:
        return self._grams("cost")

    def gram(self, flat: Floats) -> Floats:
        """M c, for the matrix M of the inner product."""
        return np.concatenate([[], *(gram.apply(flat[part]) for part, gram in self._metrics)])

    def riesz(self, flat: Floats) -> Floats:
        """M⁻¹ d."""
        return np.concatenate([[], *(gram.solve(flat[part]) for part, gram in self._metrics)])

    def _cost_terms(self, flat: Floats) -> Floats:
        terms = np.zeros((2, self.size))
        for part, gram in self._costs:
            terms[:, part] = gram.terms(flat[part])
        return terms

    def _stretch(self, flat: Floats) -> "_Stretch":
        unit, free = np.zeros(self.size), self.controls.get(DURATION)
        if free is None or free.span is None:
            return _Stretch(1.0, unit)
        unit[self._slices[DURATION]] = 1
        return _Stretch(float(unit @ flat) / (free.span[1] - free.span[0]), unit / (unit @ flat))

    def _own_terms(self, flat: Floats, weights: ByName) -> list[tuple[int, float, Floats]]:
        """Of the controls' own cost plus weights · rates: each term's power, value and gradient."""
        growing, falling = self._cost_terms(flat)
        linear = self._slopes_transposed(weights)
        surprise = self.priors.precision(offset := flat - self.priors.mean)
        return [
            (0, float(offset @ surprise) / 2, surprise),
            (1, flat @ growing / 2, growing),
            (-1, flat @ (falling / 2 + linear), falling + linear),
        ]

    def cost(self, flat: Floats) -> float:
        """The controls' own cost, with their priors."""
        factor = self._stretch(flat).factor
        return sum(factor**power * value for power, value, _ in self._own_terms(flat, {}))

    def derivative(self, flat: Floats, weights: ByName) -> Floats:
        """That of the controls' own cost plus Σ weights · rates."""
        stretch = self._stretch(flat)
        return np.sum([stretch.gradient(*term) for term in self._own_terms(flat, weights)], axis=0)

    def hessian(
        self, flat: Floats, direction: Floats, weights: ByName, curvatures: ByName
    ) -> Floats:
        """Its Hessian's action, plus that of Gᵀ diag(curvatures) G for the rates' Jacobian G."""
        stretch, rates = self._stretch(flat), self.rates(flat)
        bent = {
            name: curvatures[name]
            * (slope / stretch.factor - rates[name] * (stretch.log @ direction))
            for name, slope in self._slopes(direction).items()
            if name in curvatures
        }
        linear = self._slopes_transposed(bent)
        second = [self.priors.precision(direction), *self._cost_terms(direction)]
        terms = zip(self._own_terms(flat, weights), second, strict=True)
        actions = (stretch.action(*term, action, direction) for term, action in terms)
        return sum(actions, stretch.gradient(-1, float(flat @ linear), linear))

    def rates(self, flat: Floats) -> dict[str, Floats]:
        """The rates of change that are limited, by the name of their constraint."""
        factor = self._stretch(flat).factor
        return {name: slopes / factor for name, slopes in self._slopes(flat).items()}

    def rate_jacobian(self, flat: Floats) -> dict[str, Floats]:
        """The partial derivatives of `rates`."""
        stretch, rates = self._stretch(flat), self.rates(flat)
        columns = [self._slopes(unit) for unit in np.eye(self.size)] if rates else []
        return {
            name: np.column_stack([column[name] for column in columns]) / stretch.factor
            - np.outer(values, stretch.log)
            for name, values in rates.items()
        }

    def _slopes(self, flat: Floats) -> dict[str, Floats]:
        slopes = {}
        for name, control in self._limited.items():
            rows = flat[self._slices[control.name]].reshape(control.shape[0], -1)
            steps = np.diff(np.asarray(control.times))[:, None]
            slopes[name] = (np.diff(rows, axis=0) / steps).ravel()
        return slopes

    def _slopes_transposed(self, weights: ByName) -> Floats:
        image = np.zeros(self.size)
        for name in (name for name in self._limited if name in weights):
            control = self._limited[name]
            steps = np.diff(np.asarray(control.times))[:, None]
            slopes = np.pad(np.reshape(weights[name], (len(steps), -1)) / steps, ((1, 1), (0, 0)))
            image[self._slices[control.name]] = -np.diff(slopes, axis=0).ravel()
        return image


@dataclass(frozen=True)
class _Stretch:
    """The factor S by which a free duration lengthens time, for terms of the form Sᵖ q(c).

    Attributes:
        log: The gradient of log S.
    """

    factor: float
    log: Floats

    def gradient(self, p: int, q: float, dq: Floats) -> Floats:
        return self.factor**p * (dq + p * q * self.log)

    def action(self, p: int, q: float, dq: Floats, ddq: Floats, direction: Floats) -> Floats:
        change = self.log @ direction
        own = p * self.log * (dq @ direction + (p - 1) * change * q)
        return self.factor**p * (ddq + p * change * dq + own)
