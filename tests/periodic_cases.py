"""Periodic cases, and a dense solver for them that shares no code with the product."""

from functools import reduce

import numpy as np
from dense import PAPER_SHIFTS, combine, hundsdorfer_verwer, lubich
from problems import changed, uneven

_ENTRIES = 6000  # of the stencil, which are wrapped one by one; the rest lies evenly on the nodes


def swirling(*cells, form="paper"):
    """Coefficients that vary along and across the lines and in time, and match at no end."""
    tables, names = uneven(*cells), "xyz"[: len(cells)]
    for name in names:
        tables[name] |= {
            "left": f"0.3 + 0.1 * ({' + '.join(names)})",
            "right": f"0.4 + 0.3 * sin({' + '.join(names)} + 9 * t)",
            "velocity": f"cos({' - '.join(names)})",
            "form": form,
            "boundary": "periodic",
        }
    return changed(tables, time__steps=3)


def _wrapped_left(alpha, size):
    q = lubich(alpha, _ENTRIES)
    column = np.bincount(np.arange(_ENTRIES) % size, q) - q.sum() / size
    offsets = np.subtract.outer(np.arange(size), np.arange(size))
    return combine(PAPER_SHIFTS, alpha, lambda p: column[(offsets + p) % size])


def _sample(field, mesh, t):
    names = dict(zip("xyz", mesh, strict=False)) | {"t": t}
    return (eval(str(field), vars(np) | names) + 0 * mesh[0]).ravel()


def _axis_matrix(axes, number, mesh):
    """As a function of t. A flux is what has the stencil as its difference."""
    axis, size = axes[number], axes[number]["cells"]
    h, identity = np.ptp(axis["range"]) / size, np.eye(size)
    ahead, left = np.roll(identity, 1, axis=1), _wrapped_left(axis["alpha"], size)
    slope = (8 * (ahead - ahead.T) - ahead @ ahead + ahead.T @ ahead.T) / 12
    parts = {"left": left / h ** axis["alpha"], "velocity": -slope / h}
    parts["right"], outer = parts["left"].T, identity
    if axis["form"] == "flux":
        outer, mesh = identity - ahead.T, [x + h / 2 * (k == number) for k, x in enumerate(mesh)]
        parts = {key: np.linalg.pinv(outer, 1e-10) @ each for key, each in parts.items()}
        parts["velocity"] -= 1 / size / h

    def whole(matrix):
        return reduce(np.kron, [matrix if a is axis else np.eye(a["cells"]) for a in axes])

    return lambda t: (
        whole(outer)
        @ sum(
            _sample(axis.get(key, 0), mesh, t)[:, None] * whole(each) for key, each in parts.items()
        )
    )


def solve_densely(tables, splitting):
    """The final state, indexed [z, y, x], with the repeated nodes."""
    axes = [tables[name] for name in "xyz" if name in tables]
    nodes = [np.linspace(*axis["range"], axis["cells"] + 1)[:-1] for axis in axes]
    mesh, problem, span = np.meshgrid(*nodes, indexing="ij"), tables["problem"], tables["time"]
    tau, u = span["end"] / span["steps"], _sample(problem["initial"], mesh, 0)
    matrices, identity = [_axis_matrix(axes, k, mesh) for k in range(len(axes))], np.eye(len(u))
    for t in (np.arange(span["steps"]) + 0.5) * tau:
        parts = [tau / 2 * matrix(t) for matrix in matrices]
        parts = [sum(parts)] if splitting == "none" else parts
        added = tau * _sample(problem["source"], mesh, t)
        implicit = reduce(np.matmul, [identity - part for part in parts])
        if splitting == "hundsdorfer-verwer":
            u = hundsdorfer_verwer(parts, u, added)
        elif splitting == "douglas":
            u = u + np.linalg.solve(implicit, 2 * sum(parts) @ u + added)
        else:
            explicit = reduce(np.matmul, [identity + part for part in parts])
            u = np.linalg.solve(implicit, explicit @ u + added)
    return np.pad(u.reshape(mesh[0].shape).T, (0, 1), "wrap")
