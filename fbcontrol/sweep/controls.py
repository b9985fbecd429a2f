"""All controls of a problem as one flat array, and what depends on that array alone."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.assembly.kernels import Compiler
from fbcontrol.errors import InputError, agreed, together
from fbcontrol.model.controls import checked_array
from fbcontrol.model.program import Program

if TYPE_CHECKING:
    from fbcontrol.sweep.norms import Gram

type Controls = Mapping[str, ArrayLike] | ArrayLike | None
"""Arrays or numbers by name, one number for all, a flat array, or None for the initial values."""


class ControlSpace:
    """Lays the controls end to end, in the order of their declaration."""

    def __init__(self, program: Program, compiler: Compiler) -> None:
        self._program, self._compiler = program, compiler
        self.controls = {name: given.control.checked() for name, given in program.controls.items()}
        ends = np.cumsum([control.size for control in self.controls.values()], dtype=int)
        self.size = int(ends[-1]) if len(ends) else 0
        self._slices = {
            name: slice(end - control.size, end)
            for (name, control), end in zip(self.controls.items(), ends, strict=True)
        }
        bounds = np.concatenate([self.join("lower"), self.join("upper")])
        agreed(program.domain.comm, bounds, "The bounds of the controls")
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

    def penalty(self, flat: Floats) -> Floats:
        """G c, for the controls' own cost ½ cᵀG c."""
        image = np.zeros(self.size)
        for part, gram in self._costs:
            image[part] = gram.apply(flat[part])
        return image

    def rates(self, flat: Floats) -> dict[str, Floats]:
        """The rates of change that are limited, by the name of their constraint."""
        rates = {}
        for name, control in self._limited.items():
            rows = flat[self._slices[control.name]].reshape(control.shape[0], -1)
            rates[name] = (
                np.diff(rows, axis=0) / np.diff(np.asarray(control.times))[:, None]
            ).ravel()
        return rates

    def rates_transposed(self, weights: Mapping[str, Floats]) -> Floats:
        """The derivative of Σ weights · rates."""
        image = np.zeros(self.size)
        for name in (name for name in self._limited if name in weights):
            control = self._limited[name]
            steps = np.diff(np.asarray(control.times))[:, None]
            slopes = np.pad(np.reshape(weights[name], (len(steps), -1)) / steps, ((1, 1), (0, 0)))
            image[self._slices[control.name]] = -np.diff(slopes, axis=0).ravel()
        return image
