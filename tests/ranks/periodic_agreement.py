"""Periodic cases on all ranks, against a dense solver and against one rank."""

import warnings

from mpi4py import MPI
from periodic_cases import solve_densely, swirling
from problems import changed, distance, solve

warnings.simplefilter("ignore")
world = MPI.COMM_WORLD

# Fewer nodes than ranks, a line that fills its table, and a prime one with no fast FFT.
for cells, form in [((2,), "flux"), ((36,), "paper"), ((67,), "flux"), ((7, 5), "flux")]:
    tables = swirling(*cells, form=form)
    splitting = "none" if len(cells) > 1 else "douglas"
    found = solve(tables, world, scheme__splitting=splitting).u[-1]
    assert distance(found, solve_densely(tables, splitting)) < 1e-8, cells

corner = [1.5, 0.26]
line = changed(swirling(41, form="flux"), problem__reaction="-40 * u**3")
plane = changed(swirling(9, 6, form="flux"), x__boundary=["y", "outflow"], solver__method="direct")
for tables, at in ((line, corner[:1]), (plane, [0.7, corner[1]])):
    tables = changed(tables, problem__releases=[{"at": at, "mass": 0.1}], output__probes=[at])
    shared, alone = solve(tables, world), solve(tables, MPI.COMM_SELF)
    assert distance(shared.u[:], alone.u[:]) < 1e-8
    assert distance(shared.probes.u, alone.probes.u) < 1e-8
    assert distance(shared.diagnostics["added"], alone.diagnostics["added"]) < 1e-8
    assert (shared.u[:, 0] == shared.u[:, -1]).all()
print("checked")
