"""From a splitting's name and the solver's settings to the classes that take the steps."""

from dataclasses import replace

from wsld_mpi.linalg.inverses import GridSolve, LineSolves
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.model.model import Model
from wsld_mpi.stepping.control import Control, Extrapolation, StepDoubling
from wsld_mpi.stepping.coupling import Coupled
from wsld_mpi.stepping.reacting import Strang
from wsld_mpi.stepping.schemes import Douglas, Factored, HundsdorferVerwer, Scheme
from wsld_mpi.stepping.shortcuts import CrankNicolson, PeacemanRachford, UniformDecay
from wsld_mpi.stepping.steady.control import Steady
from wsld_mpi.stepping.stepper import Method, Stepper
from wsld_mpi.stepping.timeline import Timeline

_AS_PRECONDITIONER = 1e-4  # the rtol of a species' own solves, within those of Newton's method
SCHEMES: dict[str, type[Scheme]] = {
    "peaceman-rachford": Factored,
    "douglas": Douglas,
    "hundsdorfer-verwer": HundsdorferVerwer,
    "none": Douglas,
}


def plain_method(
    model: Model, splitting: str, solver: SolverSettings, timeline: Timeline
) -> Method:
    time, stepper = model.setup.time, Stepper
    if time.is_steady:
        if model.network or not model.kinetics.is_linear:
            solver = replace(solver, rtol=max(solver.rtol, _AS_PRECONDITIONER))
        return Method(Steady, stepper, Douglas, GridSolve, solver, splitting, timeline)
    control = StepDoubling if time.tolerance else Extrapolation if time.order == 4 else Control
    problem = model.setup.problem
    if problem.any_reaction or problem.capacity or problem.domain or model.setup.has_memory:
        stepper = Strang if model.kinetics.only_decays else Coupled
    inverse = GridSolve if solver.is_unsplit else LineSolves
    return Method(control, stepper, SCHEMES[splitting], inverse, solver, splitting, timeline)


def with_shortcuts(model: Model, method: Method) -> Method:
    """The same steps, up to twice as fast."""
    setup, kinetics, ends_move = model.setup, model.kinetics, any(model.boundary.moving)
    has_plain_values = setup.grid.dimension == 2 and not (ends_move or setup.is_conservative)
    scheme, stepper = method.scheme, method.stepper
    if scheme in (Douglas, Factored) and (method.solver.is_unsplit or setup.grid.dimension == 1):
        scheme = CrankNicolson
    elif scheme is Factored and (has_plain_values or not setup.has_boundary_values):
        scheme = PeacemanRachford
    slope = kinetics.shared_slope if kinetics.vanishes_at_zero and model.medium.is_uniform else None
    if stepper is Coupled and slope is not None and (slope == 0 or (slope < 0 and not ends_move)):
        stepper = UniformDecay
    return replace(method, scheme=scheme, stepper=stepper)
