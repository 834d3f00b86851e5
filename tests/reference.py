"""The equation on the grid as a dense matrix, integrated by a stiff ODE solver.

It shares no code with the product, and knows nothing of its time steps.
"""

from functools import reduce
from itertools import pairwise

import numpy as np
from dense import left_matrix
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import toeplitz

BEYOND = 8  # nodes past each end, further than the stencil reads at α = 2
NAMES = vars(np) | {"max": np.maximum, "min": np.minimum}


def field(given, mesh):
    """A function of t, and perhaps u, on the interior nodes."""
    if isinstance(given, np.ndarray):
        values = given[(slice(1, -1),) * given.ndim].T.ravel()
        return lambda t, u=None: values
    code = compile(str(given), "field", "eval")
    names = NAMES | {name: each.ravel() for name, each in zip("xyz", mesh, strict=False)}
    return lambda t, u=None: eval(code, names, {"t": t, "u": u}) + 0 * names["x"]


def extension(size, open_ends):
    """From the nodes, ends included, to those and the nodes beyond: a fitted cubic, or zeros."""
    degree, count = (3, 4) if size >= 8 else (2, 2)
    inner, outer = (
        np.vander(distances, degree + 1)[:, :-1]
        for distances in (np.arange(1.0, count + 1), -np.arange(BEYOND, 0.0, -1))
    )
    weights = outer @ np.linalg.pinv(inner)
    lower = np.zeros((BEYOND, size + 2))
    lower[:, : count + 1] = np.c_[1 - weights.sum(axis=1), weights]
    return np.r_[lower * (0 in open_ends), np.eye(size + 2), lower[::-1, ::-1] * (1 in open_ends)]


def stencils(axis, has_values):
    """Each as (interior nodes, all nodes)."""
    size, h = axis["cells"] - 1, np.ptp(axis["range"]) / axis["cells"]
    open_ends = [
        end
        for end, side in enumerate(("left", "right"))
        if axis["alpha"] == 2 or (has_values and side not in axis)
    ]
    wide = size + 2 + 2 * BEYOND
    left = left_matrix(axis["alpha"], wide) / h ** axis["alpha"]
    column = np.r_[0, -8, 1, np.zeros(wide - 3)] / (12 * h)
    matrices = {"left": left, "right": left.T, "velocity": -toeplitz(column, -column)}
    rows = slice(BEYOND + 1, -BEYOND - 1)
    return {key: each[rows] @ extension(size, open_ends) for key, each in matrices.items()}


class Equation:
    """Coefficients must be steady, and releases and wells on nodes."""

    def __init__(self, tables):
        self.axes = axes = [tables[name] for name in "xyz" if name in tables]
        self.problem, self.time = tables.get("problem", {}), tables["time"]
        self.nodes = [np.linspace(*axis["range"], axis["cells"] + 1)[1:-1] for axis in axes]
        mesh = np.meshgrid(*self.nodes, indexing="ij")
        self.shape = mesh[0].shape
        self.volume = np.prod([np.ptp(axis["range"]) / axis["cells"] for axis in axes])
        has_values = any(any(axis.get("boundary", ())) for axis in axes)
        self.matrix, self.inputs = 0, [(1, field(self.problem.get("source", 0), mesh))]
        for number, axis in enumerate(axes):
            for key, stencil in stencils(axis, has_values).items():
                scale = field(axis.get(key, 0), mesh)(0)
                factors = [sparse.eye(n) for n in self.shape]
                factors[number] = sparse.csr_matrix(stencil[:, 1:-1])
                self.matrix += sparse.diags(scale) @ reduce(sparse.kron, factors)
                for end, value in enumerate(axis.get("boundary", ())):
                    wall = [*mesh[:number], axis["range"][end] + 0 * mesh[0], *mesh[number + 1 :]]
                    column = stencil[np.indices(self.shape)[number].ravel(), -end]
                    self.inputs.append((scale * column, field(value, wall)))
        for well in self.problem.get("wells", ()):
            self.inputs.append((self.point(well["at"]), field(well["rate"], mesh)))
        self.reaction = field(self.problem.get("reaction", 0), mesh)
        self.initial = field(self.problem.get("initial", 0), mesh)(0)
        self.matrix = self.matrix.toarray()

    def point(self, at):
        hits = [np.isclose(nodes, x) for nodes, x in zip(self.nodes, at, strict=True)]
        return reduce(np.kron, hits) / self.volume

    spike = point

    def rate(self, t, u):
        return self.matrix @ u + sum(w * f(t) for w, f in self.inputs) + self.reaction(t, u)

    def jacobian(self, t, u):
        slope = (self.reaction(t, u + 1e-10) - self.reaction(t, u)) / 1e-10
        return self.matrix + np.diag(slope)

    def solve(self, switches=()):
        """The interior of the final state, indexed [z, y, x], and the largest |u| on the way."""
        u, peak, releases = self.initial, 0, self.problem.get("releases", ())
        times = {0, self.time["end"], *switches, *(each.get("time", 0) for each in releases)}
        for start, end in pairwise(sorted(times)):
            due = [each for each in releases if each.get("time", 0) == start]
            u = u + sum(each["mass"] * self.spike(each["at"]) for each in due)
            span = np.nextafter(start, end), np.nextafter(end, start)
            found = solve_ivp(self.rate, span, u, "BDF", jac=self.jacobian, rtol=1e-7, atol=1e-11)
            if not found.success:
                raise OverflowError(found.message)
            u, peak = found.y[:, -1], max(peak, np.abs(found.y).max())
        return u[: np.prod(self.shape)].reshape(self.shape).T, peak


def error(result, expected):
    """Of the final state, over max|u|."""
    found = result.u[-1][(slice(1, -1),) * expected.ndim]
    return np.abs(found - expected).max() / np.abs(expected).max()


class WithStorage(Equation):
    """With a capacity and zones that have rates. Its unknowns are u, and then each zone's m."""

    def __init__(self, tables):
        super().__init__(tables)
        mesh = np.meshgrid(*self.nodes, indexing="ij")
        self.capacity = field(self.problem.get("capacity", 1), mesh)(0)
        self.zones = [
            [field(zone.get(key, 0), mesh)(0) for key in ("capacity", "rate", "decay", "initial")]
            for zone in self.problem.get("storage", ())
        ]
        self.size, count = len(self.initial), len(self.zones)
        self.initial = np.concatenate([self.initial, *(zone[-1] for zone in self.zones)])
        blocks = [[np.zeros(self.size)] * (count + 1) for _ in range(count + 1)]
        for j, (beta, rate, decay, _) in enumerate(self.zones, 1):
            blocks[0][0] = blocks[0][0] - beta * rate / self.capacity
            blocks[0][j], blocks[j][0], blocks[j][j] = (
                beta * rate / self.capacity,
                rate,
                -rate - decay,
            )
        self.exchange = np.block([[np.diag(each) for each in row] for row in blocks])

    def spike(self, at):
        return np.pad(self.point(at) / self.capacity, (0, len(self.initial) - self.size))

    def rate(self, t, u):
        total = self.exchange @ u
        total[: self.size] += super().rate(t, u[: self.size]) / self.capacity
        return total

    def jacobian(self, t, u):
        total, own = self.exchange.copy(), slice(self.size)
        total[own, own] += super().jacobian(t, u[own]) / self.capacity[:, None]
        return total
