"""Low-rank repairs of what a circulant preconditioner gets wrong at the ends of a line.

A circulant joins the two ends. Sources in the padding part them again: their strengths make the
answer vanish on the ghost nodes just outside each end. Each cure acts on a transform's result.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.fft.transforms import LineTransform
from wsld_mpi.linalg.product import Product

GHOSTS_PER_END = 4
_REFINEMENTS = 3  # lines that differ would each leave GMRES an outlier; this many gather them

Cure = Callable[[int], None]  # of a batch
Stage = Callable[[int, Array], None]  # leaves its answer for a batch in the transform's result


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
        transform.padded_result, packing.pick(transform.padded_result, ghosts), profiles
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


def shared_edge_cure(product: Product, transform: LineTransform, precondition: Stage) -> Cure:
    """Woodbury's formula for the edge columns U on the nodes V, of lines that share one matrix.

    `precondition` applies P ≈ T⁻¹. For any basis W that spans V, and Z = T⁻¹ U Vᵀ W,

        (T − U Vᵀ)⁻¹ = T⁻¹ + Z (Vᵀ (W − Z))⁻¹ Vᵀ T⁻¹.
    """
    packing, nodes = product.packing, product.operator.edge_nodes
    responses, at_nodes = [], []
    for basis, response in _edge_responses(product, transform, precondition, 0):
        responses.append(packing.first_line(response))
        at_nodes.append(packing.pick(basis - response, nodes)[0].real)
    profiles = _combine(_inverse(np.array(at_nodes)), responses)
    profiles = profiles.astype(packing.first_line(transform.result).dtype)
    return lambda batch: packing.add_multiples(
        transform.padded_result, packing.pick(transform.result, nodes), profiles
    )


def edge_cure_by_line(product: Product, transform: LineTransform, precondition: Stage) -> Cure:
    """The same for paired lines that differ."""
    packing, nodes = product.packing, list(product.operator.edge_nodes)
    profiles = []
    for batch in range(len(packing.batches)):
        bases, responses = np.empty((2, 2 * packing.shape[0], len(nodes), packing.size))
        for column, pair in enumerate(_edge_responses(product, transform, precondition, batch)):
            packing.unpack(pair[0], bases[:, column])
            packing.unpack(pair[1], responses[:, column])
        strengths = _inverse(bases[..., nodes] - responses[..., nodes])
        profiles.append((strengths @ responses).astype(transform.result.dtype))

    def cure(batch: int) -> None:
        picked = packing.pick(transform.result, nodes)
        for half, values in enumerate((picked.real, picked.imag)):
            own = np.ascontiguousarray(values)[:, None]
            transform.result[:, half::2] += (own @ profiles[batch][half::2])[:, 0]

    return cure


def _edge_responses(
    product: Product, transform: LineTransform, precondition: Stage, batch: int
) -> Iterator[tuple[Array, Array]]:
    """The columns of W and Z.

    Where an end lets constants or slopes pass, W − Z nearly vanishes on them, and P's error on the
    tall spike U would swamp it. So W has these smooth functions, and W − Z = T⁻¹ (T − U Vᵀ) W.
    """
    packing, operator = product.packing, product.operator
    rows, image = np.array(operator.rows), np.empty(packing.shape)

    def packed(column: Array) -> Array:
        return np.broadcast_to(packing.spread(column[None])[0], packing.shape).copy()

    def solved(rhs: Array, refinements: int = 0) -> Array:
        solution = np.zeros(packing.shape)
        for refinement in range(1 + refinements):
            if refinement:
                product.apply(batch, solution, image, with_edges=False)
            precondition(batch, rhs - image if refinement else rhs)
            solution += transform.result
            packing.clear_padding(solution)
        return solution

    for number, node in enumerate(operator.edge_nodes):
        is_upper = 2 * node >= operator.size
        degree = operator.size - 1 - node if is_upper else node
        if degree < operator.free_powers[is_upper]:
            along = (operator.size - 1 - rows if is_upper else rows) / operator.size
            basis = packed(along**degree * (1 - along**3) ** 3)
            product.apply(batch, basis, image)
            yield basis, basis - solved(image.copy(), _REFINEMENTS * product.lines_differ)
        else:
            parts = zip(product.coefficients, product.terms, strict=True)
            column = np.sum([c[batch] * packed(term.edge[number]) for c, term in parts], axis=0)
            yield packed((rows == node) * 1.0), solved(column)


def _inverse(matrices: Array) -> Array:
    """Their rows differ widely in size."""
    sizes = np.abs(matrices).max(axis=-1, keepdims=True)
    return np.linalg.pinv(matrices / sizes, 1e-13) / sizes.swapaxes(-1, -2)


def _combine(strengths: Array, responses: list[Array]) -> Array:
    return np.tensordot(strengths, np.array(responses), 1).astype(responses[0].dtype)
