"""Rank the stable sets of shifts of an order by their error. The best is that order's default.

Usage: .venv/bin/python scripts/search_shifts.py ORDER
"""

import itertools
import sys

import numpy as np

from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.shifts import Shifts
from wsld_mpi.operators.stability import unstable_angle

REACH = 5
ALPHAS = np.concatenate([[1.0001, 1.001], np.linspace(1.01, 2, 100)]).tolist()
ANGLE = 2 * np.pi / 32  # a wave of 32 cells


def worst_error(shifts: Shifts) -> float:
    """The symbol's largest relative error over all α."""
    symbols = [shifts.stencil(alpha).symbol(np.array([ANGLE]))[0] for alpha in ALPHAS]
    return float(np.abs(symbols / (1j * ANGLE) ** np.array(ALPHAS) - 1).max())


def search(order: int) -> list[tuple[float, tuple[int, ...]]]:
    sets = (Shifts(order, each) for each in itertools.combinations(range(-REACH, REACH + 1), order))
    stable = (
        s
        for s in sets
        if all(unstable_angle(s, Dispersion(alpha)) is None for alpha in ALPHAS[::-1])
    )
    return sorted((worst_error(shifts), shifts.values) for shifts in stable)


if __name__ == "__main__":
    ranked = search(int(sys.argv[1]))
    print(f"{len(ranked)} stable sets of shifts in -{REACH}..{REACH}; the best:")
    for error, values in ranked[:8]:
        print(f"{error:.3e}  {list(values)}")
