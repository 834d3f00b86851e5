"""Files that released versions wrote. They are never written again."""

import shutil

import h5py
import numpy as np
import pytest
from commands import ROOT, assert_same_run, read, run, wsld
from problems import distance

import wsld_mpi


def test_format_1_opens_and_resumes():
    shutil.copytree(ROOT / "tests/format-1", ".", dirs_exist_ok=True)
    with wsld_mpi.open_result("finished.h5") as result:
        assert result.status == "finished" and distance(result.u[:], read("finished.h5", "u")) == 0
        assert result.u.shape == (3, 6, 8) and result.probes.u.shape == (7, 1)
        assert {*result.diagnostics} == {"iterations", "seconds", "mass", "max_error", "time_error"}
    done = wsld("case.toml", "--output", "stopped.h5", "--resume", ranks=3)
    assert "resumed from step 4" in done.stdout and "damaged" not in done.stderr
    assert_same_run("stopped.h5", "finished.h5")


@pytest.mark.parametrize("name, step, more", [("flux", 2, "substeps"), ("box", 3, "time_error")])
def test_what_release_1_1_added_opens_and_resumes(name, step, more):
    shutil.copytree(ROOT / "tests/release-1.1", ".", dirs_exist_ok=True)
    finished, stopped = f"{name}-finished.h5", f"{name}-stopped.h5"
    with wsld_mpi.open_result(finished) as result, h5py.File(finished) as file:
        assert result.status == "finished" and distance(result.u[:], file["u"][:]) == 0
        for entry in ("inflow", "end_flux", "step_end", "added", "mass", "error_estimate", more):
            np.testing.assert_array_equal(result.diagnostics[entry], file["diagnostics"][entry])
    assert all(word in wsld("info", finished).stdout for word in ("budget", "estimate", "damping"))
    done = run(f"{name}.toml", "--output", stopped, "--resume", ranks=2)
    assert f"resumed from step {step}" in done.stdout and "damaged" not in done.stderr
    assert_same_run(stopped, finished)
    for entry in ("diagnostics/inflow", "diagnostics/end_flux", "diagnostics/added"):
        np.testing.assert_allclose(read(stopped, entry), read(finished, entry), rtol=0, atol=1e-8)


@pytest.mark.parametrize("name, ranks", [("plain", 3), ("order-4", 1), ("tolerance", 3)])
def test_a_checkpoint_of_format_2_resumes_on_other_ranks(name, ranks):
    shutil.copytree(ROOT / "tests/format-2", ".", dirs_exist_ok=True)
    finished, stopped = f"{name}-finished.h5", f"{name}-stopped.h5"
    with h5py.File(stopped, "r+") as file:  # a run that starts over would write this row again
        file["probes/u"][0] = 7
    done = run(f"{name}.toml", "--output", stopped, "--resume", ranks=ranks)
    assert "damaged" not in done.stderr and (read(stopped, "probes/u")[0] == 7).all()
    assert distance(read(stopped, "probes/u")[1:], read(finished, "probes/u")[1:]) < 1e-8
    with wsld_mpi.open_result(stopped) as found, wsld_mpi.open_result(finished) as expected:
        assert found.status == "finished" and distance(found.u[:], expected.u[:]) < 1e-8
        for entry in {"mass", "inflow", "end_flux", "substeps", "time_error"} & {
            *expected.diagnostics
        }:
            np.testing.assert_allclose(
                found.diagnostics[entry], expected.diagnostics[entry], rtol=0, atol=1e-8
            )
