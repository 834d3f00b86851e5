"""The benchmark's problems."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli
from scipy.ndimage import gaussian_filter

from wsld_mpi import examples

Tables = dict[str, dict[str, Any]]
TIMED_STEPS = slice(8, None)  # once the guesses have a history
_ZONE = {"capacity": 0.5}


def changed(tables: Tables, **changes: dict[str, Any]) -> Tables:
    return tables | {name: tables.get(name, {}) | keys for name, keys in changes.items()}


def directly(tables: Tables) -> Tables:
    return changed(tables, solver={"method": "direct"})


def _axis(name: str, alpha: float, cells: int, factor: str = "1") -> dict[str, Any]:
    coefficient = f"{factor} * {name}**{alpha}"
    return {
        "range": [0, 2],
        "cells": cells,
        "alpha": alpha,
        "left": coefficient,
        "right": f"2 * {coefficient}",
    }


def plume(cells: int, factor: str = "1", steps: int | None = None) -> Tables:
    """The paper's 2D coefficients with τ = h, and a solution that is not a product."""
    steps = steps or (24 if cells < 2048 else 12)
    return {
        "x": _axis("x", 1.8, cells, factor),
        "y": _axis("y", 1.9, cells),
        "problem": {
            "initial": "exp(-((x - 1.2)**2 + (y - 0.9)**2 - (x - 1.2) * (y - 0.9)) / 0.025)",
            "source": "cos(2 * t) * exp(-((x - 0.6)**2 + (y - 1.3)**2) / 0.03)",
        },
        "time": {"end": steps * 2 / cells, "steps": steps, "damped_steps": 0},  # as the rivals
        "solver": {"method": "gmres"},
        "output": {"snapshots": 1},
    }


def per_line(cells: int) -> Tables:
    return plume(cells, "(1 + y / 2)")


def log_normal(cells: int, form: str, width: float, folder: Path) -> Tables:
    """One medium on both axes. Its logarithm has variance 4, and is smoothed over `width` cells."""
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((cells + 1,) * 2), width)
    path = folder / f"medium-{cells}-{width}.npy"
    np.save(path, np.exp(2 * (noise - noise.mean()) / noise.std()))
    axis = {"left": {"file": str(path)}, "right": {"file": str(path)}, "form": form}
    return changed(plume(cells), x=axis, y=axis)


def aquifer(cells: int) -> Tables:
    """The example of that name, with its own τ."""
    tables, size = tomli.loads(examples.text("aquifer")), {"cells": cells}
    time = {"steps": 24, "end": 24 * tables["time"]["end"] / tables["time"]["steps"]}
    return changed(tables, x=size, y=size, time=time, output={"snapshots": 1})


def lasting_leak(cells: int) -> tuple[Tables, Tables]:
    """The aquifer with a constant leak: marched until it rests, and solved for directly."""
    tables = aquifer(cells)
    tables = changed(tables, problem={"source": tables["problem"]["source"].partition(" * ")[2]})
    marched = tables | {"time": {"end": 2000, "steps": 1, "tolerance": 1e-3}}
    return marched, tables | {"time": {"steady": True}}


def competing(cells: int, count: int) -> Tables:
    """The plume with logistic growth, in which each of several species is held back by all."""
    tables, names = plume(cells), "abcd"[:count]
    crowd = f"({' + '.join(names)}) / {count}"
    return tables | {"species": {name: {"reaction": f"{name} * (1 - {crowd})"} for name in names}}


def real_cases(cells: int, folder: Path) -> dict[str, Tables]:
    return {
        "the plume": plume(cells),
        "with linear decay": changed(plume(cells), problem={"reaction": "-u / 2"}),
        "with logistic growth": changed(plume(cells), problem={"reaction": "u * (1 - u)"}),
        "two species that compete": competing(cells, 2),
        "four species that compete": competing(cells, 4),
        "with a storage zone": changed(plume(cells), problem={"storage": [_ZONE | {"rate": 2}]}),
        "with a power": changed(plume(cells), problem={"storage": [_ZONE | {"power": 0.5}]}),
        "with time.alpha": changed(plume(cells), time={"alpha": 0.7}),
        "a matrix per line": per_line(cells),
        "the same, changing in time": plume(cells, "(1 + y / 2 * cos(t))"),
        "the aquifer": aquifer(cells),
        "log-normal, paper's form": log_normal(cells, "paper", cells / 64, folder),
        "log-normal, flux form": log_normal(cells, "flux", cells / 64, folder),
        "log-normal, uncorrelated": log_normal(cells, "paper", 0, folder),
    }


