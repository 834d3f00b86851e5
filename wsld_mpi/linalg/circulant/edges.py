"""Correct a circulant preconditioner for the columns that an axis's ends add to its matrix.

The step matrix is T − U Vᵀ. T has the Toeplitz stencils, V picks the few nodes beside the ends, and
U holds their extra columns. By Woodbury's formula, for any basis W that spans V,

    (T − U Vᵀ)⁻¹ = T⁻¹ + Z (Vᵀ (W − Z))⁻¹ Vᵀ T⁻¹,    Z = T⁻¹ U Vᵀ W.

In the code `precondition` stands for T⁻¹, `bases` is W, and `responses` is Z. `profiles` is
Z (Vᵀ (W − Z))⁻¹, so a correction adds `profiles` times the values at the edge nodes.
"""

from collections.abc import Callable, Iterator

import numpy as np

from wsld_mpi.grid import Array
from wsld_mpi.linalg.circulant.ghosts import Correction, SharedCorrection, combined
from wsld_mpi.linalg.fft.product import FFTProduct
from wsld_mpi.linalg.fft.transforms import LineTransform

_REFINEMENTS = 3  # lines that differ would each leave GMRES an outlier; this many gather them

Stage = Callable[[int, Array], None]  # leaves its answer for a batch in the transform's result


def shared_edge_correction(
    product: FFTProduct, transform: LineTransform, precondition: Stage
) -> Correction:
    """For lines that share one matrix."""
    packing, nodes = product.packing, product.operator.edge_nodes
    responses, at_nodes = [], []
    for basis, response in _edge_responses(product, transform, precondition, 0):
        responses.append(packing.first_line(response))
        at_nodes.append(packing.pick(basis - response, nodes)[0].real)
    profiles = combined(_inverse(np.array(at_nodes)), responses)
    profiles = profiles.astype(packing.first_line(transform.result).dtype)
    return SharedCorrection(packing, transform, nodes, profiles)


def edge_correction_by_line(
    product: FFTProduct, transform: LineTransform, precondition: Stage
) -> Correction:
    """For paired lines that differ."""
    packing, nodes = product.packing, list(product.operator.edge_nodes)
    profiles = []
    for batch in range(len(packing.batches)):
        bases, responses = np.empty((2, 2 * packing.shape[0], len(nodes), packing.size))
        for column, pair in enumerate(_edge_responses(product, transform, precondition, batch)):
            packing.unpack(pair[0], bases[:, column])
            packing.unpack(pair[1], responses[:, column])
        strengths = _inverse(bases[..., nodes] - responses[..., nodes])
        profiles.append((strengths @ responses).astype(transform.result.dtype))

    def correct(batch: int) -> None:
        picked = packing.pick(transform.result, nodes)
        for half, values in enumerate((picked.real, picked.imag)):
            own = np.ascontiguousarray(values)[:, None]
            transform.result[:, half::2] += (own @ profiles[batch][half::2])[:, 0]

    return correct


def _edge_responses(
    product: FFTProduct, transform: LineTransform, precondition: Stage, batch: int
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
                product.multiply(batch, solution, image, with_edges=False)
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
            product.multiply(batch, basis, image)
            yield basis, basis - solved(image.copy(), _REFINEMENTS * product.lines_differ)
        else:
            parts = zip(product.coefficients, product.terms, strict=True)
            column = np.sum([c[batch] * packed(term.edge[number]) for c, term in parts], axis=0)
            yield packed((rows == node) * 1.0), solved(column)


def _inverse(matrices: Array) -> Array:
    """Their rows differ widely in size."""
    sizes = np.abs(matrices).max(axis=-1, keepdims=True)
    return np.linalg.pinv(matrices / sizes, 1e-13) / sizes.swapaxes(-1, -2)
