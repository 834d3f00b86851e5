"""How far a run has got: all that it needs to go on, besides its state and bound."""

from typing import NamedTuple


class Position(NamedTuple):
    """All but `step` serve a tolerance."""

    step: int = 0
    piece: int = 0  # of the next step, which switches may cut
    done: float = 0.0  # the share of that piece, a multiple of a power of ½
    length: float = 0.0  # of the next substep, at most; 0 before the first
    peak: float = 0.0  # the largest max|u| so far
    damped: int = 0  # substeps still to damp

    @property
    def is_between_steps(self) -> bool:
        return self.piece == 0 and self.done == 0
