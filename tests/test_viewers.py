from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import ROOT, execute, need, python, wsld
from problems import changed, distance, uneven

import wsld_mpi

CELLS = [(9,), (9, 5), (9, 5, 4)]


def beyond_2_gib(path):
    """Move the snapshots behind a hole, which takes no space on the disk."""
    with h5py.File(path, "r+") as file:
        file.create_dataset("hole", (2**28 + 2**27,), float)[-1] = 1
        file.move("u", "before")
        file["u"] = file["before"][:]
        assert file["u"].id.get_offset() > 2**31


def compressed(path):
    with h5py.File(path, "r+") as file:
        file.create_dataset("u", data=file.pop("u")[:], compression="gzip")


def exported(cells, change=None):
    """The result and its export, from which a relative path with odd letters leads to it."""
    name = f"R&D <café> 5% {len(cells)}{change.__name__ if change else ''}"
    wsld_mpi.solve(wsld_mpi.Case(**changed(uneven(*cells))), f"{name}.h5").close()
    if change:
        change(f"{name}.h5")
    Path("elsewhere").mkdir(exist_ok=True)
    wsld("export", f"{name}.h5", "--output", f"elsewhere/{name}.xdmf")
    assert Path(f"elsewhere/{name}.xdmf.h5").exists() == bool(change)
    return wsld_mpi.open_result(f"{name}.h5"), Path(f"elsewhere/{name}.xdmf").absolute()


def points_of(result):
    axes = (result.nodes(axis) if axis in result.axes else [0] for axis in "zyx")
    return np.stack([each.ravel() for each in np.meshgrid(*axes, indexing="ij")[::-1]], axis=1)


@pytest.mark.parametrize("change", [None, compressed])
def test_vtk_reads_the_values_and_the_axes(change):
    result, path = exported(CELLS[2], change)
    execute(python(ROOT / "tests/vtk_dump.py", path, result.t[3]))
    seen = np.load("seen.npz")
    assert distance(seen["points"], points_of(result)) == 0
    assert distance(seen["u"], result.u[3].ravel()) == 0


def test_all_of_paraviews_readers_do_also_beyond_2_gib():
    program = need("pvpython")
    pairs = [exported(cells, change) for cells in CELLS for change in (None, beyond_2_gib)]
    paths = [path for _, path in pairs]
    execute([program, ROOT / "tests/paraview_dump.py", *paths], env={"PYTHONPATH": ""})
    for number, (result, _) in enumerate(pairs):
        for reader in ("2", "3S", "3T"):
            seen = np.load(f"seen-{number}-{reader}.npz")
            assert distance(seen["u"], result.u[-2].ravel()) == 0, (number, reader)
            assert distance(seen["points"], points_of(result)) == 0, (number, reader)
            assert distance(seen["t"], result.t) < 1e-12
