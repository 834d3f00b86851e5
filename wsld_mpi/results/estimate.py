"""What is known of a result's error."""

from typing import NamedTuple


class Estimate(NamedTuple):
    error: float  # the largest of the final state, over max|u|; NaN if there is no estimate
    summary: str  # in words, or why there is none
    warning: str = ""
