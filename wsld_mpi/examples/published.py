"""The maximum errors printed in Tables 1 and 2 of Chen and Deng, arXiv:1304.7425."""

from dataclasses import dataclass
from typing import Any

FIRST_SHIFTS = (1, 2, 1, 0, 1, 2, 1, -2)
SECOND_SHIFTS = (1, 2, 1, -3, 1, 2, 1, -2)


@dataclass(frozen=True)
class Column:
    table: int
    shifts: tuple[int, ...]
    alphas: tuple[float, ...]
    errors: tuple[float, ...]

    @property
    def example(self) -> str:
        return f"paper-{self.table}d"

    @property
    def inverse_spacings(self) -> tuple[int, ...]:
        return (10, 20, 40, 60) if self.table == 1 else (10, 20, 30, 40)

    def settings(self, inverse_spacing: int) -> dict[str, Any]:
        """The domain has length 2, and τ = h²."""
        settings: dict[str, Any] = {"scheme.shifts": self.shifts, "time.steps": inverse_spacing**2}
        for axis, name, alpha in zip("xy", "ab", self.alphas, strict=False):
            settings |= {f"{axis}.cells": 2 * inverse_spacing, f"define.{name}": alpha}
        return settings


COLUMNS = (
    Column(1, FIRST_SHIFTS, (1.1,), (4.7842e-03, 2.5436e-04, 1.9662e-05, 4.1748e-06)),
    Column(1, FIRST_SHIFTS, (1.9,), (5.8264e-03, 5.9999e-04, 4.6242e-05, 9.7725e-06)),
    Column(1, SECOND_SHIFTS, (1.1,), (8.5475e-03, 4.9722e-04, 3.9559e-05, 8.6604e-06)),
    Column(1, SECOND_SHIFTS, (1.9,), (5.5003e-03, 5.7476e-04, 4.4490e-05, 9.4148e-06)),
    Column(2, FIRST_SHIFTS, (1.1, 1.1), (8.6154e-03, 5.4115e-04, 1.2626e-04, 4.3328e-05)),
    Column(2, FIRST_SHIFTS, (1.8, 1.9), (6.5211e-03, 4.4802e-04, 8.8416e-05, 2.7791e-05)),
    Column(2, SECOND_SHIFTS, (1.1, 1.1), (1.0110e-02, 6.3881e-04, 1.4363e-04, 4.8431e-05)),
    Column(2, SECOND_SHIFTS, (1.8, 1.9), (6.6368e-03, 4.5471e-04, 8.9704e-05, 2.8199e-05)),
)
