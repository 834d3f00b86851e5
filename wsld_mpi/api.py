"""Solve or fit a case from Python. docs/python.md describes this interface."""

import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from wsld_mpi.case.source import Source, load_source
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.parallel import launch
from wsld_mpi.results.reader import Result, open_result


class Case:
    """The tables of a case file, as in Case(x={...}, time={...}). Checked at once.

    A field may also be an array, a DataArray, a Series, or a function of some of x, y, z, t, u.
    """

    def __init__(self, **tables: Mapping[str, Any]) -> None:
        copies = {name: dict(t) if isinstance(t, Mapping) else t for name, t in tables.items()}
        self._adopt(Source("case", Path.cwd(), copies))

    @classmethod
    def load(cls, case: str | Path) -> "Case":
        """From a TOML file, or a bundled example's name."""
        return cls.__new__(cls)._adopt(load_source(case))

    def replace(self, settings: Mapping[str, Any]) -> "Case":
        """A copy with some keys changed, as in case.replace({"x.cells": 512})."""
        return Case.__new__(Case)._adopt(self._source.override(settings))

    def to_toml(self) -> str:
        """With every default filled in."""
        return self._setup.to_toml()

    def _adopt(self, source: Source) -> "Case":
        self._source, self._setup = source, source.build()
        return self


@dataclass(frozen=True)
class State:
    """The solution after a step. This rank holds `u`, which is whole[index] of the whole grid."""

    step: int
    t: float
    u: Array
    index: tuple[slice, ...]
    species: Mapping[str, Array] = field(
        default_factory=dict
    )  # by name; `u` is then that named u, or the first

    def __getitem__(self, species: str) -> Array:
        return (self.species or {"u": self.u})[species]


@dataclass(frozen=True)
class Fit:
    """The fitted numbers and their standard errors by name, and the case that has them."""

    values: dict[str, float]
    errors: dict[str, float]
    case: Case
    covariance: Array = field(compare=False)  # in the order of `values`
    cases: list[Case]  # all that were fitted together; `case` is the first


def solve(
    case: Case,
    output: str | Path | None = None,
    *,
    comm: Any = None,
    force: bool = False,
    resume: bool = False,
    estimate: bool = False,
) -> Result:
    """Run a case on `comm`, by default all ranks. With no `output`, each gets all snapshots."""
    if output is None and resume:
        raise InputError("resume needs an output to continue")
    with launch.turn_on(comm) as comm:
        from wsld_mpi.results.destination import Target
        from wsld_mpi.running.job import Job, Observer
        from wsld_mpi.studies.estimate import estimate_error

        observer = Observer()
        job = Job(case._source, comm, observer, estimate_error if estimate else None)
        try:
            if output is None:
                return job.run_in_memory()
            job.run_to_file(Target(Path(output), force=force, resume=resume))
            return open_result(output)
        finally:  # they may explain a failure
            _warn(observer.warnings, comm)


def states(case: Case, *, comm: Any = None) -> Iterator[State]:
    """Yield the initial state and each step's. All ranks must take the same number of them."""
    with launch.turn_on(comm) as comm:
        steps = _states(case, comm)
    try:
        while True:
            with launch.TURN:  # other threads may solve between two states
                state, messages = next(steps, (None, []))
            if state is None:
                return
            _warn(messages, comm)
            yield state
    finally:
        with launch.TURN:
            steps.close()


def _states(case: Case, comm: Any) -> Generator[tuple[State, list[str]], None, None]:
    from wsld_mpi.running.simulation import Simulation

    setup = case._setup
    simulation = Simulation(setup, comm)
    index = setup.grid.whole.index(next(iter(simulation.plans.values())).model.layouts.slab)
    with simulation.running():
        due = 0  # a run that starts over does not yield its steps twice
        for step in simulation.steps():
            if step < due:
                continue
            due = step + 1
            messages = simulation.new_warnings(is_over=step == setup.time.steps)
            found = {name: track.solution() for name, track in simulation.tracks.items()}
            u, species = found.get("u", next(iter(found.values()))), found if setup.species else {}
            try:
                yield State(step, simulation.t, u, index, species), messages
            except GeneratorExit:
                if comm.size > 1:  # the ranks may drop this generator at different moments
                    raise
                return


def fit(
    case: Case | Sequence[Case],
    observed: Any = None,
    vary: Sequence[str] | Mapping[str, Any] = (),
    *,
    log: bool = False,
    comm: Any = None,
    flux: str | Sequence[str] = (),
    weights: Sequence[float] | None = None,
    profiles: Any = None,
    sigma: Any = None,
    power: float = 0,
    window: tuple[float | None, float | None] | None = None,
    species: str | Sequence[str] = (),
    effluent: str | Sequence[str] = (),
) -> Fit:
    """Vary numbers of the case's `define` until it matches `observed` curves and `profiles`.

    For a list of cases, `observed`, `profiles` and `sigma` are lists with an entry for each.
    """
    with launch.turn_on(comm) as comm:
        from wsld_mpi.running.schedule import Schedule
        from wsld_mpi.studies.fitting.measurements import Measurements
        from wsld_mpi.studies.fitting.study import Fitting, Watcher

        flux, species, effluent = (
            [e] if isinstance(e, str) else e for e in (flux, species, effluent)
        )
        if isinstance(case, Case):
            cases, data = [case], [(observed, profiles, sigma)]
        else:
            lists = {"observed": observed, "profiles": profiles, "sigma": sigma}
            cases = [*case]
            data = [*zip(*(_one_each(*pair, len(case)) for pair in lists.items()), strict=True)]
        shared = Measurements(
            None, None, flux, log, weights, None, power, window, species, effluent
        )
        given = [replace(shared, observed=o, profiles=p, sigma=s) for o, p, s in data]
        fitting = Fitting([each._source for each in cases], given, vary, comm, Schedule())
        fitted = fitting.run(Watcher())
    _warn(fitted.warnings, comm)
    assert fitted.errors is not None
    values, errors = (
        dict(zip(fitting.unknowns.names, each.tolist(), strict=True))
        for each in (fitted.values, fitted.errors)
    )
    found = [Case.__new__(Case)._adopt(source) for source in fitting.cases_of(fitted)]
    return Fit(values, errors, found[0], fitted.covariance, found)


def _one_each(key: str, given: Any, count: int) -> Sequence[Any]:
    given = [None] * count if given is None else given
    if not (isinstance(given, list | tuple) and len(given) == count > 0):
        raise InputError(f"{key}: expected a list with an entry for each of the {count} cases")
    return given


def _warn(messages: list[str], comm: Any) -> None:
    for message in messages if comm.rank == 0 else ():
        warnings.warn(message, RuntimeWarning, stacklevel=3)
