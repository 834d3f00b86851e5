"""Set a KSP up: our defaults first, and PETSc's options database last."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from petsc4py import PETSc

from wsld_mpi.errors import InputError

_PRINTING = ("ksp_monitor", "ksp_view", "ksp_converged_reason", "ksp_converged_rate")
# The restart length and the most iterations. Our preconditioner seldom needs 30; the others are
# for comparison, and need hundreds.
_WITH_OUR_PRECONDITIONER, _WITH_ANOTHER = (30, 1000), (500, 10_000)
_WITH_A_LAPLACIAN = 60, 1000  # the edge of a domain takes it 40, and a restart adds a fifth
_ADAPTIVE = ("auto", "multigrid")  # on lines, which multigrid does not serve, they are the same
_NEVER_DIVERGES = 1e30  # a first residual may be huge in a rough medium


@dataclass(frozen=True)
class SolverSettings:
    """The table [solver], with nothing left to choose."""

    is_direct: bool
    is_unsplit: bool
    is_assembled: bool
    preconditioner: str
    rtol: float
    history: int  # earlier solutions that a guess is made of
    is_named: bool = False  # whether the case names its method, which then is never replaced
    has_laplacian: bool = False
    is_steady: bool = False

    @property
    def circulant(self) -> str:
        """The kind of circulant, where one serves."""
        return "circulant" if self.preconditioner in _ADAPTIVE else self.preconditioner

    @property
    def may_fall_back(self) -> bool:
        """Whether another preconditioner may take over in the midst of a solve."""
        is_ours = not (self.is_assembled or wants_one_solve() or shapes_the_solver())
        return self.preconditioner in _ADAPTIVE and is_ours


def printing_options() -> dict[str, str | None]:
    given = PETSc.Options().getAll()
    return {name: value for name, value in given.items() if name.startswith(_PRINTING)}


def all_options() -> dict[str, str | None]:
    """Those that concern a KSP."""
    given = PETSc.Options().getAll()
    return {name: given[name] for name in given if name.startswith(("ksp_", "pc_", "wsld_"))}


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


def configure(
    ksp: PETSc.KSP, method: str, settings: SolverSettings, hidden: dict[str, str | None]
) -> None:
    """The KSP has its matrix and its PC. It does not see the options in `hidden`."""
    ksp.setType(method)
    if method == "richardson":
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    is_ours = settings.circulant == "circulant" and not wants_one_solve()
    restart, most_iterations = _WITH_OUR_PRECONDITIONER if is_ours else _WITH_ANOTHER
    if is_ours and settings.has_laplacian:
        restart, most_iterations = _WITH_A_LAPLACIAN
    ksp.setTolerances(settings.rtol, 0.0, _NEVER_DIVERGES, most_iterations)
    defaults = {"ksp_gmres_restart": str(restart)}
    if settings.has_laplacian or not is_ours:
        defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
    if PETSc.Options().getString("ksp_type", "") in ("gmres", "lgmres", "bcgs"):
        defaults["ksp_pc_side"] = "right"  # so that it measures the true residual
    try:
        with adjusted(defaults, hidden):
            ksp.setFromOptions()
            ksp.setUp()
    except PETSc.Error as error:
        needs_entries = not settings.is_assembled and wants_one_solve()
        hint = '; most PCs need solver.matrix = "dense"' if needs_entries else ""
        raise InputError(f"PETSc refused its options: {explain(error)}{hint}") from None


def explain(error: PETSc.Error) -> str:
    """The message at the end of PETSc's traceback."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()]
    return "; ".join(
        line for line in lines if line and "() at " not in line and "https:" not in line
    ) or str(error)
