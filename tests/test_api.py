import ast
import sys

import numpy as np
import pytest
from commands import ROOT, execute
from problems import changed, distance, solve, uneven

import wsld_mpi

PLANE = uneven(9, 7)


def test_functions_and_arrays_serve_as_fields():
    expected = solve(PLANE, x__left="1 + x * y", problem__source="t * y", problem__reaction="-u**3")
    array = 1 + expected.x * expected.y[:, None]
    functions = {"problem__source": lambda t, y: t * y, "problem__reaction": lambda u: -(u**3)}
    for left in (array, lambda x, y: 1 + x * y):
        assert distance(solve(PLANE, x__left=left, **functions).u[:], expected.u[:]) < 1e-9


@pytest.mark.parametrize(
    "field, message", [(lambda s: s, "parameter s"), (lambda x: x.ravel(), "element by element")]
)
def test_a_wrong_function_is_explained(field, message):
    with pytest.raises(wsld_mpi.InputError, match=message):
        solve(PLANE, problem__initial=field)


def test_states_are_those_of_the_result_and_can_be_abandoned():
    case = wsld_mpi.Case(**PLANE)
    states = list(wsld_mpi.states(case))
    assert distance(np.array([state.u for state in states]), wsld_mpi.solve(case).u[:]) == 0
    assert [state.t for state in states] == pytest.approx(np.linspace(0, 0.1, 6))
    assert next(wsld_mpi.states(case)).step == 0


def test_replace_leaves_the_original():
    case = wsld_mpi.Case(**PLANE)
    assert "cells = 20" in case.replace({"x.cells": np.int64(20)}).to_toml()
    assert "cells = 20" not in case.to_toml()


def test_a_changed_function_cannot_resume():
    def run(factor):
        case = wsld_mpi.Case(**changed(PLANE, problem__source=lambda x: factor * x))
        wsld_mpi.solve(case, "a.h5", resume=True).close()

    run(1)
    run(1)
    with pytest.raises(wsld_mpi.InputError, match=r"problem\.source changed"):
        run(2)


def test_importing_starts_neither_mpi_nor_petsc():
    program = (
        "import sys; from wsld_mpi import *; Case.load('paper-2d'); Operator(1.5, 9, 1) @ range(8);"
        "print([name for name in sys.modules if name.endswith(('.MPI', '.PETSc'))])"
    )
    assert execute([sys.executable, "-c", program]).stdout == "[]\n"


LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "api",
    "derivative",
    "studies",
    "running",
    "planning",
    "stepping",
    "model",
    "linalg",
    "figures",
    "results",
    "parallel",
    "case",
    "operators",
    "kernels",
    "examples",
    "hdf5",
    "grid",
    "labels",
    "units",
    "errors",
    "importing",
    "version",
]


def test_imports_point_one_way():
    for path in (ROOT / "wsld_mpi").rglob("*.py"):
        layer = path.relative_to(ROOT / "wsld_mpi").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("wsld_mpi"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(target) >= LAYERS.index(layer), (path, target)
