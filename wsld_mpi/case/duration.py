"""Spans of wall time as people write them: 90s, 20m, 1h30m, 1:30:00, 2-12:00:00."""

import math
import re
from typing import Any

from wsld_mpi.case.table import show
from wsld_mpi.errors import InputError

_NUMBER = r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_WITH_UNITS = re.compile(rf"(?:{_NUMBER}d)?(?:{_NUMBER}h)?(?:{_NUMBER}m(?:in)?)?(?:{_NUMBER}s)?")
# As in SLURM, two fields are minutes and seconds.
_CLOCK = re.compile(r"(?:(?:([0-9]+)-)?([0-9]+):)?([0-9]+):([0-5][0-9])")
_SECONDS = (86400, 3600, 60, 1)


def parse_duration(raw: Any) -> float:
    """Seconds. A bare number is refused: SLURM would read minutes, and others seconds."""
    text = raw.replace(" ", "").lower() if isinstance(raw, str) and len(raw) < 100 else ""
    match = (_WITH_UNITS.fullmatch(text) or _CLOCK.fullmatch(text)) if text else None
    if match is None:
        raise InputError(
            f'expected a time with its unit, as in "90s", "20m" or "1:30:00", not {show(raw)}'
        )
    parts = zip(match.groups(), _SECONDS, strict=True)
    return math.fsum(float(count or 0) * seconds for count, seconds in parts)
