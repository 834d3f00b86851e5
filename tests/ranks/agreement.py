"""Every path through the solver against the dense one, and against one rank."""

import dense
import numpy as np
from mpi4py import MPI
from problems import changed, distance, shared_out, solve, uneven

LINE, PLANE, BOX = uneven(37), uneven(9, 14), uneven(7, 5, 6)
FACTORED = changed(BOX, scheme__splitting="peaceman-rachford")
SHARED = changed(PLANE, x__left="x**2", x__right=1, y__left=2, y__right="y")
MOVING = {"x__left": "(1 + 30 * t) * x", "x__velocity": "sin(9 * t) - x"}
AGAINST_DENSE = [
    LINE,
    uneven(2),
    uneven(5),
    PLANE,
    uneven(4, 2),
    BOX,
    FACTORED,
    uneven(3, 4, 3),
    changed(LINE, **MOVING),
    changed(LINE, solver__matrix="dense", **MOVING),
    changed(LINE, solver__preconditioner="chan", time__damped_steps=2),
    changed(uneven(300), solver__method="direct", x__velocity=1),
    changed(PLANE, solver__matrix="dense"),
    changed(PLANE, solver__preconditioner="strang", solver__guess="previous"),
    changed(PLANE, solver__preconditioner="none", solver__guess="zero"),
    changed(PLANE, scheme__splitting="douglas", time__damped_steps=1),
    changed(PLANE, scheme__splitting="none", **MOVING),
    changed(PLANE, scheme__splitting="none", solver__matrix="dense", time__damped_steps=1),
    changed(PLANE, scheme__splitting="none", solver__preconditioner="strang"),
    changed(SHARED, solver__method="direct", **MOVING),
    changed(BOX, scheme__splitting="none", time__steps=2),
    changed(FACTORED, z__velocity="x - y", time__damped_steps=2, **MOVING),
    changed(BOX, time__damped_steps=1, **MOVING),
]
references = shared_out(MPI.COMM_WORLD, dense.solve, AGAINST_DENSE)
for tables, expected in zip(AGAINST_DENSE, references, strict=True):
    found = solve(tables).u[-1]
    interior = found[(slice(1, -1),) * found.ndim]
    assert distance(interior, expected) < 1e-8, tables
    assert np.count_nonzero(found) == np.count_nonzero(interior), tables


def with_everything(tables):
    point = [0.83, 1.3, 1.9][: len(tables) - 2]
    return changed(
        tables,
        x__left="1 + t",
        x__right=0,
        x__velocity="0.3 * x",
        x__boundary=[0, "sin(5 * t) + 1"],
        problem__reaction="u * (1 - u) - x * t",
        problem__releases=[{"at": point, "mass": 0.01}],
        scheme__walls="corrected",
        time__order=4,
        time__steps=3,
        output__probes=[point, [1.49, *point[1:]]],
    )


SKEWED = {"y__left": "1 + x", "y__right": 1}
DATA = np.random.default_rng(0).uniform(1, 1.2, (14, 16))
AGAINST_ONE_RANK = [
    with_everything(LINE),
    changed(LINE, x__left="2 * x", x__right="x", scheme__walls="corrected", scheme__order=6),
    changed(with_everything(uneven(15, 13)), problem__initial=DATA, **SKEWED),
    changed(with_everything(uneven(5, 4, 6)), z__left=1, z__right=1, **SKEWED),
]


def on_one_rank(tables):
    result = solve(tables, comm=MPI.COMM_SELF)
    return result.u[:], None if result.probes is None else result.probes.u


references = shared_out(MPI.COMM_WORLD, on_one_rank, AGAINST_ONE_RANK)
for tables, (u, probes) in zip(AGAINST_ONE_RANK, references, strict=True):
    shared = solve(tables)
    assert distance(shared.u[:], u) < 1e-8, tables
    assert probes is None or distance(shared.probes.u, probes) < 1e-8, tables
print("checked")
