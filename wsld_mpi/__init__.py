"""Space-fractional diffusion with WSLD operators, on PETSc and MPI.

The names in `__all__` are the public interface; every module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from wsld_mpi.errors import Error, InputError, RunError
from wsld_mpi.version import __version__

if TYPE_CHECKING:
    from wsld_mpi.api import Case, Fit, State, fit, solve, states
    from wsld_mpi.derivative import Operator
    from wsld_mpi.results.reader import Result, open_result

__all__ = [
    "Case",
    "Error",
    "Fit",
    "InputError",
    "Operator",
    "Result",
    "RunError",
    "State",
    "__version__",
    "fit",
    "open_result",
    "solve",
    "states",
]
# Loaded on first use: the command line must limit BLAS threads before NumPy is imported, and
# reading a result must not need SciPy.
_HOMES = {
    **dict.fromkeys(("Case", "Fit", "State", "fit", "solve", "states"), "api"),
    **dict.fromkeys(("Result", "open_result"), "results.reader"),
    "Operator": "derivative",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
