"""Separate the two ends of a line, which a circulant preconditioner joins.

A line is padded to the circulant's length. The padding nodes next to its ends are its *ghosts*.
The true solution is zero there, but y = C⁻¹ b is not. So point sources are placed on the ghosts,
just strong enough to cancel it there. That is the capacitance matrix method:

    y ← y − Z (Gᵀ Z)⁻¹ Gᵀ y,    Z = C_end⁻¹ G.

G picks the ghosts, and C_end is the circulant with the coefficients at the nearer end. In the code
`responses` is Z, `strengths` is −(Gᵀ Z)⁻¹, and `leaked` is Gᵀ y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.packing import Packing
from wsld_mpi.linalg.fft.product import FFTProduct
from wsld_mpi.linalg.fft.transforms import LineTransform

# As far as the large entries of the default stencil reach. On smooth media, 1 to 8 do equally well.
GHOSTS_PER_END = 4

Correction = Callable[[int], None]  # changes a batch's y, which lies in the transform's result


@dataclass(frozen=True, eq=False)
class SharedCorrection:
    """Adds to each line the same profiles, each times the line's value at a node."""

    packing: Packing
    transform: LineTransform
    nodes: Sequence[int]
    profiles: Array

    def __call__(self, batch: int) -> None:
        y = self.transform.padded_result
        self.packing.add_multiples(y, self.packing.pick(y, self.nodes), self.profiles)

    def transposed(self) -> None:
        """On a single line, which lies in the transform's data."""
        line = self.packing.first_line(self.transform.data)
        strengths = self.packing.comm.allreduce(np.tensordot(self.profiles, line, line.ndim))
        self.packing.add_at(self.transform.padded_data, self.nodes, strengths)


def _ghosts(size: int, length: int, stiffness: Array) -> tuple[list[int], Array]:
    """The ghost nodes, and for each line the wall (0 or 1) whose circulant serves each."""
    padding = range(size, length)
    ghosts = sorted({*padding[:GHOSTS_PER_END], *padding[-GHOSTS_PER_END:]})
    if len(ghosts) == 1:  # it serves both walls, and the stiffer needs it more
        return ghosts, np.argmax(stiffness, axis=1)[:, None]
    walls = [int(2 * ghost < size + length) for ghost in ghosts]
    return ghosts, np.tile(walls, (len(stiffness), 1))


def shared_separation(
    product: FFTProduct, transform: LineTransform, inverse_spectrum: Callable[[Array], Array]
) -> Correction:
    """For lines that share one matrix."""
    packing = product.packing
    ends = (0, packing.size - 1)
    at_walls = np.array([packing.pick(each[0], ends)[0].real for each in product.coefficients]).T
    stiffness = np.abs(at_walls) @ [term.norm for term in product.terms]
    ghosts, (walls,) = _ghosts(packing.size, transform.length, stiffness[None])
    inverses = [inverse_spectrum(coefficients) for coefficients in at_walls]
    responses, at_ghosts = [], []
    for ghost, wall in zip(ghosts, walls, strict=True):
        transform.spectrum[...] = inverses[wall] * np.exp(-1j * ghost * transform.angles())
        transform.inverse()
        responses.append(packing.first_line(transform.result))
        at_ghosts.append(packing.pick(transform.padded_result, ghosts)[0].real)
    profiles = combined(-np.linalg.pinv(np.array(at_ghosts, dtype=float)), responses)
    return SharedCorrection(packing, transform, ghosts, profiles)


def separation_by_line(
    product: FFTProduct, transform: LineTransform, inverses: Sequence[Array], wall_weights: Array
) -> Correction:
    """For paired lines that differ. `wall_weights` is (lines, 2 walls, circulants)."""
    packing, dtype = product.packing, transform.result.dtype
    stiffness = sum(term.norm * np.abs(term.coefficient[:, [0, -1]]) for term in product.terms)
    ghosts, walls = _ghosts(packing.size, transform.length, np.asarray(stiffness))
    weights = np.take_along_axis(wall_weights, walls[:, :, None], axis=1)
    kernels = np.fft.ifft(np.array(inverses), norm="forward").real
    responses = np.array([np.roll(kernels, ghost, axis=1) for ghost in ghosts])
    strengths = -np.linalg.pinv(np.einsum("lgk,gkh->lgh", weights, responses[..., ghosts]))
    mixes = (strengths[..., None] * weights[:, None]).reshape(len(weights), len(ghosts), -1)
    profiles = responses[..., : packing.size].reshape(-1, packing.size).astype(dtype)
    mixes, lines = mixes.astype(dtype), np.arange(2 * packing.shape[0])

    def correct(batch: int) -> None:
        own = mixes[np.minimum(packing.batches[batch].start + lines, len(mixes) - 1)]
        leaked = packing.pick(transform.padded_result, ghosts)
        for half, values in enumerate((leaked.real, leaked.imag)):
            transform.result[:, half::2] += (values[:, None] @ own[half::2])[:, 0] @ profiles

    return correct


def combined(strengths: Array, responses: list[Array]) -> Array:
    return np.tensordot(strengths, np.array(responses), 1).astype(responses[0].dtype)
