"""A validated case, as the user gave it. docs/case-files.md describes each key."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.ends import End, Periodic
from wsld_mpi.case.fields import Field
from wsld_mpi.case.writing import as_toml
from wsld_mpi.grid import Grid
from wsld_mpi.labels import Clock, Labels
from wsld_mpi.operators.dispersion import Dispersion
from wsld_mpi.operators.shifts import Shifts
from wsld_mpi.units import position_text

AUTO_DAMPED_STEPS = 2  # four implicit Euler half steps (Giles and Carter, 2006)
_SMALL_GRID = 1 << 15  # unknowns; up to there, calls take much of a step's time on two ranks

Document = dict[str, Any]
Point = tuple[float, ...]


@dataclass(frozen=True)
class Axis:
    name: str
    alpha: float
    tempering: tuple[float, ...]  # of left, and of right
    left: Field
    right: Field
    scale: float  # of left and right; not 1 where both are the field `riesz`
    velocity: Field
    form: str
    kinds: tuple[type[End], ...]  # of the lower and the upper end
    boundary: tuple[Field, ...]  # their data
    far_ends: bool | None = False  # None: presumed, since the case does not give its ends

    @property
    def is_conservative(self) -> bool:
        return self.form == "flux"

    @property
    def is_periodic(self) -> bool:
        return Periodic in self.kinds

    @property
    def coefficients(self) -> tuple[Field, ...]:
        return self.left, self.right, self.velocity

    def per_cell(self, spacing: float) -> tuple[float, ...]:
        """The factors that turn the coefficients into rates, for stencils in units of a cell."""
        return *[self.scale / spacing**self.alpha] * 2, 1 / spacing

    @property
    def depends_on_time(self) -> bool:
        return any("t" in field.variables for field in self.coefficients)

    @property
    def has_diffusion(self) -> bool:
        return not (self.left.is_zero and self.right.is_zero)

    @property
    def has_transport(self) -> bool:
        return self.has_diffusion or not self.velocity.is_zero


@dataclass(frozen=True)
class Release:
    at: Point
    mass: float
    time: float


@dataclass(frozen=True)
class Well:
    at: Point
    rate: Field


@dataclass(frozen=True)
class Zone:
    capacity: Field
    rate: Field | None  # or else it has a power
    power: float
    tempering: float
    initial: Field
    decay: float

    @property
    def is_bottomless(self) -> bool:
        """Whether it takes up mass for ever, and loses none."""
        return self.rate is None and not (self.tempering or self.decay)


@dataclass(frozen=True)
class Coupling:
    """The reaction of a species that reacts with others."""

    field: Field  # of the species' names
    as_scalar: Field  # with a multiple of u for each name: it switches and is linear alike


@dataclass(frozen=True)
class Laplacian:
    alpha: float
    coefficient: Field


@dataclass(frozen=True)
class Domain:
    inside: Field  # not 0 at the nodes where the equation holds
    outside: Field  # u at the others


@dataclass(frozen=True)
class Problem:
    initial: Field
    source: Field
    exact: Field | None
    reaction: Field | None  # the sum of the pointwise terms
    releases: tuple[Release, ...]  # those within the run
    wells: tuple[Well, ...]
    skipped_releases: tuple[Release, ...]
    capacity: Field | None  # None: 1
    storage: tuple[Zone, ...]
    coupling: Coupling | None = None  # in place of `reaction`
    laplacian: Laplacian | None = None
    domain: Domain | None = None  # None: the whole box

    @property
    def outside(self) -> list[Field]:
        """The value there, unless there is none but 0."""
        return [self.domain.outside] if self.domain and not self.domain.outside.is_zero else []

    @property
    def any_reaction(self) -> Field | None:
        """As a function of u."""
        return self.coupling.as_scalar if self.coupling else self.reaction


@dataclass(frozen=True)
class Species:
    """What one has of its own. A case without species has one, with no name."""

    name: str
    axes: tuple[Axis, ...]
    problem: Problem
    fields: tuple[Field, ...]
    is_mobile: bool = True


def grid_of(axes: Sequence[Axis], grid: Grid) -> Grid:
    """With the unknowns that the ends of those axes give."""
    solved = {(k, s) for k, axis in enumerate(axes) for s in (0, 1) if axis.kinds[s].takes_flux}
    periodic = {k for k, axis in enumerate(axes) if axis.is_periodic}
    return replace(grid, solved_ends=frozenset(solved), periodic=frozenset(periodic))


@dataclass(frozen=True)
class Span:
    """`length` is end − start without its rounding, so that equal steps share their matrices."""

    start: float
    end: float
    length: float

    @property
    def middle(self) -> float:
        return self.start + self.length / 2

    def part(self, done: float, share: float) -> "Span":
        start, end = (self.start + each * self.length for each in (done, done + share))
        return Span(start, self.end if done + share == 1 else end, share * self.length)

    def parts(self, count: int) -> list["Span"]:
        return [self.part(number / count, 1 / count) for number in range(count)]


@dataclass(frozen=True)
class Time:
    start: float
    end: float
    steps: int
    order: int
    damped_steps: int | None  # None: where the case needs them
    tolerance: float | None
    alpha: float = 1.0  # the order of the derivative
    origin: float = 0.0  # the time on the case's clock from which `start` and `end` are counted
    half_steps: tuple[int, ...] = ()  # those of half the length, by which a run meets given times
    is_steady: bool = False  # then its one step, of length 1, leads to the steady state
    path_tolerance: float = 5e-3  # of the steps in pseudo-time that may be needed for that

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def last(self) -> float:
        """The time of the final state."""
        return self.start if self.is_steady else self.end

    @property
    def tau(self) -> float:
        return self.duration / (self.steps - len(self.half_steps) / 2)

    @property
    def instant(self) -> float:
        """Times this close are one: 0.3 is meant to be the end of three steps of 0.1."""
        return max(1e-9 * self.tau, 16 * self.resolution)

    @property
    def resolution(self) -> float:
        """Of the case's clock."""
        return math.ulp(max(abs(self.origin + self.start), abs(self.origin + self.end)))

    def text(self, t: float) -> str:
        """On the case's clock."""
        return position_text(self.origin + t, self.origin + self.start)

    def at(self, step: Any) -> Any:
        """The time after a number of steps, or after each of an array of them."""
        halves = self.half_steps
        lost = np.searchsorted(halves, step) / 2 if halves else 0
        share = (step - lost) / (self.steps - len(halves) / 2)
        return self.start * (1 - share) + self.end * share

    def length(self, step: int) -> float:
        """Of the step after so many others."""
        return self.tau / 2 if step in self.half_steps else self.tau


