"""What a result says of its run: how it ended, what it chose, and how large its error may be."""

import enum
import json
from typing import NamedTuple

FORMAT_VERSION = 1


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


class Estimate(NamedTuple):
    error: float  # of the worst snapshot, as a share of how much u varies; NaN if there is none
    summary: str  # in words, or why there is none
    warning: str = ""
