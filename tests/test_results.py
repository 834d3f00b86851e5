import sys

import h5py
import numpy as np
import pytest
import xarray
from commands import execute, need, the_error, wsld
from PIL import Image
from problems import changed, distance, uneven

import wsld_mpi

ODD_NAME = "R&D <café> 1.h5"
CELLS = [(9,), (9, 5), (9, 5, 4)]


def write_result(cells, name="result.h5"):
    probes = [[0.7, 1.1, 1.0][: len(cells)], [0.2, 2, 3][: len(cells)]]
    tables = changed(uneven(*cells), output__probes=probes, problem__exact=0, time__order=4)
    return wsld_mpi.solve(wsld_mpi.Case(**tables), name)


@pytest.mark.parametrize("cells", CELLS)
def test_the_file_opens_in_xarray(cells):
    with write_result(cells) as result:
        u = result.u[:]
    with xarray.open_dataset("result.h5") as data:
        assert data.u.dims == ("t", *"xyz"[: len(cells)][::-1]) and data.u.dtype == np.float64
        assert (
            distance(data.u.values, u) == 0
            and distance(data.x.values, np.linspace(0, 1.5, 10)) < 1e-15
        )
        assert data.attrs["format_version"] == 1 and "[solver]" in data.attrs["case"]
    with xarray.open_dataset("result.h5", group="probes") as probes:
        assert probes.u.shape == (6, 2)


def test_the_diagnostics_describe_the_snapshots():
    with write_result((9, 5)) as result:
        u, found = result.u[:], result.diagnostics
    np.testing.assert_allclose(found["mass"], u.sum(axis=(1, 2)) * 1.5 / 9 * 2.25 / 5)
    np.testing.assert_array_equal(found["max_error"], np.abs(u).max(axis=(1, 2)))
    assert len(found["seconds"]) == 5 and found["seconds"].min() > 0 < found["iterations"].min()


def test_h5dump_reads_the_file():
    write_result((9, 5)).close()
    out = execute([need("h5dump"), "result.h5"]).stdout
    assert "( 6, 6, 10 )" in out and "DIMENSION_LIST" in out


def test_csv_of_a_snapshot_and_of_the_probes():
    result = write_result((9, 5), ODD_NAME)
    wsld("export", ODD_NAME, "--output", "u.csv", "--time", "0.04")
    wsld("export", ODD_NAME, "--output", "probes.csv", "--probes")
    x, y, u = np.loadtxt("u.csv", delimiter=",", skiprows=1).T.reshape(3, 6, 10)
    assert distance(u, result.u[2]) == distance(x, result.x) == distance(y.T, result.y) == 0
    curves = np.loadtxt("probes.csv", delimiter=",", skiprows=1)
    assert distance(curves, np.c_[result.probes.t, result.probes.u]) == 0
    assert "must end in" in the_error(wsld("export", ODD_NAME, "--output", ODD_NAME, code=2))


@pytest.mark.parametrize(
    "cells, options",
    [
        ((9,), ""),
        ((9,), "--log --time 0.04"),
        ((9, 5), "--log"),
        ((9, 5), "--probes"),
        ((9, 5), "--animate"),
        ((9, 5, 4), ""),
        ((9, 5, 4), "--slice z=1 --animate"),
    ],
)
@pytest.mark.usually(first=4)
def test_plots(cells, options):
    write_result(cells).close()
    assert wsld("plot", "result.h5", *options.split()).stderr == ""
    is_animated = "--animate" in options
    with Image.open("result.gif" if is_animated else "result.png") as picture:
        assert picture.n_frames == (6 if is_animated else 1)
        assert np.ptp(np.array(picture.convert("RGB")), axis=2).max() > 100  # it has colour


def test_a_result_larger_than_memory_plots():
    write_result((9, 5)).close()
    with h5py.File("result.h5", "r+") as file:
        for name in "uxy":
            del file[name]
        file.create_dataset("u", (6, 200_001, 200_001), float, fillvalue=1)  # 2 TB, never stored
        file["x"] = file["y"] = np.linspace(0, 3, 200_001)
    assert "wrote result.png" in wsld("plot", "result.h5").stdout


@pytest.mark.parametrize("command", ["info", "plot", "export"])
def test_a_laptop_with_h5py_numpy_and_matplotlib_is_enough(command):
    write_result((9, 5)).close()
    absent = ["mpi4py", "petsc4py", "scipy", "pyfftw", "psutil", "tqdm", "tomli", "tomli_w"]
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); import wsld_mpi.__main__ as m;"
        "import wsld_mpi; wsld_mpi.open_result('result.h5').u[-1]; sys.exit(m.main())"
    )
    assert "result." in execute([sys.executable, "-c", program, command, "result.h5"]).stdout


def test_a_newer_format_is_refused_with_advice():
    write_result((9,)).close()
    with h5py.File("result.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(wsld_mpi.InputError, match="upgrade"):
        wsld_mpi.open_result("result.h5")
