"""Solve a case for trial values. Rank 0 leads the search, and the other ranks serve it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import Error, InputError, Interrupted
from wsld_mpi.grid import Array
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.planning.plan import make_plans
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.studies.fitting.experiments import Experiments
from wsld_mpi.studies.fitting.gauges import Readings
from wsld_mpi.studies.fitting.unknowns import Unknowns

T = TypeVar("T")
_REMEMBERED = 256  # trials; a search returns only to the last few


class Trials:
    """A small case goes whole to each rank. A large one is solved by all ranks together."""

    def __init__(
        self, unknowns: Unknowns, experiments: Experiments, comm: MPI.Comm, schedule: Schedule
    ) -> None:
        self._unknowns, self._experiments = unknowns, experiments
        self._comm, self._schedule = comm, schedule
        self.team = MPI.COMM_SELF if experiments.are_small else comm  # the ranks of one solve
        self.at_once = comm.size // self.team.size
        self.solves = 0
        self.failures: list[str] = []  # of the search's own steps, not of those that measure sizes
        self.latest: list[tuple[Array, Readings]] = []  # those solved since it was last cleared
        self._known: dict[bytes, Readings | Error] = {}

    def lead(self, work: Callable[[], T]) -> T:
        """Collective. Rank 0 does `work`, which may call the other methods. All get its result."""
        faults, result = Faults(self._comm), None
        if self._comm.rank == 0:
            with faults.deferred(Error):
                result = work()
            self._comm.bcast(None)
        else:
            while task := self._comm.bcast(None):
                self._share(*task)
        faults.agree()
        return self._comm.bcast(result)

    def solved(self, point: Array, ahead: Sequence[Array] = ()) -> Readings | Error:
        """The readings there, or why there are none. Those `ahead` are solved too, for later."""
        known, bounds = self._known, self._unknowns.bounds.T
        inside = (each for each in (point, *ahead) if (each == each.clip(*bounds)).all())
        new = [each for each in inside if each.tobytes() not in known]
        for each, outcome in zip(new, self._ask("_solve", new), strict=True):
            known[each.tobytes()] = outcome
            self.solves += not isinstance(outcome, InputError)
            self.latest += [(each, outcome)] if isinstance(outcome, Readings) else []
        self._known = dict([*known.items()][-_REMEMBERED:])
        return known.get(point.tobytes(), InputError("beyond a bound"))

    def readings(self, point: Array, ahead: Sequence[Array]) -> Readings:
        if isinstance(outcome := self.solved(point, ahead), Error):
            raise outcome
        return outcome

    def refusal(self, point: Array) -> str | None:
        """Why the case is not valid there. It is checked, but not solved."""
        (outcome,) = self._ask("_check", [point])
        return outcome and str(outcome)

    def _ask(self, method: str, points: list[Array]) -> list[Any]:
        outcomes = self._share(*self._comm.bcast((method, points))) if points else []
        if any(isinstance(outcome, Interrupted) for outcome in outcomes):
            raise Interrupted
        return outcomes

    def _share(self, method: str, points: list[Array]) -> list[Any]:
        own: dict[int, Any] = {}
        for number in range(self._comm.rank // self.team.size, len(points), self.at_once):
            try:
                setups = self._experiments.built(self._unknowns.cases_at(points[number]), self.team)
                with np.errstate(all="ignore"):  # a trial that is not finite gets an error
                    own[number] = getattr(self, method)(setups)
            except Error as error:
                own[number] = error
        parts = self._comm.gather(own if self.team.rank == 0 else {}) or []
        outcomes = {number: outcome for part in parts for number, outcome in part.items()}
        return [outcomes[number] for number in sorted(outcomes)]

    def _solve(self, setups: list[Setup]) -> Readings:
        return self._experiments.record(setups, self.team, self._schedule)

    def _check(self, setups: list[Setup]) -> None:
        if self.team.allreduce(bool(self._schedule.requests().stop), op=MPI.LOR):
            raise Interrupted
        for setup in setups:
            make_plans(setup, self.team, measures=False)
