"""Everything that is settled before the first step. All functions are collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

from wsld_mpi.case.fields import Field
from wsld_mpi.case.frame import from_its_start
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.steady import ignored_keys
from wsld_mpi.case.switches import Switches, find_switches
from wsld_mpi.case.variants import on_grid, with_walls
from wsld_mpi.errors import InputError
from wsld_mpi.linalg import options
from wsld_mpi.linalg.inverses import LineSolves
from wsld_mpi.linalg.options import SolverSettings
from wsld_mpi.model.model import Model
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.planning import cell_means, intent, values, visibility
from wsld_mpi.planning.closures import choose_closures
from wsld_mpi.planning.ends import choose_ends
from wsld_mpi.planning.kinetics import survey_reaction
from wsld_mpi.planning.medium import survey_medium
from wsld_mpi.planning.method import plain_method, with_shortcuts
from wsld_mpi.planning.network import unequal_walls, with_network
from wsld_mpi.planning.scales import measure_scales
from wsld_mpi.planning.sizing import fits_in_memory, solver_settings
from wsld_mpi.planning.splitting import choose_splitting
from wsld_mpi.planning.timing import choose_damping, make_timeline, steps_to_see
from wsld_mpi.results.records import Choice, Choices
from wsld_mpi.stepping.stepper import Method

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
        missed = steps_to_see(self.model)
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


def make_plans(
    given: Setup, comm: MPI.Comm, earlier: Choices | None = None, measures: bool = True
) -> dict[str, Plan]:
    """One for each species. Refuses wrong values. `earlier` are the choices of a resumed run.

    Unless it `measures` the start, it builds no solver, and serves only to check the case.
    """
    models, choices, warnings = _make_models(given, comm)
    damping, damped_times = (earlier or {}).get("damping"), list[float]()
    if measures and not given.time.is_steady:
        damping, damped_times = choose_damping(
            models, damping, lambda cells: _make_models(on_grid(given, cells), comm)[0]
        )
    timeline, plans = make_timeline(models, damped_times), {}
    for (name, model), member in zip(models.items(), given.members.values(), strict=True):
        own, setup = choices[name] | ({"damping": damping} if damping else {}), model.setup
        kept = (earlier or {}).get(f"{name}: splitting" if name else "splitting")
        splitting = choose_splitting(
            model, kept or (earlier or {}).get("splitting"), own, warnings[name]
        )
        solver = solver_settings(setup, splitting)
        if solver.is_direct and solver.is_unsplit:
            raise InputError(f'solver.method: "direct" does not apply: {NO_LINES}; use "gmres"')
        method = with_shortcuts(model, plain_method(model, splitting, solver, timeline))
        notes, hints = (
            _skipped_releases(member) + _ignored(given),
            values.unconserved(setup, model.layouts),
        )
        if solver.preconditioner == "multigrid" and method.inverse is LineSolves:
            hints.append('"multigrid" serves only the whole grid, and this run solves along lines')
        peclet_numbers = values.peclet_numbers(setup, model.layouts, model.switches)
        notes += intent.ends_at_the_box(setup)
        plan = Plan(member, model, method, own, warnings[name], notes, hints, peclet_numbers)
        reason = "growth would amplify the noise that GMRES leaves in the tails"
        plans[name] = (plan.with_direct(reason) if model.kinetics.needs_tails else None) or plan
    return plans


def of_all(texts: Mapping[str, Sequence[str]]) -> list[str]:
    """From each species' messages. One that they do not all have gets their names in front."""
    owners = {
        text: [n for n in texts if text in texts[n]] for own in texts.values() for text in own
    }
    return [
        text if len(names) == len(texts) else f"{', '.join(names)}: {text}"
        for text, names in owners.items()
    ]


def choices_of(plans: Mapping[str, Plan]) -> Choices:
    """Likewise."""
    found = {}
    for name, plan in plans.items():
        for label, choice in plan.choices.items():
            is_shared = all(each.choices.get(label) == choice for each in plans.values())
            found[label if is_shared else f"{name}: {label}"] = choice
    return found


def _make_models(
    given: Setup, comm: MPI.Comm
) -> tuple[dict[str, Model], dict[str, Choices], dict[str, list[str]]]:
    models, choices, warnings = {}, {}, {}
    for name, member in given.members.items():
        models[name], choices[name], warnings[name] = _make_model(member, comm)
    models = with_network(models)
    if given.scheme.walls == "auto" and (unequal := unequal_walls(models)):
        plain = Choice("plain", "corrected ones would differ between species that trade mass")
        for name in unequal:
            models[name], choices[name], _ = _make_model(
                with_walls(given.members[name], "plain"), comm
            )
            choices[name]["walls"] = plain
        models = with_network(models)
    return models, choices, warnings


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


def _ignored(setup: Setup) -> list[str]:
    keys = ignored_keys(setup.document) if setup.time.is_steady else []
    return [f"a steady run ignores {', '.join(keys)}"] if keys else []


def _skipped_releases(setup: Setup) -> list[str]:
    time = setup.time
    return [
        f"the release at {list(release.at)} is skipped: its time, {time.text(release.time)}, is "
        f"not from {time.text(time.start)} to before {time.text(time.end)}"
        for release in setup.problem.skipped_releases
    ]


def _layouts(setup: Setup, solver: SolverSettings, comm: MPI.Comm) -> Layouts:
    return Layouts(setup.grid, comm, split_line=not solver.is_direct)
