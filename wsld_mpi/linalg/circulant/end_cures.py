"""Low-rank repairs of what a circulant preconditioner gets wrong at the ends of a line.

A circulant joins the two ends. Sources in the padding part them again: their strengths make the
answer vanish on the ghost nodes just outside each end. Each cure acts on a transform's result.
"""

from collections.abc import Callable, Sequence

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.transforms import LineTransform
from wsld_mpi.linalg.product import Product

GHOSTS_PER_END = 4

Cure = Callable[[int], None]  # of a batch


def _ghosts(size: int, length: int, stiffness: Array) -> tuple[list[int], Array]:
    """The ghost nodes, and for each line the wall (0 or 1) whose circulant serves each."""
    padding = range(size, length)
    ghosts = sorted({*padding[:GHOSTS_PER_END], *padding[-GHOSTS_PER_END:]})
    if len(ghosts) == 1:  # it serves both walls, and the stiffer needs it more
        return ghosts, np.argmax(stiffness, axis=1)[:, None]
    walls = [int(2 * ghost < size + length) for ghost in ghosts]
    return ghosts, np.tile(walls, (len(stiffness), 1))


def shared_ghost_cure(
    product: Product, transform: LineTransform, inverse_spectrum: Callable[[Array], Array]
) -> Cure:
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
    profiles = _combine(-np.linalg.pinv(np.array(at_ghosts, dtype=float)), responses)
    return lambda batch: packing.add_multiples(
        transform.result, packing.pick(transform.padded_result, ghosts), profiles
    )


def ghost_cure_by_line(
    product: Product, transform: LineTransform, inverses: Sequence[Array], wall_weights: Array
) -> Cure:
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

    def cure(batch: int) -> None:
        own = mixes[np.minimum(packing.batches[batch].start + lines, len(mixes) - 1)]
        leaked = packing.pick(transform.padded_result, ghosts)
        for half, values in enumerate((leaked.real, leaked.imag)):
            transform.result[:, half::2] += (values[:, None] @ own[half::2])[:, 0] @ profiles

    return cure


def edge_cure(
    product: Product, transform: LineTransform, precondition: Callable[[int, Array], None]
) -> Cure:
    """Woodbury's formula for the operator's edge columns. A batch's first line stands for all."""
    packing, nodes = product.packing, product.operator.edge_nodes
    profiles = []
    for batch in range(len(packing.batches) if product.lines_differ else 1):
        responses, at_nodes = [], []
        for column in range(len(nodes)):
            precondition(batch, _edge_column(product, batch, column))
            responses.append(packing.first_line(transform.result))
            at_nodes.append(packing.pick(transform.result, nodes)[0].real)
        profiles.append(_combine(np.linalg.pinv(np.eye(len(nodes)) - at_nodes), responses))
    return lambda batch: packing.add_multiples(
        transform.result, packing.pick(transform.result, nodes), profiles[batch % len(profiles)]
    )


def _edge_column(product: Product, batch: int, column: int) -> Array:
    packing = product.packing
    packed = np.zeros(packing.shape)
    for term, coefficients in zip(product.terms, product.coefficients, strict=True):
        packed += coefficients[batch] * packing.spread(term.edge[None, column])[0]
    return packed


def _combine(strengths: Array, responses: list[Array]) -> Array:
    return np.tensordot(strengths, np.array(responses), 1).astype(responses[0].dtype)
