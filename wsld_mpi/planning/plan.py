"""Everything that is settled before the first step. All functions are collective."""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

from wsld_mpi.case.setup import AUTO_DAMPED_STEPS, Setup
from wsld_mpi.case.switches import find_switches
from wsld_mpi.errors import InputError
from wsld_mpi.linalg import options
from wsld_mpi.model.boundary import Boundary
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning import cell_means, intent, roughness, values, visibility
from wsld_mpi.planning.closures import choose_closures
from wsld_mpi.planning.kinetics import survey_reaction
from wsld_mpi.planning.sizing import fits_in_memory
from wsld_mpi.planning.splitting import choose_splitting
from wsld_mpi.results.records import Choice, Choices
from wsld_mpi.stepping.stepper import Equation
from wsld_mpi.stepping.timeline import Timeline


@dataclass(frozen=True)
class Plan:
    given: Setup  # as the user wrote it
    equation: Equation
    choices: Choices
    warnings: list[str]
    notes: list[str]  # stored with the result
    hints: list[str]  # on the equation, not on its result: only printed
    peclet_numbers: list[float]
    longest_substep: float

    @property
    def direct_obstacle(self) -> str | None:
        if self.equation.setup.is_unsplit:
            return 'it solves along lines, and scheme.splitting = "none" has none'
        return None

    def advice(self) -> list[str]:
        """Warnings about the case as it stands."""
        setup, layouts, switches = (
            self.given,
            self.equation.layouts,
            self.equation.timeline.switches,
        )
        missed = on_root(layouts.comm, lambda: visibility.steps_to_see(setup, switches))
        return [
            *self.warnings,
            *intent.constant_at_walls(setup),
            *intent.unequal_clocks(setup),
            *cell_means.unseen(setup, layouts, switches),
            *cell_means.points_beside_outlets(setup),
            *(
                visibility.unseen_in_time(key, steps)
                for key, steps in missed.items()
                if not (setup.time.tolerance and steps)
            ),
        ]

    def with_direct(self, reason: str) -> "Plan | None":
        """None if the user chose a solver, or the direct one cannot serve."""
        setup = self.equation.setup
        if not self._has_default_solver or self.direct_obstacle or setup.solver.method == "direct":
            return None
        return self._using(setup.using(method="direct"), {"solver": Choice("direct", reason)})

    def after_stall(self, reason: str) -> "Plan | None":
        """Lines that differ widely can stall GMRES as a batch, where the whole grid does not."""
        if not self._has_default_solver:
            return None
        return self.with_direct(reason) or self.unsplit(f"{reason} along lines")

    @property
    def _has_default_solver(self) -> bool:
        solver = self.given.solver
        chosen = solver.method, solver.preconditioner, solver.matrix
        return chosen == ("auto", "circulant", "fft") and not options.shapes_the_solver()

    def unsplit(self, reason: str) -> "Plan | None":
        """None if the user chose a splitting or the direct solver, or there is no splitting."""
        given, setup = self.given, self.equation.setup
        is_free = given.scheme.splitting == "auto" and given.solver.method != "direct"
        if not is_free or setup.grid.dimension == 1 or setup.is_unsplit:
            return None
        plan = self._using(setup.using("none", "gmres"), {"splitting": Choice("none", reason)})
        if plan is not None:
            plan.choices.pop("solver", None)
        return plan

    def _using(self, setup: Setup, choices: Choices) -> "Plan | None":
        comm = self.equation.layouts.comm
        if not fits_in_memory(setup, comm):
            return None
        equation = replace(self.equation, setup=setup, layouts=_layouts(setup, comm))
        return replace(self, equation=equation, choices=self.choices | choices)


