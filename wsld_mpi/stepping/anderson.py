"""Anderson's acceleration (1965) of x ← g(x), for x made of named arrays. Collective."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array

_DEPTH = 8  # earlier iterates; each takes two arrays


class Anderson:
    def __init__(self, weights: Mapping[str, Array], comm: MPI.Comm) -> None:
        """`weights` make the parts of a residual g(x) − x comparable."""
        self._weights, self._comm = weights, comm
        self._last: tuple[Array, Array] | None = None
        self._changes: list[tuple[Array, Array]] = []  # of g(x), and of the residual

    def next(self, x: Mapping[str, Array], g: Mapping[str, Array]) -> Mapping[str, Array]:
        """The combination of the last few g(x) whose residuals cancel best."""
        residual = np.concatenate([(w * (g[n] - x[n])).ravel() for n, w in self._weights.items()])
        ahead, last = np.concatenate([g[name].ravel() for name in g]), self._last
        self._last = ahead, residual
        if last is None:
            return g
        self._changes = [*self._changes[1 - _DEPTH :], (ahead - last[0], residual - last[1])]
        columns = [change for _, change in self._changes]
        own = np.array([[np.vdot(a, b) for b in (*columns, residual)] for a in columns])
        products = self._comm.allreduce(own)
        sizes = np.sqrt(products.diagonal()) + 1e-300
        scaled = products / sizes[:, None]
        shares = np.linalg.lstsq(scaled[:, :-1] / sizes, scaled[:, -1], rcond=1e-10)[0] / sizes
        best = ahead - sum(s * change for s, (change, _) in zip(shares, self._changes, strict=True))
        parts = np.split(best, np.cumsum([each.size for each in g.values()]))
        return {name: part.reshape(g[name].shape) for name, part in zip(g, parts, strict=False)}
