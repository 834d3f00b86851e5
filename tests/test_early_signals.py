"""SLURM's warning signal, before the solver can take it."""

import re
from pathlib import Path

import pytest
from commands import ROOT, read, wait_until, write_case
from problems import long_run
from test_slurm import slurm  # noqa: F401

PAUSE = "touch {0}/ready; until [ -e {0}/sent ]; do sleep 0.05; done"


@pytest.mark.parametrize("moment", ["modules", "launcher", "rank"])
@pytest.mark.usually(first=0)
def test_a_job_is_requeued_however_early_it_is_warned(slurm, moment):  # noqa: F811
    """The job pauses at that moment until the signal has come."""
    pause, script = PAUSE.format(Path.cwd()), (ROOT / "slurm/run.sbatch").read_text()
    Path("slow").write_text(f'#!/bin/sh\n{pause}\nsleep 1\nexec "$@"\n')
    Path("slow").chmod(0o755)
    old, new = {
        "modules": ("(.*module load.*)", rf"\1\n{pause}"),
        "launcher": (r'("\$\{launch\[@\]\}")', r"./slow \1"),
        "rank": (r'("\$python")', r"./slow \1"),
    }[moment]
    Path("job").write_text(re.sub(old, new, script))
    job = slurm("sbatch", "--parsable", "--ntasks=2", "job", write_case(long_run(steps=10**5)))
    wait_until(Path("ready").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)
    Path("sent").touch()
    wait_until(lambda: slurm.state(job) != "RUNNING", pause=0.3)
    logs = slurm.wait_for(job, "PENDING")
    slurm("scancel", job)
    assert "stopped by a signal" in logs and read("case.h5", "t")[0] == 0
