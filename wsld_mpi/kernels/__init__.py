"""Loops that Numba compiles. Each module loads on first use, so that only solving needs Numba."""

from types import ModuleType
from typing import TYPE_CHECKING

from wsld_mpi.importing import import_quickly

if TYPE_CHECKING:
    from wsld_mpi.kernels import circulants, passes, recurrences, zones

__all__ = ["circulants", "passes", "recurrences", "zones"]


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(name)
    return import_quickly(f"{__name__}.{name}")


def load_for(method: str) -> None:
    """Ahead of the first step, whose time tells the run how long its steps take."""
    for name in "passes", "recurrences" if method == "direct" else "circulants":
        __getattr__(name)
