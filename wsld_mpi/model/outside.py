"""The nodes of a block that lie outside `problem.domain`, and the values that they hold."""

import numpy as np

from wsld_mpi.case.fields import require_valid
from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Block


def inside_of(setup: Setup, block: Block) -> Array:
    """1 or 0 at each node. It broadcasts over the block."""
    if not (domain := setup.problem.domain):
        return np.ones((1,) * setup.grid.dimension)
    values = domain.inside.sampler(setup.grid, block)()
    require_valid(domain.inside, values, setup.grid, block, 0.0)
    return (values != 0).astype(float)


class Outside:
    """Of a case with a domain."""

    def __init__(self, setup: Setup, block: Block) -> None:
        assert setup.problem.domain
        self._grid, self._block, self._field = setup.grid, block, setup.problem.domain.outside
        self.nodes = np.broadcast_to(inside_of(setup, block) == 0, block.shape)
        self._sample = self._field.sampler(setup.grid, block)
        self.moves = "t" in self._field.variables

    def values(self, t: float) -> Array:
        """0 inside."""
        values = np.where(self.nodes, self._sample(t=t), 0)
        require_valid(self._field, values, self._grid, self._block, t)
        return values

    def held(self, u: Array, t: float) -> Array:
        """u with those values, as a new array."""
        return np.where(self.nodes, self.values(t), u)
