"""Find Debian's petsc4py, which is off the path until PETSC_DIR names its folder.

scripts/setup runs this file on its own, so it imports nothing from the package.
"""

import importlib.util
import sys
from pathlib import Path


def find_petsc4py() -> None:
    if importlib.util.find_spec("petsc4py") is None:
        folders = Path("/usr/lib/petscdir").glob("petsc*/*-real/lib/python3/dist-packages")
        sys.path.extend(map(str, sorted(folders)[-1:]))
