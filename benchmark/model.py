"""A model, not a measurement: the time of a 2D step on many ranks."""

import math
from dataclasses import dataclass

LATENCY = 2e-6  # seconds a message: assumed, as for InfiniBand
BANDWIDTH = 0.5e9  # bytes a second for each rank: assumed, with 32 ranks on a node
RANKS = [2**power for power in range(13)]


@dataclass(frozen=True)
class Model:
    seconds_per_unknown: float  # measured on one rank

    def step(self, cells: int, ranks: int) -> float:
        """The busiest rank's lines, two all-to-alls and two reductions."""
        own = math.ceil((cells - 1) / ranks) * (cells - 1)
        messages = 2 * (min(ranks, cells - 1) - 1) + 4 * math.log2(ranks)
        sent = 2 * 8 * own * (1 - 1 / ranks)
        return self.seconds_per_unknown * own + messages * LATENCY + sent / BANDWIDTH

    def best_ranks(self, cells: int) -> int:
        return min(RANKS, key=lambda ranks: self.step(cells, ranks))

    def weak_efficiency(self, cells_on_one: int, ranks: int) -> float:
        return self.step(cells_on_one, 1) / self.step(round(cells_on_one * ranks**0.5), ranks)
