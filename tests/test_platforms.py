"""What other machines, launchers and programs do around a run."""

import sys
from pathlib import Path

import pytest
from commands import ROOT, execute, python, read, the_error, write_case, wsld
from problems import changed, distance, solve, uneven

from wsld_mpi.parallel.files import file_system_of
from wsld_mpi.planning.memory_limit import control_group_limits, slurm_limits


def test_an_automounted_folder_counts_as_nfs():
    mounts = [("/", "ext4"), ("/home/a", "autofs"), ("/home/a", "nfs4"), ("/home/a/ram", "tmpfs")]
    kinds = [file_system_of(Path(p), mounts) for p in ("/home/a/u.h5", "/home/a/ram/u", "/home/ab")]
    assert kinds == ["nfs4", "tmpfs", "ext4"]


@pytest.mark.parametrize(
    "given, mebibytes",
    [
        ({"MEM_PER_NODE": "900"}, [900]),
        ({"MEM_PER_NODE": "0"}, []),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "4"}, [400]),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "1", "JOB_CPUS_PER_NODE": "8(x20),6"}, [800]),
    ],
)
def test_slurms_memory(given, mebibytes):
    found = slurm_limits({f"SLURM_{name}": value for name, value in given.items()})
    assert found == [size << 20 for size in mebibytes]


@pytest.mark.parametrize(
    "line, file", [("0::", "{}/memory.max"), ("4:memory:", "memory/{}/memory.limit_in_bytes")]
)
def test_the_jobs_own_control_group_and_those_above_it(line, file):
    for group, limit in {"slurm/job/step": "max", "slurm/job": 5, ".": 9, "slurm/other": 1}.items():
        Path(file.format(group)).parent.mkdir(parents=True, exist_ok=True)
        Path(file.format(group)).write_text(f"{limit}\n")
    assert [*control_group_limits(f"3:cpu:/slurm/other\n{line}/slurm/job/step\n", Path())] == [5, 9]


def test_more_unknowns_than_petsc_can_count_are_refused_unless_lines_serve():
    solve(uneven(4))
    from petsc4py import PETSc

    if PETSc.IntType().nbytes == 8:
        pytest.skip("this PETSc has 64-bit indices")
    from wsld_mpi import Case, InputError
    from wsld_mpi.planning.sizing import require_memory

    def require(tables):
        require_memory(Case(**tables)._setup, PETSc.COMM_SELF.tompi4py(), 4096)

    require(uneven(50_000, 50_000))
    with pytest.raises(InputError, match="64-bit-indices"):
        require(changed(uneven(50_000, 50_000), scheme__splitting="none"))
    done = wsld("check", write_case(uneven(2**31)), "--ranks", 4096, code=2)
    assert "64-bit-indices" in the_error(done)


def test_a_notebook_can_solve_in_threads_and_then_start_the_run_script():
    write_case(uneven(24, 20))
    program = f"""
import subprocess, wsld_mpi
from concurrent.futures import ThreadPoolExecutor
case = wsld_mpi.Case.load("case.toml")
def last(number):
    return [*wsld_mpi.states(case)][-1].u if number % 2 else wsld_mpi.solve(case).u[-1]
first, *others = ThreadPoolExecutor(4).map(last, range(8))
assert all(abs(u - first).max() < 1e-9 for u in others)
from mpi4py import MPI
assert MPI.Query_thread() == MPI.THREAD_SERIALIZED
subprocess.run([{str(ROOT / "scripts/run")!r}, "-n", "2", "case.toml", "--no-estimate"], check=True)
"""
    assert "on 2 ranks" in execute([sys.executable, "-c", program]).stdout


def test_without_pyfftw_scipy_gives_the_same_result():
    cases = {"line": uneven(70), "plane": uneven(24, 20)}
    program = """
import sys
sys.modules["pyfftw"] = None
from wsld_mpi.__main__ import main
for case in sys.argv[1:]:
    sys.argv[1:] = case, "--no-estimate"
    assert main() == 0
"""
    files = [write_case(tables, f"{name}.toml") for name, tables in cases.items()]
    execute(python("-c", program, *files, ranks=2))
    for name, tables in cases.items():
        assert distance(read(f"{name}.h5", "u"), solve(tables).u[:]) < 1e-8
