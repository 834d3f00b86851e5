"""The batch scripts, on a real one-node SLURM that listens on loopback only."""

import getpass
import re
import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from commands import (
    ROOT,
    assert_same_run,
    execute,
    need,
    read,
    snapshots,
    started,
    unbroken,
    wait_until,
    write_case,
)
from problems import changed, distance, long_run, solve, uneven

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
# Each worker of the tests has its own cluster, and PMIx names a shared folder after the job.
FirstJobId={ports[0]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1000
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Cluster:
    def __init__(self, folder):
        is_mpich = (Path(sys.prefix) / "bin/hydra_pmi_proxy").exists()
        self.environment = {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "WSLD_CHECKOUT": str(ROOT),
            "WSLD_PYTHON": sys.executable,
            "WSLD_LAUNCH": f"srun --mpi={'pmi2' if is_mpich else 'pmix'}",
        }

    def __call__(self, *words, code=0):
        return execute(words, code, env=self.environment).stdout.strip()

    def submit(self, script, *words, options=()):
        return self("sbatch", "--parsable", "--ntasks=2", *options, ROOT / "slurm" / script, *words)

    def state(self, job):
        return self("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job}")

    def wait_for(self, job, state):
        wait_until(lambda: set(self.state(job).split()) <= {state, "FAILED"}, pause=0.3)
        logs = "".join(path.read_text() for path in Path().glob("slurm-*.out"))
        assert set(self.state(job).split()) == {state}, logs
        return logs


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    daemons = need("slurmctld"), need("slurmd")
    folder = tmp_path_factory.mktemp("slurm")
    host, ports = socket.gethostname().partition(".")[0], [free_port(), free_port()]
    text = CONFIGURATION.format(host=host, ports=ports, user=getpass.getuser(), folder=folder)
    (folder / "slurm.conf").write_text(text)
    cluster = Cluster(folder)
    with ExitStack() as stack, (folder / "log").open("w") as log:
        for daemon in daemons:
            stack.enter_context(
                started([daemon, "-D"], cluster.environment, stdout=log, stderr=log)
            )
        wait_until(lambda: cluster("sinfo", "-h", "-o%T", code=None) == "idle", 60, pause=0.3)
        yield cluster


def test_a_run_is_interrupted_requeued_and_finished(slurm):
    job = slurm.submit("run.sbatch", unbroken(long_run(steps=750)), "--no-estimate")
    wait_until(lambda: snapshots("case.h5") > 1)
    slurm("scancel", "--batch", "--signal=USR1", job)  # as --signal does before the time limit
    slurm.wait_for(job, "PENDING")
    assert Path("case.h5.checkpoint").exists() and snapshots("case.h5") < 31
    # Sooner than SLURM would, but not in the second in which the job's credential was revoked.
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+4")
    assert "resumed from step" in slurm.wait_for(job, "COMPLETED")
    assert_same_run("case.h5", "unbroken.h5")


def test_a_cancelled_job_checkpoints_and_stays_cancelled(slurm):
    job = slurm.submit("run.sbatch", write_case(long_run(steps=10**5)))
    wait_until(lambda: snapshots("case.h5") > 0)
    slurm("scancel", job)
    assert "requeueing" not in slurm.wait_for(job, "CANCELLED")
    assert Path("case.h5.checkpoint").exists()


@pytest.mark.usually(first=0)
def test_a_sweep(slurm):
    tables, values = uneven(9, 8), ["1 + x", "max(1, 2 * y)"]
    job = slurm.submit(
        "sweep.sbatch", write_case(tables, "a b.toml"), "x.left", *values, options=["--array=0-1"]
    )
    slurm.wait_for(job, "COMPLETED")
    for task, left in enumerate(values):
        assert (
            distance(read(f"a b-x.left-{task}.h5", "u"), solve(changed(tables, x__left=left)).u[:])
            < 1e-8
        )


@pytest.mark.usually(first=0)
def test_a_scaling_study(slurm):
    job = slurm.submit("scaling.sbatch", write_case(uneven(9, 8)))
    slurm.wait_for(job, "COMPLETED")
    ranks, seconds = np.loadtxt(f"scaling-{job}/times.csv", delimiter=",", skiprows=1).T
    assert ranks.tolist() == [2, 1] and (seconds > 0).all()


def test_modules_go_where_the_scripts_invite_them_and_the_job_keeps_its_requests(slurm):
    for script in (ROOT / "slurm").glob("*.sbatch"):
        Path("job").write_text(
            re.sub("(module load.*)", r"\1\nmodule load mpi", script.read_text())
        )
        job = slurm("sbatch", "--parsable", "--hold", "--ntasks=2", "job")
        shown = slurm("scontrol", "show", "job", job)
        slurm("scancel", job)
        assert "JobName=wsld" in shown and "TimeLimit=0" in shown


def test_a_run_gets_the_memory_of_its_node(slurm):
    job = slurm.submit("run.sbatch", write_case(uneven(8)))
    slurm.wait_for(job, "COMPLETED")
    assert "mem=8000M" in slurm("scontrol", "show", "job", job)


def test_a_job_that_asked_for_too_little_memory_is_refused(slurm):
    case = write_case(uneven(3000, 3000))
    job = slurm.submit("run.sbatch", case, options=["--mem-per-cpu=300M"])
    logs = slurm.wait_for(job, "FAILED")
    assert "629 MB can be had" in logs and "--mem-per-cpu" in logs


def test_srun_without_mpi_support_gives_no_result(slurm):
    words = sys.executable, "-m", "wsld_mpi", write_case(uneven(8))
    done = execute(["srun", "--mpi=none", "-n", "2", *words], None, env=slurm.environment)
    assert done.returncode != 0 and not list(Path().glob("*.h5*"))
