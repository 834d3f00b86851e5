"""The benchmark's problems."""

from typing import Any

Tables = dict[str, dict[str, Any]]
TIMED_STEPS = slice(8, 24)  # steps 9 to 24, once the guesses have a history


def _axis(name: str, alpha: float, cells: int, factor: str = "1") -> dict[str, Any]:
    coefficient = f"{factor} * {name}**{alpha}"
    return {
        "range": [0, 2],
        "cells": cells,
        "alpha": alpha,
        "left": coefficient,
        "right": f"2 * {coefficient}",
    }


def plume(cells: int, method: str = "gmres", per_line: bool = False, steps: int = 24) -> Tables:
    """The paper's 2D coefficients with τ = h, and a solution that is not a product."""
    return {
        "x": _axis("x", 1.8, cells, "(1 + y / 2)" if per_line else "1"),
        "y": _axis("y", 1.9, cells),
        "problem": {
            "initial": "exp(-((x - 1.2)**2 + (y - 0.9)**2 - (x - 1.2) * (y - 0.9)) / 0.025)",
            "source": "cos(2 * t) * exp(-((x - 0.6)**2 + (y - 1.3)**2) / 0.03)",
        },
        "time": {"end": steps * 2 / cells, "steps": steps},
        "solver": {"method": method},
        "output": {"snapshots": 1},
    }


def line(cells: int, method: str = "gmres") -> Tables:
    """The plume's x axis alone. τ is that of the plume at 1,024², whatever the grid."""
    tables = plume(1024, method)
    del tables["y"]
    tables["x"]["cells"] = cells
    tables["problem"] = {
        "initial": "exp(-(x - 1.2)**2 / 0.025)",
        "source": "cos(2 * t) * exp(-(x - 0.6)**2 / 0.03)",
    }
    return tables


def cube(cells: int, steps: int = 8) -> Tables:
    tables = plume(cells, steps=steps) | {"z": _axis("z", 1.7, cells)}
    tables["problem"] = {
        key: f"{value} * exp(-(z - 1)**2 / 0.05)" for key, value in tables["problem"].items()
    }
    return tables