@dataclass(frozen=True)
class Discretization:
    shifts: Shifts
    splitting: str
    walls: str

    @property
    def uncorrected(self) -> "Discretization":
        return replace(self, walls="auto") if self.walls == "corrected" else self


@dataclass(frozen=True)
class Solver:
    method: str
    preconditioner: str
    matrix: str
    rtol: float
    guess: str


@dataclass(frozen=True)
class Plane:
    axis: int
    at: float


@dataclass(frozen=True)
class Output:
    snapshot_steps: tuple[int, ...]
    probes: tuple[Point, ...]
    checkpoint_seconds: float
    has_bands: bool
    planes: tuple[Plane, ...] = ()


@dataclass(frozen=True)
class Setup:
    """With several species, `grid`, `axes` and `problem` are the first's; `members` has all."""

    grid: Grid
    axes: tuple[Axis, ...]
    problem: Problem
    time: Time
    scheme: Discretization
    solver: Solver
    output: Output
    fields: tuple[Field, ...]
    data: tuple[Data, ...]
    document: Document  # the input with every default filled in
    clock: Clock | None = None  # where dates went in
    species: tuple[Species, ...] = ()
    member: Species | None = None  # the one that this is, if it is of `members`

    @cached_property
    def members(self) -> dict[str, "Setup"]:
        """A case of its own for each species, by name; or else itself, with no name."""
        found = {
            each.name: replace(
                self,
                grid=grid_of(each.axes, self.grid),
                axes=each.axes,
                problem=each.problem,
                scheme=self.scheme.uncorrected if each.problem.laplacian else self.scheme,
                fields=each.fields,
                species=(),
                member=each,
            )
            for each in self.species
        }
        return found or {"": self}

    @property
    def labels(self) -> Labels:
        kind = self.grid.dimension, self.time.alpha == 1, self.time.is_steady
        species = self.member.name if self.member else ""
        return Labels(self.document.get("units", {}), *kind, self.clock, species)

    @property
    def has_reaction(self) -> bool:
        return any(each.problem.any_reaction for each in self.members.values())

    @property
    def is_conservative(self) -> bool:
        """Whether any axis has the flux form."""
        return any(axis.is_conservative for axis in self.axes)

    @property
    def coefficients(self) -> list[Field]:
        """Those of all terms of the transport."""
        isotropic = [self.problem.laplacian.coefficient] if self.problem.laplacian else []
        return [*(field for axis in self.axes for field in axis.coefficients), *isotropic]

    @property
    def order_in_space(self) -> int:
        """On a smooth solution. The Laplacian's is always 4."""
        members, order = self.members.values(), self.scheme.shifts.order
        if not any(each.problem.laplacian for each in members):
            return order
        return min(order, 4) if any(a.has_transport for each in members for a in each.axes) else 4

    @property
    def has_boundary_values(self) -> bool:
        """Whether any end has a value or a flux other than zero."""
        return not all(field.is_zero for axis in self.axes for field in axis.boundary)

    @property
    def has_transport(self) -> bool:
        """Whether anything passes between nodes, or through an end."""
        return self.has_boundary_values or not all(field.is_zero for field in self.coefficients)

    @property
    def is_driven(self) -> bool:
        """Whether a source, a well or a boundary value feeds the solution."""
        problem = self.problem
        is_fed = bool(problem.wells or problem.outside) or not problem.source.is_zero
        return self.has_boundary_values or is_fed

    @property
    def has_memory(self) -> bool:
        """Whether a state has zones besides u."""
        return bool(self.problem.storage) or self.time.alpha < 1

    @property
    def is_small(self) -> bool:
        """Whether many runs of it are best spread whole over the ranks."""
        return self.grid.unknowns.size <= _SMALL_GRID

    def dispersion(self, axis: int) -> Dispersion:
        given = self.axes[axis]
        cell = (given.alpha < 2 and given.has_diffusion) * self.grid.spacing[axis]
        # The rate of a side that is not in use must limit nothing.
        left, right = given.tempering[given.left.is_zero], given.tempering[not given.right.is_zero]
        return Dispersion(given.alpha, (left * cell, right * cell))

    def to_toml(self) -> str:
        return as_toml(self.document)

    def fingerprints(self) -> dict[str, str]:
        digests: dict[str, str] = {}
        for field in self.fields:
            if digest := field.fingerprint(self.grid):  # both ends of a boundary share a key
                digests[field.key] = digests.get(field.key, "") + digest
        return digests