def make_plan(given: Setup, comm: MPI.Comm, earlier: Choices | None = None) -> Plan:
    """Refuses a case with wrong values. `earlier` are the choices of a run that is resumed."""
    grid, time, layouts = given.grid, given.time, _layouts(given, comm)
    found = on_root(comm, lambda: [find_switches(field, grid, time) for field in given.fields])
    switches = dict(zip(given.fields, found, strict=True))
    values.check_values(given, layouts, switches)
    closures, choices, warnings = choose_closures(given, layouts, switches)
    boundary = Boundary(given, layouts, closures)
    kinetics = survey_reaction(given, layouts, switches)
    unequal = values.unequal_lines(given, layouts)

    rough_times = on_root(comm, lambda: roughness.switch_times(given, switches))
    cause = roughness.rough_start(given, layouts, boundary) if time.damped_steps is None else None
    if cause:
        choices["damping"] = Choice(f"{AUTO_DAMPED_STEPS} steps", cause)
    if cause or time.damped_steps is not None:
        rough_times.append(time.start)

    longest_substep = math.inf
    if time.tolerance:
        needed = on_root(comm, lambda: visibility.steps_to_see(given, switches)).values()
        longest_substep = min([math.inf, *(time.duration / steps for steps in needed if steps)])

    splitting = given.scheme.splitting
    if splitting == "auto" and earlier and "splitting" in earlier:
        choices["splitting"] = earlier["splitting"]
    elif splitting == "auto" and grid.dimension == 3:
        chosen = on_root(comm, lambda: choose_splitting(given, kinetics, unequal, switches))
        choices["splitting"] = _affordable(given, comm, chosen, unequal, warnings)
    elif splitting == "peaceman-rachford" and grid.dimension == 3 and _has_flux_data(given):
        raise InputError(
            'scheme.splitting: in 3D, "peaceman-rachford" cannot take values or fluxes at the ends '
            'of the flux form; use "auto"'
        )
    elif splitting == "peaceman-rachford" and _may_be_unstable_factored(given, unequal):
        warnings.append(
            f'scheme.splitting = "peaceman-rachford" may be unstable in 3D, since {unequal}. '
            'Use "auto"'
        )
    if splitting == "auto":
        splitting = choices["splitting"].value if "splitting" in choices else "peaceman-rachford"

    setup = given.using(splitting, "direct" if given.solver.method == "direct" else "gmres")
    equation = Equation(setup, layouts, boundary, Timeline(setup, switches, rough_times), kinetics)
    peclet_numbers = values.peclet_numbers(given, layouts, switches)
    notes, hints = _skipped_releases(given), values.unconserved(given, layouts)
    plan = Plan(given, equation, choices, warnings, notes, hints, peclet_numbers, longest_substep)
    if setup.solver.method == "direct" and (obstacle := plan.direct_obstacle):
        raise InputError(f'solver.method: "direct" does not apply: {obstacle}; use "gmres"')
    if kinetics.needs_tails:
        return (
            plan.with_direct("growth would amplify the noise that GMRES leaves in the tails")
            or plan
        )
    return plan


def _skipped_releases(setup: Setup) -> list[str]:
    return [
        f"the release at {list(release.at)} is skipped: its time, {release.time:g}, is not "
        f"from {setup.time.start:g} to before {setup.time.end:g}"
        for release in setup.problem.skipped_releases
    ]


def _layouts(setup: Setup, comm: MPI.Comm) -> Layouts:
    return Layouts(setup.grid, comm, split_line=setup.solver.method != "direct")


def _has_flux_data(setup: Setup) -> bool:
    """The factored form's extra term would need a field that has these data, and none is known."""
    has_three = all(axis.has_transport for axis in setup.axes)
    return has_three and setup.is_conservative and setup.has_boundary_values


def _may_be_unstable_factored(setup: Setup, unequal: str | None) -> bool:
    return bool(unequal) and sum(axis.has_transport for axis in setup.axes) == 3


def _affordable(
    given: Setup, comm: MPI.Comm, chosen: Choice, unequal: str | None, warnings: list[str]
) -> Choice:
    """The next best splitting, where the unsplit scheme is chosen but cannot be had."""
    if chosen.value != "none":
        return chosen
    if given.solver.method == "direct":
        obstacle = "the direct solver needs lines"
    elif not fits_in_memory(given.using("none"), comm):
        obstacle = "the unsplit scheme does not fit in memory"
    else:
        return chosen
    if not unequal and not _has_flux_data(given):
        return Choice("peaceman-rachford", f"the axes commute, and {obstacle}")
    warnings.append(f"{chosen.reason}, and {obstacle}. Take more steps, or use more nodes")
    return Choice("hundsdorfer-verwer", obstacle)
