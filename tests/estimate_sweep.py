"""Count how often the error estimate warns, against refined runs.

Usage: FIRST_SEED LAST_SEED [FOLDER]. The refined runs take most of the time; a folder keeps them.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from problems import changed
from sweep import draw

import wsld_mpi

FINER = {1: 8, 2: 4, 3: 2}


def tables_of(seed, finer=False):
    dimension = len(draw(seed).tables) - 2
    refinement = (1, 4, 2)[seed % 3] if dimension == 1 else 1 + seed % 2 * (dimension == 2)
    return draw(seed, refinement * FINER[dimension] ** finer).tables


def refined(seed, folder=None):
    """The snapshots of a run on a finer grid with far more steps, at the case's own nodes."""
    path = folder and Path(folder, f"{seed}.npy")
    if path and path.exists():
        return np.load(path)
    tables = tables_of(seed, finer=True)
    dimension, steps = len(tables) - 2, tables["time"]["steps"]
    finer = changed(
        tables,
        time__steps=steps * max(4, -(-100 // steps)),
        output__snapshots=min(steps, 10),
        scheme__walls="corrected",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        u = wsld_mpi.solve(wsld_mpi.Case(**finer)).u[:]
    u = u[(slice(None), *[slice(None, None, FINER[dimension])] * dimension)]
    if path:
        np.save(path, u)
    return u


def true_error(seed, result, truth):
    """Of the worst snapshot after the start, over its own max|u|: all backgrounds here are 0."""
    errors, sizes = np.abs(result.u[:] - truth), np.abs(truth)
    sizes[0] = np.abs(result.u[0])  # a release's spike on the finer grid would count many times
    nodes = np.meshgrid(*map(result.nodes, reversed(result.axes)), indexing="ij")
    case = draw(seed)
    for well in case.tables["problem"].get("wells", []) if len(nodes) > 1 else []:
        is_pumping = np.searchsorted(case.switches, result.t) == 1
        beside = 0.5 / len(result.x) > np.abs(np.array(nodes).T - well["at"][::-1]).max(axis=-1).T
        for values in errors, sizes:  # u is infinite at the well's own node
            values[np.multiply.outer(is_pumping, beside)] = 0
    errors, sizes = (each.reshape(len(truth), -1) for each in (errors, sizes))
    peaks, masses = sizes.max(axis=1), sizes.sum(axis=1)
    most = np.maximum.accumulate(masses)
    for release in case.tables["problem"].get("releases", []):  # it may die out between snapshots
        most = np.maximum(most, (result.t > release["time"]) * release["mass"] * sizes.shape[1])
    faded = 1e-3 * most * peaks / np.maximum(masses, 1e-300)
    faint = 1e-2 * np.maximum.accumulate(peaks[::-1])[::-1]  # it has yet to arrive
    return (errors.max(axis=1) / np.maximum(np.max([peaks, faded, faint], axis=0), 1e-300))[
        1:
    ].max()


def judge(seed, folder=None):
    """The true error, its estimate, and whether the run warned."""
    tables = tables_of(seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = wsld_mpi.solve(wsld_mpi.Case(**tables), estimate=True)
    error = true_error(seed, result, refined(seed, folder))
    return error, result.diagnostics["error_estimate"], bool(said)


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            error, estimate, warned = judge(seed, *sys.argv[3:])
        except wsld_mpi.RunError as failure:
            print(seed, failure, flush=True)
            continue
        print(seed, f"{error:.2e} {estimate:.2e}", "warned" * warned, flush=True)
        counts[
            "below 1%" if error < 0.01 else "above 10%" if error > 0.1 else "between", warned
        ] += 1
    print(*sorted(counts.items()), sep="\n")
