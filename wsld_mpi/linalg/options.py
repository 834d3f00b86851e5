"""PETSc's options database, which has the last word on every KSP."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

_PRINTING = ("ksp_monitor", "ksp_view", "ksp_converged_reason", "ksp_converged_rate")


def printing_options() -> dict[str, str | None]:
    given = PETSc.Options().getAll()
    return {name: value for name, value in given.items() if name.startswith(_PRINTING)}


def shapes_the_solver() -> bool:
    """Whether the user chose a method or its limits, which then must not be replaced."""
    return bool(_solver_options())


def sets_only_limits() -> bool:
    """Any other option may change what a KSP's residual means, so we must compute our own."""
    return _solver_options() <= {"ksp_rtol", "ksp_atol", "ksp_max_it"}


def _solver_options() -> set[str]:
    given = PETSc.Options().getAll().keys() - printing_options().keys()
    return {name for name in given if name.startswith(("ksp_", "pc_"))}


def is_flexible() -> bool:
    return PETSc.Options().getString("ksp_type", "fgmres") == "fgmres"


def wants_one_solve() -> bool:
    """Whether all lines must go through one KSP: on request, or for one of PETSc's own PCs."""
    options = PETSc.Options()
    return options.getBool("wsld_distributed", False) or options.hasName("pc_type")


@contextmanager
def adjusted(defaults: Mapping[str, str], hidden: Mapping[str, str | None]) -> Iterator[None]:
    """For a while, add the defaults that the user did not set, and hide some options."""
    options = PETSc.Options()
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options.setValue(name, defaults[name])
    for name in hidden:
        options.delValue(name)
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)
        for name, value in hidden.items():
            options.setValue(name, value or None)
