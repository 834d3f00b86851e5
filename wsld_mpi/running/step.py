"""What the ranks know, and agree on, after an attempt to move forward."""

from dataclasses import dataclass
from typing import NamedTuple

from wsld_mpi.grid import Array
from wsld_mpi.running.account import Balance


@dataclass(frozen=True)
class Step:
    """What all ranks agree on after a move: a whole step, or a substep under a tolerance."""

    iterations: int
    seconds: float
    requests: tuple[float, ...]  # the largest of each over the ranks
    is_complete: bool = False  # it ended one of the case's steps
    is_accepted: bool = False
    started_over: bool = False  # the run is back at its start, with another plan


class Seen(NamedTuple):
    """At the end of an attempt."""

    probe_shares: Array
    balance: Balance


class Report(NamedTuple):
    """Each is the largest over the ranks."""

    failed: float
    bound: float  # that the equation puts on |u|
    largest: float  # max|u|
    change: float  # max|u − u_old|
    error: float  # of a substep, under a tolerance
    floor: float  # a linear solve's relative residual, where round-off kept it above rtol
    iterations: float
    seconds: float