def media(cells: int, folder: Path) -> dict[str, Tables]:
    """For solves of the whole grid. Only their transport counts, and the disk's rows of 0."""

    def square(alpha: float, x: dict[str, Any], y: dict[str, Any] | None = None) -> Tables:
        axis = {"range": [-1, 1], "cells": cells, "alpha": alpha}
        return plume(cells) | {"x": axis | x, "y": axis | (y or x)}

    speed = 64**0.5  # a cell Péclet number of 1 at 128²: speed × h^(α − 1) / riesz
    swirl = (
        {"riesz": 1, "velocity": f"{sign * speed} * cos(pi * {a} / 2) * sin(pi * {b} / 2)"}
        for sign, a, b in ((-1, "x", "y"), (1, "y", "x"))
    )
    return {
        "constant": square(1.8, {"riesz": 1}),
        "α = 1.1": square(1.1, {"riesz": 1}),
        "the paper's coefficients": plume(cells),
        "log-normal, paper's form": log_normal(cells, "paper", cells / 64, folder),
        "log-normal, flux form": log_normal(cells, "flux", cells / 64, folder),
        "the aquifer": aquifer(cells),
        "one-sided, α = 1.2": square(1.2, {"left": 1}),
        "a vortex": square(1.5, *swirl),
        "a disk": square(1.8, {"riesz": 1}),
    }


def unsplit(tables: Tables, preconditioner: str = "auto") -> Tables:
    return changed(tables, scheme={"splitting": "none"}, solver={"preconditioner": preconditioner})


def line(cells: int) -> Tables:
    """The plume's x axis alone. τ is that of the plume at 1,024², whatever the grid."""
    tables = plume(1024)
    del tables["y"]
    tables["x"]["cells"] = cells
    tables["problem"] = {
        "initial": "exp(-(x - 1.2)**2 / 0.025)",
        "source": "cos(2 * t) * exp(-(x - 0.6)**2 / 0.03)",
    }
    return tables


def with_ends(tables: Tables, boundary: Any, **keys: Any) -> Tables:
    """The same on every axis."""
    axis = {"boundary": boundary, **keys}
    return changed(tables, **{name: axis for name in "xyz" if name in tables})


def walled_and_periodic(tables: Tables, prime: int) -> dict[str, tuple[Tables, Tables]]:
    even, wavy = {"left": 1, "right": 2}, {"left": "2 + sin(pi * x)", "right": 2}
    kinds = {
        "constant": ([0, 0], even),
        "constant, flux form": (["no-flux"] * 2, even | {"form": "flux"}),
        "varying": ([0, 0], wavy),
        f"constant, {prime:,} cells": ([0, 0], even | {"cells": prime}),
    }
    return {
        name: (with_ends(tables, walls, **keys), with_ends(tables, "periodic", **keys))
        for name, (walls, keys) in kinds.items()
    }


def disk(cells: int, alpha: float) -> Tables:
    """The example of that name, for a solve of its matrix alone."""
    axis = {"range": [-1, 1], "cells": cells}
    return {"x": axis, "y": axis, "laplacian": {"alpha": alpha}, "time": {"end": 1, "steps": 1}}


def cube(cells: int, steps: int = 8) -> Tables:
    tables = plume(cells, steps=steps) | {"z": _axis("z", 1.7, cells)}
    tables["problem"] = {
        key: f"{value} * exp(-(z - 1)**2 / 0.05)" for key, value in tables["problem"].items()
    }
    return tables


def layered(cells: int, steps: int = 8) -> Tables:
    """A cube with flow along x, and a layer in z that is six times as conductive."""
    conductivity = "(1 + 5 * (abs(z - 1) < 0.4))"
    axis = {"left": f"0.1 * {conductivity}", "right": f"0.1 * {conductivity}"}
    return changed(cube(cells, steps), x=axis | {"velocity": conductivity}, y=axis, z=axis)
