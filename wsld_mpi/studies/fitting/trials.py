"""Solve a case for trial values. Rank 0 leads the search, and the other ranks serve it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import Error, InputError, Interrupted
from wsld_mpi.grid import Array
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.planning.plan import make_plan
from wsld_mpi.running.job import build_together
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.studies.fitting.curves import Curves, Gauges
from wsld_mpi.studies.fitting.unknowns import Unknowns

T = TypeVar("T")
_REMEMBERED = 64  # trials; a search returns only to the last few


class Trials:
    """A small case goes whole to each rank. A large one is solved by all ranks together."""

    def __init__(
        self,
        unknowns: Unknowns,
        setup: Setup,
        gauges: Gauges,
        comm: MPI.Comm,
        schedule: Schedule,
    ) -> None:
        self._unknowns, self._gauges, self._comm, self._schedule = unknowns, gauges, comm, schedule
        self.team = MPI.COMM_SELF if setup.is_small else comm  # the ranks of one solve
        self.at_once = comm.size // self.team.size
        self.solves = self.failures = 0
        self.last_failure = ""
        self._known: dict[bytes, Curves | Error] = {}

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

    def solved(self, points: Sequence[Array]) -> list[Curves | Error]:
        """The curves at each point, or why there are none."""
        found = {point.tobytes(): self._known.get(point.tobytes()) for point in points}
        new = [np.frombuffer(key) for key, known in found.items() if known is None]
        for point, outcome in zip(new, self._ask("_solve", new), strict=True):
            if isinstance(outcome, Interrupted):
                raise outcome
            self._known[point.tobytes()] = outcome
            self.solves += not isinstance(outcome, InputError)
            if isinstance(outcome, Error) and not isinstance(outcome, InputError):
                self.failures, self.last_failure = self.failures + 1, str(outcome)
        outcomes = [self._known[point.tobytes()] for point in points]
        self._known = dict(list(self._known.items())[-_REMEMBERED:])
        return outcomes

    def refusal(self, point: Array) -> str | None:
        """Why the case is not valid there. It is checked, but not solved."""
        (outcome,) = self._ask("_check", [point])
        if isinstance(outcome, Interrupted):
            raise outcome
        return outcome and str(outcome)

    def _ask(self, method: str, points: list[Array]) -> list[Any]:
        return self._share(*self._comm.bcast((method, points))) if points else []

    def _share(self, method: str, points: list[Array]) -> list[Any]:
        own: dict[int, Any] = {}
        for number in range(self._comm.rank // self.team.size, len(points), self.at_once):
            try:
                setup = build_together(self._unknowns.case_at(points[number]), self.team)
                own[number] = getattr(self, method)(setup)
            except Error as error:
                own[number] = error
        parts = self._comm.gather(own if self.team.rank == 0 else {}) or []
        outcomes = {number: outcome for part in parts for number, outcome in part.items()}
        return [outcomes[number] for number in sorted(outcomes)]

    def _solve(self, setup: Setup) -> Curves:
        return self._gauges.record(setup, self.team, self._schedule)

    def _check(self, setup: Setup) -> None:
        if self.team.allreduce(bool(self._schedule.requests().stop), op=MPI.LOR):
            raise Interrupted
        make_plan(setup, self.team, measures=False)
