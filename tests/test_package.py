import shutil
import sys
from pathlib import Path

import pytest
from commands import ROOT, execute, python, read

from wsld_mpi import examples


@pytest.mark.usually(first=0)
def test_the_wheel_runs_outside_the_checkout():
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, ".")
    shutil.copytree(ROOT / "wsld_mpi", "wsld_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    execute([sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", "."])
    (wheel,) = Path("dist").iterdir()
    execute([sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", wheel])
    shutil.rmtree("wsld_mpi")
    installed = {"PYTHONPATH": str(Path("site").absolute())}
    home = execute(python("-c", "import wsld_mpi; print(wsld_mpi.__file__)"), env=installed).stdout
    assert home.startswith(installed["PYTHONPATH"]) and Path("site/wsld_mpi/py.typed").exists()
    listed = execute(python("site/bin/wsld-mpi", "examples"), env=installed).stdout
    assert [line.split()[0] for line in listed.splitlines()] == examples.names()
    execute(python("site/bin/wsld-mpi", ranks=2), env=installed)
    assert read("paper-2d.h5", "diagnostics/max_error")[-1] < 1e-4
