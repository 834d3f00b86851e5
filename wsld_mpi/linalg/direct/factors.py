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

    On a periodic line, Vᵀ x is what the recurrences carry across the seam, and E what that adds.
    """

    def __init__(self, product: RecurrentProduct, generators: Generators, dtype: type) -> None:
        """`dtype` is that of what is stored. All arithmetic is in double precision."""
        self._product, self.generators = product, generators
        self._shape = product.shape if product.lines_differ else (generators.size,)
        rows, *lanes = self._shape
        self._is_periodic = product.operator.is_periodic
        self._count = count = (
            generators.seam_values if self._is_periodic else len(product.edge_nodes)
        )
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
            self._respond(batch, aligned((self.generators.states, *self._shape[1:])))

    def solve(self, batch: int, b: Array, x: Array) -> None:
        self._solve_without_edges(batch, b, x, self._state)
        if self._responses.size:
            size, picked = self.generators.size, self._pick(batch, x, self._state)
            kernels.recurrences.add_responses(
                size, picked, self._mixing, self._responses, x, self._state
            )

    def _solve_without_edges(self, batch: int, b: Array, x: Array, state: Array) -> None:
        own = self._product.coefficients(batch)[::2]
        kernels.recurrences.solve(*self.generators[:3], *own, self._factors, b, x, state)

    def _pick(self, batch: int, x: Array, state: Array) -> Array:
        """Vᵀ x, group after group."""
        groups = x.reshape(-1, self.generators.size, *x.shape[1:])
        if not self._is_periodic:
            return groups.take(self._product.edge_nodes, axis=1).reshape(-1, *x.shape[1:])
        if not self._product.operator.scaling:
            return self._wound(groups, state).reshape(-1, *x.shape[1:])
        scales = self._scales(batch)
        below, above = (scales[:, :, side].reshape(*scales.shape[:2], -1) for side in (0, 1))
        faces = groups.reshape(*groups.shape[:2], -1)
        nodes = (below * (faces - np.roll(faces, 1, axis=1))).reshape(groups.shape)
        seam, lower = self._wound(nodes, state), self.generators.lower.states
        seam[:, :lower] = self._wound(np.roll(nodes, -1, axis=1), state)[:, :lower]
        # At the seam's own node, B has only the face on its own side.
        values = seam.reshape(*seam.shape[:2], -1)
        values[:, lower], values[:, -1] = -above[:, -1] * faces[:, -1], below[:, 0] * faces[:, 0]
        return seam.reshape(-1, *x.shape[1:])

    def _wound(self, groups: Array, state: Array) -> Array:
        lanes = groups.shape[2:]
        seam, x = np.empty((len(groups), self._count, *lanes)), groups.reshape(-1, *lanes)
        kernels.recurrences.wind(*self.generators[:3], 0, x, seam.reshape(-1, *lanes), state)
        return seam

    def _scales(self, batch: int) -> Array:
        """As (groups, rows, below or above), and then any lanes."""
        scales = self._product.coefficients(batch)[2]
        return scales.reshape(-1, self.generators.size, 2, *self._shape[1:])

    def _column(self, batch: int, number: int, state: Array) -> Array:
        """Of E."""
        size, lanes = self.generators.size, self._shape[1:]
        own, operator = self._product.coefficients(batch)[:2], self._product.operator
        if not self._is_periodic:
            coefficients = own[0].reshape(-1, size, len(operator.terms), *lanes)
            if operator.scaling:
                scales = self._scales(batch).take(self._product.edge_nodes, axis=1)
                shares = np.einsum(
                    "gns...,snm->gm...", scales, operator.scaling.mixing[..., number]
                )
                columns = np.stack([term.edge.T for term in operator.terms], axis=1)
                edges = columns.reshape(-1, shares.shape[1]) @ shares.reshape(*shares.shape[:2], -1)
                edges = edges.reshape(coefficients.shape)
                column = np.einsum("git...,git...->gi...", coefficients, edges, order="C")
            else:
                edges = np.array([term.edge[number] for term in operator.terms])
                column = np.einsum("git...,ti->gi...", coefficients, edges, order="C")
            return column.reshape(self._shape)
        seam = np.zeros((self._shape[0] // size * self._count, *lanes))
        seam[number :: self._count] = 1
        no_edges, (zero, column) = (np.zeros(0, np.intp), np.zeros(0)), np.zeros((2, *self._shape))
        kernels.recurrences.multiply(
            *self.generators, 0, *no_edges, *own, 0, 1, zero, seam, column, state
        )
        return column

    def _respond(self, batch: int, state: Array) -> None:
        size, count, lanes = self.generators.size, self._count, (*self._shape, 1)[1]
        responses = self._responses.reshape(-1, size, count, lanes)
        capacitance = np.tile(np.eye(count), (len(responses), lanes, 1, 1))
        response = np.empty(self._shape)
        for number in range(count):
            self._solve_without_edges(batch, self._column(batch, number, state), response, state)
            responses[:, :, number] = response.reshape(-1, size, lanes)
            picked = self._pick(batch, response, state).reshape(-1, count, lanes)
            capacitance[..., number] -= picked.swapaxes(1, 2)
        try:
            mixing = np.linalg.inv(capacitance)
        except np.linalg.LinAlgError:  # the check of the residual reports it
            mixing = np.zeros_like(capacitance)
        self._mixing = np.moveaxis(mixing, 1, -1).reshape(-1, *self._shape[1:]).copy()
