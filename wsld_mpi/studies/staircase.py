"""The error that the nodes make of a domain's edge. Two grids may share it, and so hide it."""

from dataclasses import replace

import numpy as np

from wsld_mpi.case.setup import Setup
from wsld_mpi.grid import Array, Block
from wsld_mpi.model.outside import inside_of

_PLACES = (np.arange(8) + 0.5) / 8  # in a cell, at which the edge is looked for


class Staircase:
    """u is held at the first node beyond the edge, so it errs by what it changes in between."""

    def __init__(self, setup: Setup, slab: Block) -> None:
        grid, domain, planes = setup.grid, setup.problem.domain, slab.nodes[-1]
        assert domain
        self.planes = range(planes.start, min(planes.stop + 1, grid.cells[-1] + 1))
        block = slab.with_nodes(grid.dimension - 1, self.planes)
        inside, self._cut = np.broadcast_to(inside_of(setup, block), block.shape), {}
        for number, axis in enumerate(block.order):
            if setup.axes[axis].has_diffusion or setup.problem.laplacian:
                cells, beyond = block.with_nodes(axis, block.nodes[axis][:-1]), np.zeros(())
                for place in _PLACES if cells.size else ():
                    ranges = list(grid.ranges)
                    ranges[axis] = tuple(np.add(ranges[axis], place * grid.spacing[axis]))
                    sample = domain.inside.lenient.sampler(replace(grid, ranges=(*ranges,)), cells)
                    beyond = beyond + (sample() == 0) / len(_PLACES)
                is_cut = np.diff(inside, axis=number) != 0
                self._cut[number] = is_cut, np.broadcast_to(beyond, is_cut.shape)[is_cut]

    def error(self, values: Array) -> float:
        """Of a snapshot's `planes`."""
        errors = (
            np.abs(np.diff(values, axis=number)[is_cut]) * beyond
            for number, (is_cut, beyond) in self._cut.items()
        )
        return float(max((each.max(initial=0) for each in errors), default=0))
