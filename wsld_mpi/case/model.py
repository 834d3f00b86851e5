"""A validated case. docs/case-files.md describes each key."""

from dataclasses import dataclass
from typing import Any

import tomli_w

from wsld_mpi.case.fields import Field
from wsld_mpi.grid import Grid
from wsld_mpi.operators.shifts import Shifts

Document = dict[str, Any]
Point = tuple[float, ...]


@dataclass(frozen=True)
class Axis:
    name: str
    alpha: float
    left: Field
    right: Field
    scale: float  # of left and right; not 1 where both are the field `riesz`
    velocity: Field
    boundary: tuple[Field, ...]  # at the lower and the upper end

    @property
    def coefficients(self) -> tuple[Field, ...]:
        return self.left, self.right, self.velocity

    @property
    def depends_on_time(self) -> bool:
        return any("t" in field.variables for field in self.coefficients)


@dataclass(frozen=True)
class Release:
    at: Point
    mass: float


@dataclass(frozen=True)
class Problem:
    initial: Field
    source: Field
    exact: Field | None
    reaction: Field | None
    releases: tuple[Release, ...]


@dataclass(frozen=True)
class Time:
    end: float
    steps: int
    order: int
    damped_steps: int

    @property
    def tau(self) -> float:
        return self.end / self.steps

    def at(self, step: int) -> float:
        return self.end * (step / self.steps)


@dataclass(frozen=True)
class Scheme:
    shifts: Shifts
    splitting: str
    walls: str


@dataclass(frozen=True)
class Solver:
    method: str
    preconditioner: str
    matrix: str
    rtol: float
    guess: str


@dataclass(frozen=True)
class Output:
    snapshot_steps: tuple[int, ...]
    probes: tuple[Point, ...]
    checkpoint_seconds: float


@dataclass(frozen=True)
class Setup:
    grid: Grid
    axes: tuple[Axis, ...]
    problem: Problem
    time: Time
    scheme: Scheme
    solver: Solver
    output: Output
    fields: tuple[Field, ...]
    document: Document  # the input with every default filled in

    @property
    def has_boundary_values(self) -> bool:
        return not all(field.is_zero for axis in self.axes for field in axis.boundary)

    def to_toml(self) -> str:
        return tomli_w.dumps(self.document)

    def fingerprints(self) -> dict[str, str]:
        digests: dict[str, str] = {}
        for field in self.fields:
            if digest := field.fingerprint(self.grid):  # both ends of a boundary share a key
                digests[field.key] = digests.get(field.key, "") + digest
        return digests
