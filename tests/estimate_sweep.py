"""Count how often the error estimate warns, against refined runs. Usage: FIRST_SEED LAST_SEED"""

import sys
import warnings
from collections import Counter

import numpy as np
from problems import changed
from sweep import draw

import wsld_mpi

FINER = {1: 8, 2: 4, 3: 2}


def judge(seed):
    """The error against a run on a finer grid with far more steps, and whether the run warned."""
    dimension = len(draw(seed).tables) - 2
    refinement = (1, 4, 2)[seed % 3] if dimension == 1 else 1 + seed % 2 * (dimension == 2)
    tables = draw(seed, refinement).tables
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = wsld_mpi.solve(wsld_mpi.Case(**tables), estimate=True)
    finer = changed(
        draw(seed, refinement * FINER[dimension]).tables,
        time__steps=max(4 * tables["time"]["steps"], 100),
        scheme__walls="corrected",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        truth = wsld_mpi.solve(wsld_mpi.Case(**finer)).u
    expected = truth[-1][(slice(None, None, FINER[dimension]),) * dimension]
    masses = np.abs(truth[:]).reshape(len(truth), -1).sum(axis=1)
    size = np.abs(expected).max() * max(1, 1e-3 * masses.max() / masses[-1])  # it may have died out
    error = np.abs(result.u[-1] - expected).max() / size
    return error, result.diagnostics["error_estimate"], bool(said)


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            error, estimate, warned = judge(seed)
        except wsld_mpi.RunError as failure:
            print(seed, failure, flush=True)
            continue
        print(seed, f"{error:.2e} {estimate:.2e}", "warned" * warned, flush=True)
        counts[
            "below 1%" if error < 0.01 else "above 10%" if error > 0.1 else "between", warned
        ] += 1
    print(*sorted(counts.items()), sep="\n")
