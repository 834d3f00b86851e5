"""Steady states and domains on several ranks, against one."""

import warnings

from mpi4py import MPI
from problems import distance, shared_out, solve
from steady_cases import CASES, fields

warnings.simplefilter("ignore")
names = "closed, with a drift and zones", "chain"
cases = [CASES[name] for name in names] + [CASES["lake"] | {"time": {"end": 1, "steps": 4}}]
alone = shared_out(MPI.COMM_WORLD, lambda case: fields(solve(case, MPI.COMM_SELF)), cases)
for case, due in zip(cases, alone, strict=True):
    assert distance(fields(solve(case, MPI.COMM_WORLD)), due) < 1e-8, case
print("checked")
