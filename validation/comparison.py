"""What a validation case is, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """A computed value beside its reference: one row of the table.

    Attributes:
        quantity: What is compared.
        value: What fbcontrol gives.
        reference: The exact or published value.
        tolerance: The largest error that passes.
    """

    quantity: str
    value: float
    reference: float
    tolerance: float

    @property
    def error(self) -> float:
        """The relative error, or the absolute one if the reference is 0."""
        return abs(self.value - self.reference) / (abs(self.reference) or 1.0)

    @property
    def passed(self) -> bool:
        """Whether the error is within the tolerance. A NaN is not."""
        return self.error <= self.tolerance


type Case = Callable[[], list[Comparison]]
"""Runs on all ranks. The tests call the same function with a coarser resolution.

A module `*_cases.py` in this folder lists its cases by name in a dictionary `CASES`.
"""
