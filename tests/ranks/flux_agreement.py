"""The flux form on several ranks and with every solver, against the default on one rank."""

import warnings

import numpy as np
from field_cases import case, line
from mpi4py import MPI
from problems import DIRECT, changed, discrepancy, distance, shared_out, solve

warnings.simplefilter("ignore")
OPEN, FED = ["1 + t", "outflow"], [{"flux": "sin(3 * t)"}, {"flux": 0.3}]
COLUMN = case(
    line(0, 1, 37, 1.6, left="0.2 + 0.1 * x", right=0.1, velocity=1, boundary=OPEN),
    0.3,
    3,
    initial="x",
    reaction="-90 * u * (x > 0.6)",
    wells=[{"at": [0.97], "rate": 1}],
)
PLANE = changed(COLUMN, x__cells=15, problem__wells=[], problem__reaction="-u")
PLANE["y"] = line(0, 1, 14, 1.9, riesz=0.1, velocity=-0.2, boundary=["outflow", {"flux": "x * t"}])
BOX = changed(PLANE, x__cells=5, y__cells=4) | {"z": line(0, 1, 6, 2, riesz=1, boundary=FED)}
PORES = 1000 ** -np.random.default_rng(0).random(201)
ROUGH = changed(COLUMN, x__cells=200, problem__capacity=PORES, problem__reaction=0)
DENSE = {"solver__matrix": "dense"}
CASES = [
    (COLUMN, [DIRECT, DENSE]),
    (changed(COLUMN, x__cells=4), []),
    (changed(COLUMN, x__cells=16, x__boundary=FED, x__right=np.linspace(0.1, 0.3, 17)), [DENSE]),
    (ROUGH, []),
    (changed(ROUGH, x__boundary="periodic", x__form="flux"), []),
    (changed(COLUMN, x__tempering=3), [DIRECT, DENSE]),
    (changed(PLANE, x__tempering=2, y__tempering=1), [DIRECT]),
    (PLANE, [DIRECT, {"solver__preconditioner": "chan"}]),
    (changed(PLANE, x__left="0.2 + y", problem__reaction="-90 * u * (x > y)"), []),
    (changed(PLANE, scheme__splitting="none"), [DENSE]),
    (BOX, []),
]


def probed(tables):
    dimension = len(tables.keys() & set("xyz"))
    return changed(tables, output__probes=[[1] * dimension, [0.02] * dimension])


def on_one_rank(tables):
    result = solve(probed(tables), comm=MPI.COMM_SELF)
    return result.u[:], result.probes.u, result.diagnostics["inflow"]


references = shared_out(MPI.COMM_WORLD, on_one_rank, [tables for tables, _ in CASES])
for (tables, others), (u, probes, inflow) in zip(CASES, references, strict=True):
    for settings in [{}, *others]:
        shared = solve(probed(tables), **settings)
        assert distance(shared.u[:], u) < 1e-8, (tables, settings)
        assert distance(shared.probes.u, probes) < 1e-8, (tables, settings)
        assert distance(shared.diagnostics["inflow"], inflow) < 1e-8
        assert discrepancy(shared) < 1e-8, (tables, settings)
print("checked")
