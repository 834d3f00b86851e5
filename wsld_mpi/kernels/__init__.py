"""Loops that Numba compiles. Each module loads on first use, so that only solving needs Numba."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from wsld_mpi.kernels import circulants, passes, recurrences

__all__ = ["circulants", "passes", "recurrences"]


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")
