"""Set a KSP up: our defaults first, and PETSc's options last."""

from petsc4py import PETSc

from wsld_mpi.case.model import Solver
from wsld_mpi.errors import InputError
from wsld_mpi.linalg import options

# The restart length and the most iterations. Our preconditioner seldom needs 30; the others are
# for comparison, and need hundreds.
_WITH_OUR_PRECONDITIONER, _WITH_ANOTHER = (30, 1000), (500, 10_000)
_NEVER_DIVERGES = 1e30  # a first residual may be huge in a rough medium


def configure(ksp: PETSc.KSP, method: str, settings: Solver, hidden: dict[str, str | None]) -> None:
    """The KSP has its matrix and its PC. It does not see the options in `hidden`."""
    ksp.setType(method)
    if method == "richardson":
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    is_ours = settings.preconditioner == "circulant" and not options.wants_one_solve()
    restart, most_iterations = _WITH_OUR_PRECONDITIONER if is_ours else _WITH_ANOTHER
    ksp.setTolerances(settings.rtol, 0.0, _NEVER_DIVERGES, most_iterations)
    defaults = {"ksp_gmres_restart": str(restart)}
    if not is_ours:
        defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
    if PETSc.Options().getString("ksp_type", "") in ("gmres", "lgmres", "bcgs"):
        defaults["ksp_pc_side"] = "right"  # so that it measures the true residual
    try:
        with options.adjusted(defaults, hidden):
            ksp.setFromOptions()
            ksp.setUp()
    except PETSc.Error as error:
        needs_entries = settings.matrix != "dense" and options.wants_one_solve()
        hint = '; most PCs need solver.matrix = "dense"' if needs_entries else ""
        raise InputError(f"PETSc refused its options: {explain(error)}{hint}") from None


def explain(error: PETSc.Error) -> str:
    """The message at the end of PETSc's traceback."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()]
    return "; ".join(
        line for line in lines if line and "() at " not in line and "https:" not in line
    ) or str(error)
