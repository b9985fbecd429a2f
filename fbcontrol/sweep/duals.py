"""Hyper-dual numbers, which carry exact first and second derivatives through + − × and /."""

from fbcontrol.model.operations import Number


class Dual:
    """A value, its derivatives along two directions, and the mixed derivative along both."""

    __array_ufunc__ = None  # So that NumPy leaves its arithmetic with a Dual to this class.

    def __init__(self, value: Number, first: Number, second: Number, mixed: Number = 0.0) -> None:
        self.parts = value, first, second, mixed

    def __float__(self) -> float:
        return float(self.parts[0])

    def __add__(self, other: Number) -> "Dual":
        return Dual(*(a + b for a, b in zip(self.parts, parts(other), strict=True)))

    def __mul__(self, other: Number) -> "Dual":
        (a, b, c, d), (e, f, g, h) = self.parts, parts(other)
        return Dual(a * e, a * f + b * e, a * g + c * e, a * h + b * g + c * f + d * e)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Dual":
        return self * -1.0

    def __sub__(self, other: Number) -> "Dual":
        return self + -other

    def __rsub__(self, other: Number) -> "Dual":
        return -self + other

    def __truediv__(self, other: Number) -> "Dual":
        return self * (1 / other)

    def __rtruediv__(self, other: Number) -> "Dual":
        a, b, c, d = self.parts
        return Dual(1 / a, -b / a**2, -c / a**2, (2 * b * c / a - d) / a**2) * other


def parts(number: Number) -> tuple[Number, ...]:
    """Those of a `Dual`, or of a constant."""
    return number.parts if isinstance(number, Dual) else (number, *[0.0 * number] * 3)
