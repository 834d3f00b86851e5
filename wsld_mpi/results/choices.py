"""What a run decided where its case says "auto", and why."""

import json
from typing import NamedTuple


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
