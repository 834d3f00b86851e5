"""What a fit is given to match, and the gauges that read the same from a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from wsld_mpi.case.data.observations import Observations, read_observations, read_samples
from wsld_mpi.case.setup import Setup
from wsld_mpi.errors import InputError
from wsld_mpi.parallel.faults import on_root
from wsld_mpi.studies.fitting.gauges import Gauge, Outflows, Probes, Samples


@dataclass(frozen=True)
class Measurements:
    """As the user gave them. Each field is an argument of `wsld_mpi.fit`."""

    observed: Any
    profiles: Any
    flux: Sequence[str]
    log: bool
    weights: Any

    def read(self, setup: Setup, comm: MPI.Comm) -> tuple[list[Gauge], list[Observations]]:
        """Collective."""
        return on_root(comm, lambda: self._read(setup))

    def _read(self, setup: Setup) -> tuple[list[Gauge], list[Observations]]:
        if self.observed is None and (self.flux or self.profiles is None):
            others = "" if self.flux else ", or samples with --profiles"
            raise InputError(f"observed: give the measured curves with --observed{others}")
        gauges, tables = list[Gauge](), list[Observations]()
        if self.observed is not None:
            curves = Outflows(setup, self.flux) if self.flux else Probes(setup)
            tables.append(read_observations(self.observed, setup, len(curves.labels)))
            curves.observe(tables[-1])
            gauges.append(curves)
        if self.profiles is not None:
            tables.append(read_samples(self.profiles, setup, tables[0].clock if tables else None))
            gauges.append(Samples(tables[-1]))
        return gauges, tables
