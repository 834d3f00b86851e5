"""Multiply a distributed state's spectrum by a symbol. All is collective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from mpi4py import MPI
from scipy import fft

from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.backend import buffer, plan
from wsld_mpi.linalg.fft.packing import choose_packing
from wsld_mpi.operators.laplacian import SHORTEST_PERIOD, LaplacianPower
from wsld_mpi.parallel import ownership
from wsld_mpi.parallel.layouts import Layouts
from wsld_mpi.parallel.transpose import Transpose

_BATCH_VALUES = 1 << 15  # keeps a batch's FFT in a core's cache


class Convolution(ABC):
    """An axis that is not periodic is padded with zeros to twice its size, or taken in sines."""

    periods: list[int]
    angles: list[Array]  # by axis, of this rank's waves; they broadcast

    @abstractmethod
    def factors(self, eigenvalues: Array) -> Array:
        """What `apply` takes, from the values at `angles`."""

    @abstractmethod
    def factors_of(self, power: LaplacianPower) -> Array:
        """For its Toeplitz matrix, on padded axes."""

    @abstractmethod
    def apply(self, factors: Array, x: Array) -> Array: ...


def convolution_on(layouts: Layouts, in_sines: Collection[int] = ()) -> Convolution:
    """A single line is never taken in sines, since its ends are only two nodes."""
    return _OfLine(layouts) if layouts.last == 0 else _OfGrid(layouts, in_sines)


def _padded(size: int) -> int:
    return max(2 * size + 2, SHORTEST_PERIOD)


class _OfLine(Convolution):
    def __init__(self, layouts: Layouts) -> None:
        size, self._is_periodic = layouts.grid.unknowns.size, bool(layouts.grid.periodic)
        self._packing = choose_packing(1, size, layouts.comm, self._is_periodic)
        self._transform = self._packing.transform(_padded(size), np.float64)
        self.periods = [size if self._is_periodic else self._transform.length]
        self.angles = [self._transform.angles()]
        self._packed = np.zeros(self._packing.shape)

    def factors(self, eigenvalues: Array) -> Array:
        return self._transform.factors(eigenvalues)

    def factors_of(self, power: LaplacianPower) -> Array:
        if self._is_periodic:
            return self._transform.factors(power.symbol(self.angles), is_derivative=True)
        cut_off = self._transform.spectrum_of(
            lambda starts, count: power.cut_off_column(starts[..., None] + np.arange(count))
        )
        return self.factors(power.symbol(self.angles) + cut_off.real)

    def apply(self, factors: Array, x: Array) -> Array:
        transform, y = self._transform, np.empty(x.shape)
        self._packing.pack(x[None], self._packed)
        transform.data[...] = self._packed
        transform.forward()
        transform.spectrum *= factors
        transform.inverse()
        self._packing.unpack(np.ascontiguousarray(transform.result), y[None])
        return y


class _Stage(ABC):
    """The transform along one axis, of a few lines at a time. Neither way divides by the period."""

    frequencies: Array
    spectrum_type: type

    def __init__(self, period: int, lines: int) -> None:
        self.period, self._count = period, max(1, min(_BATCH_VALUES // period, lines))

    @abstractmethod
    def forward(self, lines: Array) -> Array: ...

    @abstractmethod
    def backward(self, spectra: Array) -> Array: ...

    def batches(self, *arrays: Array) -> Iterator[list[Array]]:
        """Views of the same few lines of each."""
        stacks = [each if each.ndim == 3 else each[None] for each in arrays]
        (planes, lines, _), count = stacks[0].shape, self._count
        depth = max(1, count // max(1, lines))
        for plane, line in product(range(0, planes, depth), range(0, lines, count)):
            yield [stack[plane : plane + depth, line : line + count] for stack in stacks]


class _Sines(_Stage):
    def __init__(self, size: int, lines: int, dtype: type) -> None:
        super().__init__(2 * size + 2, lines)
        self.frequencies, self.spectrum_type = np.arange(1, size + 1), dtype

    def forward(self, lines: Array) -> Array:
        return fft.dst(lines, 1)

    def backward(self, spectra: Array) -> Array:
        return fft.dst(spectra, 1, overwrite_x=True)


class _Fourier(_Stage):
    spectrum_type = complex

    def __init__(self, size: int, period: int, lines: int, dtype: type) -> None:
        super().__init__(period, lines)
        self._size, numbers = size, np.arange(period // 2 + 1 if dtype is float else period)
        self.frequencies = np.where(2 * numbers > period, numbers - period, numbers)
        self._padded, self._result = (buffer((self._count, period), dtype) for _ in range(2))
        self._spectra = buffer((self._count, len(numbers)), complex)
        self._forward = plan(self._padded, self._spectra, is_forward=True)
        self._backward = plan(self._spectra, self._result, is_forward=False)

    def forward(self, lines: Array) -> Array:
        _like(lines, self._padded)[..., : self._size] = lines
        self._forward()
        return _like(lines, self._spectra)

    def backward(self, spectra: Array) -> Array:
        if not np.may_share_memory(spectra, self._spectra):
            _like(spectra, self._spectra)[...] = spectra
        self._backward()
        return _like(spectra, self._result)[..., : self._size]


def _like(batch: Array, table: Array) -> Array:
    """The first lines of a table, stacked as those of the batch are."""
    planes, lines, _ = batch.shape
    return table[: planes * lines].reshape(planes, lines, -1)


class _Pass:
    """A stage, and the move from whole lines along its axis to those along the one below.

    Each batch is turned while it is in cache, so the move only sends what other ranks need.
    """

    def __init__(self, stage: _Stage, axis: int, nodes: tuple[range, ...], comm: MPI.Comm) -> None:
        """`nodes` are those after the stage."""
        self._stage, dtype = stage, stage.spectrum_type
        above, below = (ownership.whole_lines(nodes, each, comm.size) for each in (axis, axis - 1))
        turned = [replace(each, order=below[0].order) for each in above]
        self._order = above[0].order
        self._batched = replace(
            above[0], order=(*{*self._order} - {axis, axis - 1}, axis - 1, axis)
        )
        self.below: Array = np.empty(below[comm.rank].shape, dtype)
        self._turned, self._moves = self.below, []
        if turned != below:
            self._turned = np.empty(turned[comm.rank].shape, dtype)
            self._moves = [
                Transpose(comm, *way, dtype) for way in ((turned, below), (below, turned))
            ]
        self._spectra = self._batched.reorder(self._turned, below[0].order)

    def forward(self, x: Array) -> Array:
        for lines, spectra in self._batches(x):
            spectra[...] = self._stage.forward(lines)
        return self._moves[0](self._turned, self.below) if self._moves else self.below

    def backward(self, y: Array) -> None:
        """From `below`."""
        if self._moves:
            self._moves[1](self.below, self._turned)
        for lines, spectra in self._batches(y):
            lines[...] = self._stage.backward(spectra)

    def _batches(self, values: Array) -> Iterator[list[Array]]:
        return self._stage.batches(self._batched.reorder(values, self._order), self._spectra)


class _OfGrid(Convolution):
    """From the last axis down to x, along which a few lines at a time go there and back."""

    def __init__(self, layouts: Layouts, in_sines: Collection[int]) -> None:
        grid, comm = layouts.grid, layouts.comm
        nodes = [range(len(each)) for each in grid.unknowns.nodes]
        stages: list[_Stage] = []
        self._passes = []
        for axis in reversed(range(grid.dimension)):
            size, dtype = len(nodes[axis]), stages[0].spectrum_type if stages else float
            lines = ownership.whole_lines(tuple(nodes), axis, comm.size)[0].size // size
            period = size if axis in grid.periodic else fft.next_fast_len(_padded(size), True)
            if axis in in_sines:
                stages.insert(0, _Sines(size, lines, dtype))
            else:
                stages.insert(0, _Fourier(size, period, lines, dtype))
            nodes[axis] = range(len(stages[0].frequencies))
            if axis:
                self._passes.append(_Pass(stages[0], axis, tuple(nodes), comm))
        block = ownership.whole_lines(tuple(nodes), 0, comm.size)[comm.rank]
        self._along_x, self._shape = stages[0], block.shape
        self.periods = [stage.period for stage in stages]
        self._frequencies = [
            stage.frequencies[own.start : own.stop]
            for stage, own in zip(stages, block.nodes, strict=True)
        ]
        self.angles = [
            block.along(axis, 2 * np.pi / self.periods[axis] * own)
            for axis, own in enumerate(self._frequencies)
        ]

    def factors(self, eigenvalues: Array) -> Array:
        return np.broadcast_to(eigenvalues, self._shape) / math.prod(self.periods)

    def factors_of(self, power: LaplacianPower) -> Array:
        return self.factors(power.symbol(self.angles) + power.cut_off(self._frequencies))

    def apply(self, factors: Array, x: Array) -> Array:
        targets = [np.empty(x.shape), *(each.below for each in self._passes[:-1])]
        for each in self._passes:
            x = each.forward(x)
        for lines, own in self._along_x.batches(x, factors):
            spectra = self._along_x.forward(lines)
            spectra *= own
            lines[...] = self._along_x.backward(spectra)
        for each, target in zip(self._passes[::-1], targets[::-1], strict=True):
            each.backward(target)
        return targets[0]
