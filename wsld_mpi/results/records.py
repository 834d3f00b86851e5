"""What a result says of its run: how it ended, what it chose, and how large its error may be."""

import enum
import json
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from wsld_mpi.errors import InputError

FORMATS = 1, 2  # without species, and with them
# The kinds of term that add mass inside the domain. Saved budgets have them in this order.
ADDED_BY = ("sources", "wells", "releases", "reaction", "laplacian")
ADDED = tuple(f"added_by_{kind}" for kind in ADDED_BY)
FLUXES = "end_flux", "plane_flux"
WATERS = "end_water", "plane_water"  # the flow of water that goes with each
_FIELDS = "inside", "capacity"
_OF_EACH = ("mass", "stored", "inflow", "added", "bound", "max_error", "time_error", *_FIELDS)


def entry_of(species: str, name: str) -> str:
    """Where a species has what is called `name` in a result without species."""
    group, _, leaf = name.rpartition("/")
    if not species:
        return name
    if leaf == "u":
        return f"{group}/{species}".lstrip("/")
    if name == "probes/sigma":
        return f"{name}/{species}"
    is_own = leaf in (*_OF_EACH, *FLUXES, *WATERS, "error_estimate")
    is_own = is_own or leaf.startswith(("controller_", "added_by_"))
    return f"{group}/{species}/{leaf}" if is_own else name


def chosen_species(wanted: Sequence[str], known: Sequence[str]) -> list[str]:
    """Each once, in the order wanted; by default all. Where there are none, "" stands for u."""
    for name in (name for name in wanted if name not in (known or ["u"])):
        raise InputError(f"species {name!r}: there is only {', '.join(known or 'u')}")
    return [*dict.fromkeys(wanted or known)] if known else [""]


class Status(enum.IntEnum):
    STARTED = 0  # still running, or killed
    FINISHED = 1
    STOPPED = 2
    FAILED = 3


class Choice(NamedTuple):
    value: str
    reason: str

    def __str__(self) -> str:
        return f"{self.value}, since {self.reason}"


Choices = dict[str, Choice]


def encode_choices(choices: Choices) -> bytes:
    return json.dumps(choices).encode()


def decode_choices(stored: bytes) -> Choices:
    try:
        return {label: Choice(*choice) for label, choice in json.loads(stored).items()}
    except ValueError:  # not written yet
        return {}


UNFINISHED = "unknown, since the run on a wider domain did not finish"


class Width(NamedTuple):
    """Whether the domain is wide enough. Empty where that was not asked."""

    summary: str = ""
    warning: str = ""


class Estimate(NamedTuple):
    error: float  # of the worst snapshot, as a share of how much u varies; NaN if there is none
    summary: str  # in words, or why there is none
    warning: str = ""
    by_species: Mapping[str, float] = {}  # each one's own `error`
    width: Width = Width()

    @property
    def warnings(self) -> list[str]:
        return [each for each in (self.warning, self.width.warning) if each]

    @property
    def is_complete(self) -> bool:
        return not (math.isnan(self.error) or self.width.summary.startswith(UNFINISHED))

    def encode(self) -> bytes:
        lines = self.summary, self.warning, *filter(None, self.width)
        return "\n".join(line.replace("\n", " ") for line in lines).encode()

    @classmethod
    def decode(cls, error: float, said: str) -> "Estimate":
        summary, warning, *width = [*said.split("\n"), ""]
        return cls(error, summary, warning, width=Width(*width[:2]))
