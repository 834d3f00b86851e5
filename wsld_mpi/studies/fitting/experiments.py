"""The cases that are fitted together, each with what was measured in it."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

from wsld_mpi.case.setup import Setup
from wsld_mpi.case.source import Source
from wsld_mpi.case.table import naming
from wsld_mpi.errors import InputError
from wsld_mpi.labels import Clock
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.running.job import build_together
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.studies.fitting.gauges import Gauge, Readings, Series, record
from wsld_mpi.studies.fitting.measurements import Measurements


class Experiments:
    """Its methods are collective. Where there are several, messages name a case by its number."""

    def __init__(
        self, sources: Sequence[Source], given: Sequence[Measurements], comm: MPI.Comm
    ) -> None:
        self.given, self.series = given, list[Series]()
        self.clocks: list[Clock | None] = []  # of each case's observations
        self.notes, self.doubts = dict[str, None](), dict[str, None]()  # each once, in order
        if len({each.sigma is None for each in given}) > 1:
            raise InputError("sigma: give it for all cases, or for none")
        self.setups = self.built(sources, comm)
        self._gauges = [self._observe(number, comm) for number in range(len(sources))]
        self.are_small = all(setup.is_small for setup in self.setups)

    def built(self, sources: Sequence[Source], comm: MPI.Comm) -> list[Setup]:
        setups = []
        for number, source in enumerate(sources):
            with naming(self._name(number)):
                setups.append(build_together(source, comm))
        return setups

    def record(self, setups: Sequence[Setup], comm: MPI.Comm, schedule: Schedule) -> Readings:
        """Solve one after the other."""
        found = Readings([], [])
        for number, setup in enumerate(setups):
            with naming(self._name(number)):
                traces, warnings = record(self._gauges[number], setup, comm, schedule)
            found.traces.extend(traces)
            found.warnings.extend(self._about(number, text) for text in warnings)
        return found

    def measured_ends(self, number: int) -> list[tuple[int, int]]:
        """Of one case, each as an axis and a side."""
        return [divmod(end, 2) for gauge in self._gauges[number] for end in gauge.ends]

    def _observe(self, number: int, comm: MPI.Comm) -> list[Gauge]:
        with naming(name := self._name(number)):
            gauges, tables = on_root(comm, lambda: self.given[number].read(self.setups[number]))
        self.series += [
            replace(each, label=each.label + f" of {name}" * bool(name), case=number)
            for gauge in gauges
            for each in gauge.series
        ]
        self.clocks.append(next((table.clock for table in tables if table.clock), None))
        for table in tables:
            self.notes |= {self._about(number, text): None for text in table.notes}
            self.doubts |= {self._about(number, text): None for text in table.warnings}
        return gauges

    def _name(self, number: int) -> str:
        return f"case {number + 1}" * (len(self.given) > 1)

    def _about(self, number: int, text: str) -> str:
        return ": ".join(filter(None, [self._name(number), text]))
