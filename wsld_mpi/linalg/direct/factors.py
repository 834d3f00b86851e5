"""The LU factors of one batch's step matrices, with Woodbury's formula for the edge columns."""

import numpy as np

from wsld_mpi import kernels
from wsld_mpi.grid import Array
from wsld_mpi.kernels.sizes import aligned
from wsld_mpi.linalg.direct.product import RecurrentProduct
from wsld_mpi.linalg.direct.triangles import Generators


class Factors:
    """With the edge columns E on the nodes V, the rest B, and the responses Z = B⁻¹ E,

    (B − E Vᵀ)⁻¹ = (I + Z (I − Vᵀ Z)⁻¹ Vᵀ) B⁻¹.
    """

    def __init__(self, product: RecurrentProduct, generators: Generators, dtype: type) -> None:
        """`dtype` is that of what is stored. All arithmetic is in double precision."""
        self._product, self.generators = product, generators
        self._shape = product.shape if product.lines_differ else (generators.size,)
        rows, *lanes = self._shape
        count = len(product.edge_nodes)
        self._factors = aligned((rows * (1 + generators.states), *lanes), dtype)
        self._responses = aligned((rows * count, *lanes), dtype)
        self._state = aligned((max(generators.states, count), *product.shape[1:]))
        self.nbytes = self._factors.nbytes + self._responses.nbytes

    def compute(self, batch: int) -> None:
        _, lower, upper, _ = self.generators
        work = aligned((lower.states * (upper.states + 2) + upper.states, *self._shape[1:]))
        kernels.recurrences.factor(
            *self.generators, *self._product.coefficients(batch), self._factors, work
        )
        if self._responses.size:
            self._respond(batch, work)

    def solve(self, batch: int, b: Array, x: Array) -> None:
        self._solve_without_edges(batch, b, x, self._state)
        if self._responses.size:
            size, nodes = self.generators.size, self._product.edge_nodes
            kernels.recurrences.add_responses(
                size, nodes, self._mixing, self._responses, x, self._state
            )

    def _solve_without_edges(self, batch: int, b: Array, x: Array, state: Array) -> None:
        coefficients, _ = self._product.coefficients(batch)
        kernels.recurrences.solve(*self.generators[:3], coefficients, self._factors, b, x, state)

    def _respond(self, batch: int, state: Array) -> None:
        terms, nodes = self._product.operator.terms, self._product.edge_nodes
        size, lanes = self.generators.size, (*self._shape, 1)[1]
        coefficients = self._product.coefficients(batch)[0].reshape(-1, size, len(terms), lanes)
        responses = self._responses.reshape(-1, size, len(nodes), lanes)
        capacitance = np.tile(np.eye(len(nodes)), (len(responses), lanes, 1, 1))
        response = np.empty((len(responses), size, lanes))
        for column in range(len(nodes)):
            edges = np.array([term.edge[column] for term in terms])
            rhs = np.einsum("gitl,ti->gil", coefficients, edges, order="C").reshape(self._shape)
            self._solve_without_edges(batch, rhs, response.reshape(self._shape), state)
            responses[:, :, column] = response
            capacitance[..., column] -= responses[:, nodes, column].swapaxes(1, 2)
        try:
            mixing = np.linalg.inv(capacitance)
        except np.linalg.LinAlgError:  # the check of the residual reports it
            mixing = np.zeros_like(capacitance)
        self._mixing = np.moveaxis(mixing, 1, -1).reshape(-1, *self._shape[1:]).copy()
