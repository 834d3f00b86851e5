"""Everything that is settled before the first step. All functions are collective."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.fields import UNROUND, Field
from wsld_mpi.case.frame import from_its_start
from wsld_mpi.case.setup import AUTO_DAMPED_STEPS, Setup, Span
from wsld_mpi.case.switches import Switches, find_switches
from wsld_mpi.case.variants import on_grid
from wsld_mpi.errors import InputError
from wsld_mpi.linalg import options
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.model.model import Model
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning import cell_means, intent, values, visibility
from wsld_mpi.planning.closures import choose_closures
from wsld_mpi.planning.ends import choose_ends
from wsld_mpi.planning.jumps import jump_times
from wsld_mpi.planning.kinetics import survey_reaction
from wsld_mpi.planning.medium import survey_medium
from wsld_mpi.planning.method import plain_method, with_shortcuts
from wsld_mpi.planning.ringing import Ringing
from wsld_mpi.planning.scales import measure_scales
from wsld_mpi.planning.sizing import fits_in_memory, solver_settings
from wsld_mpi.planning.splitting import choose_splitting
from wsld_mpi.results.records import Choice, Choices
from wsld_mpi.stepping.stepper import Method
from wsld_mpi.stepping.timeline import Timeline

_FEWEST_CELLS_TO_HALVE = 8  # half of it is the fewest that the flux form takes
_STEPS_PER_JUMP = 8  # of a source; with more jumps, damping them would cost the run its order
_MOST_TRIED_JUMPS = 3
NO_LINES = 'it solves along lines, and scheme.splitting = "none" has none'  # of the direct solver


@dataclass(frozen=True)
class Plan:
    given: Setup  # on its own clock, and with its background
    model: Model
    method: Method
    choices: Choices
    warnings: list[str]
    notes: list[str]  # stored with the result
    hints: list[str]  # on the equation, not on its result: only printed
    peclet_numbers: list[float]

    def advice(self) -> list[str]:
        """Warnings about the case as it stands."""
        setup, layouts, switches = self.model.setup, self.model.layouts, self.model.switches
        missed = _steps_to_see(self.model)
        return [
            *self.warnings,
            *intent.constant_at_walls(self.given),
            *intent.unequal_clocks(setup),
            *on_root(layouts.comm, lambda: intent.lost_zones(setup)),
            *cell_means.unseen(setup, layouts, switches),
            *cell_means.thin_layers(setup, layouts, switches),
            *cell_means.points_beside_outlets(setup),
            *(
                visibility.unseen_in_time(key, steps)
                for key, steps in missed.items()
                if not (setup.time.tolerance and steps)
            ),
        ]

    def with_direct(self, reason: str) -> "Plan | None":
        """None if the user chose a solver, or the direct one cannot serve."""
        solver = self.method.solver
        if not self._has_default_solver or solver.is_unsplit or solver.is_direct:
            return None
        choices = self.choices | {"solver": Choice("direct", reason)}
        return self._using(self.method.splitting, "direct", choices)

    def after_stall(self, reason: str) -> "Plan | None":
        """Lines that differ widely can stall GMRES as a batch, where the whole grid does not."""
        if not self._has_default_solver:
            return None
        return self.with_direct(reason) or self.unsplit(f"{reason} along lines")

    def unsplit(self, reason: str) -> "Plan | None":
        """None if the user chose a splitting or the direct solver, or there is no splitting."""
        setup = self.model.setup
        is_free = setup.scheme.splitting == "auto" and setup.solver.method != "direct"
        if not is_free or setup.grid.dimension == 1 or self.method.solver.is_unsplit:
            return None
        kept = {label: choice for label, choice in self.choices.items() if label != "solver"}
        return self._using("none", "gmres", kept | {"splitting": Choice("none", reason)})

    @property
    def _has_default_solver(self) -> bool:
        solver = self.model.setup.solver
        chosen = solver.method, self.method.solver.circulant, solver.matrix
        return chosen == ("auto", "circulant", "fft") and not options.shapes_the_solver()

    def _using(self, splitting: str, method: str, choices: Choices) -> "Plan | None":
        setup, comm = self.model.setup, self.model.layouts.comm
        solver = solver_settings(setup, splitting, method)
        if not fits_in_memory(setup, solver, comm):
            return None
        model = replace(self.model, layouts=_layouts(setup, solver, comm))
        plain = plain_method(model, splitting, solver, self.method.timeline)
        return replace(self, model=model, method=with_shortcuts(model, plain), choices=choices)


def make_plan(
    given: Setup, comm: MPI.Comm, earlier: Choices | None = None, measures: bool = True
) -> Plan:
    """Refuses a case with wrong values. `earlier` are the choices of a run that is resumed.

    Unless it `measures` the start, it builds no solver, and serves only to check the case.
    """
    model, choices, warnings = _make_model(given, comm)
    setup, layouts, switches = model.setup, model.layouts, model.switches
    timeline = _timeline(model, _damped_times(given, model, earlier, choices) if measures else [])
    splitting = choose_splitting(model, (earlier or {}).get("splitting"), choices, warnings)
    solver = solver_settings(setup, splitting)
    if solver.is_direct and solver.is_unsplit:
        raise InputError(f'solver.method: "direct" does not apply: {NO_LINES}; use "gmres"')
    method = with_shortcuts(model, plain_method(model, splitting, solver, timeline))

    notes, hints = _skipped_releases(given), values.unconserved(setup, layouts)
    peclet_numbers = values.peclet_numbers(setup, layouts, switches)
    plan = Plan(given, model, method, choices, warnings, notes, hints, peclet_numbers)
    reason = "growth would amplify the noise that GMRES leaves in the tails"
    return (plan.with_direct(reason) if model.kinetics.needs_tails else None) or plan


def _make_model(given: Setup, comm: MPI.Comm) -> tuple[Model, Choices, list[str]]:
    """With what was chosen for its ends, and warnings about those."""
    setup = from_its_start(given)
    grid, time, layouts = setup.grid, setup.time, _layouts(setup, solver_settings(setup), comm)
    found = on_root(comm, lambda: [find_switches(field, grid, time) for field in setup.fields])
    switches: Mapping[Field, Switches] = dict(zip(setup.fields, found, strict=True))
    values.check_values(setup, layouts, switches)
    medium = survey_medium(setup, layouts)
    setup, switches, scales = measure_scales(setup, layouts, switches, medium)
    closures, choices, warnings = choose_closures(setup, layouts, switches)
    boundary = choose_ends(setup, layouts, closures, scales)
    kinetics = survey_reaction(setup, layouts, switches, scales, medium)
    return Model(setup, layouts, boundary, switches, scales, kinetics, medium), choices, warnings


def _damped_times(
    given: Setup, model: Model, earlier: Choices | None, choices: Choices
) -> list[float]:
    """The start and the source's jumps, if they would ring. Adds the first to `choices`."""
    setup, time, comm = model.setup, model.setup.time, model.layouts.comm
    ringing = cache(lambda: Ringing(model, solver_settings(setup).is_direct))

    def coarser() -> Model | None:
        with suppress(InputError):
            if min(setup.grid.cells) >= _FEWEST_CELLS_TO_HALVE:
                return _make_model(on_grid(given, [-(-n // 2) for n in setup.grid.cells]), comm)[0]
        return None

    if earlier is not None and "damping" in earlier:
        choices["damping"] = earlier["damping"]
    elif time.damped_steps is None and ringing().follows_start(_first_piece(model), coarser):
        choices["damping"] = Choice(f"{AUTO_DAMPED_STEPS} steps", "the start would ring")
    times = [time.start] * ("damping" in choices or time.damped_steps is not None)
    jumps = model.switches[setup.problem.source].jumps
    jumps = jumps[(jumps > time.start + time.instant) & (jumps < time.end - time.instant)]
    if time.damped_steps != 0 and 0 < len(jumps) <= max(2, time.steps / _STEPS_PER_JUMP):
        tried = jumps[:: len(jumps) // _MOST_TRIED_JUMPS + 1].tolist()
        times += jumps.tolist() * any(map(ringing().follows_jump, tried))
    return times


def _first_piece(model: Model) -> Span:
    """The first step, up to the first switch of any input."""
    time = model.setup.time
    firsts = (each.times[each.times > time.instant][:1] for each in model.switches.values())
    end = float(np.concatenate([[time.tau], *firsts]).min())
    return Span(0.0, end, end)


def _timeline(model: Model, damped_times: list[float]) -> Timeline:
    setup, switches, comm, time = model.setup, model.switches, model.layouts.comm, model.setup.time
    rough_times = damped_times + on_root(comm, lambda: jump_times(setup, switches))
    longest_substep = math.inf
    if time.tolerance:
        needed = _steps_to_see(model).values()
        longest_substep = min([math.inf, *(time.duration / steps for steps in needed if steps)])
    damped_steps = AUTO_DAMPED_STEPS if time.damped_steps is None else time.damped_steps
    has_fast_zones = model.has_fast_zones and time.alpha == 1
    return Timeline(setup, switches, rough_times, damped_steps, longest_substep, has_fast_zones)


def _steps_to_see(model: Model) -> dict[str, int | None]:
    u = model.scales.level + UNROUND * model.scales.typical
    return on_root(
        model.layouts.comm, lambda: visibility.steps_to_see(model.setup, model.switches, u)
    )


def _skipped_releases(setup: Setup) -> list[str]:
    time = setup.time
    return [
        f"the release at {list(release.at)} is skipped: its time, {time.text(release.time)}, is "
        f"not from {time.text(time.start)} to before {time.text(time.end)}"
        for release in setup.problem.skipped_releases
    ]


def _layouts(setup: Setup, solver: SolverSettings, comm: MPI.Comm) -> Layouts:
    return Layouts(setup.grid, comm, split_line=not solver.is_direct)
