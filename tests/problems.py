"""Cases for the tests, as tables."""

import copy
import math
import warnings
from contextlib import contextmanager

import numpy as np

import wsld_mpi

# For a long run whose subject is not the linear solver: small cases then take half the time.
DIRECT = {"solver__method": "direct"}


def changed(tables, **settings):
    """changed(tables, x__cells=8)"""
    tables = copy.deepcopy(tables)
    for key, value in settings.items():
        table, name = key.split("__")
        tables.setdefault(table, {})[name] = value
    return tables


@contextmanager
def tolerating(start=""):
    """Lets one warning through in a module whose mark turns them all into errors."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", start, RuntimeWarning)
        yield


def solve(tables, comm=None, **settings):
    return wsld_mpi.solve(wsld_mpi.Case(**changed(tables, **settings)), comm=comm)


def in_pairs(first, second, third):
    """Triples in which any two values meet. No list may be shorter than the third."""
    assert len(third) <= min(len(first), len(second))
    return [
        (a, b, third[(i + k) % len(third)])
        for i, a in enumerate(first)
        for k, b in enumerate(second)
    ]


def shared_out(comm, function, items):
    """[function(item) for item in items] on every rank, each of which computes a part."""
    parts = comm.allgather([function(item) for item in items[comm.rank :: comm.size]])
    return [parts[k % comm.size][k // comm.size] for k in range(len(items))]


def error(tables, **settings):
    return solve(tables, **settings).diagnostics["max_error"][-1]


def order(coarse, fine):
    return math.log2(coarse / fine)


def distance(a, b):
    return float(np.abs(a - b).max())


def uneven(*cells):
    """Coefficients that vary along and across the lines, on a box that is no cube."""
    names = "xyz"[: len(cells)]
    everywhere = " + ".join(f"{k + 1} * {name}" for k, name in enumerate(names))
    tables = {
        name: {
            "range": [0.25 * k, 1.5 + k],
            "cells": count,
            "alpha": (1.3, 1.8, 1.55)[k],
            "left": f"{name}**2 + 0.1 * ({everywhere})",
            "right": f"1.2 + sin({everywhere})",
        }
        for k, (name, count) in enumerate(zip(names, cells, strict=True))
    }
    problem = {"initial": f"exp(-({everywhere} - 2)**2)", "source": f"cos(3 * t + {everywhere})"}
    return tables | {"problem": problem, "time": {"end": 0.1, "steps": 5, "damped_steps": 0}}


def long_run(cells=48, steps=600):
    """Lasts a few seconds, with something to see at every step."""
    output = {"snapshots": 30, "probes": [[0.7, 1.1]]}
    return uneven(cells, cells + 3) | {"time": {"end": 2, "steps": steps}, "output": output}


def bump(name, power):
    return f"{name}**{power} * (1 - {name})**{power} * 4**{power}"


def bump_derivative(at, power, alpha):
    """The left derivative of the bump at distance `at` from its end; α = 1 gives the first."""
    terms = []
    for k in range(power + 1):
        n = power + k
        factor = 4**power * math.comb(power, k) * (-1) ** k * math.gamma(n + 1)
        terms.append(f"{factor / math.gamma(n + 1 - alpha)!r} * ({at})**{n - alpha!r}")
    return f"({' + '.join(terms)})"


def manufactured(alphas, cells, steps, power=6, left="1 + {0}", right="0.5", **more):
    """u = cos(2t) × a bump on each axis of the unit box. {0} stands for the axis."""
    names = "xyz"[: len(alphas)]
    shape = " * ".join(bump(name, power) for name in names)
    tables, transport = {}, []
    for name, alpha in zip(names, alphas, strict=True):
        fields = {"left": left, "right": right, "velocity": more.get("velocity", "0")}
        fields = {key: text.format(name) for key, text in fields.items()}
        tables[name] = {"range": [0, 1], "cells": cells, "alpha": alpha, **fields}
        others = " * ".join([bump(other, power) for other in names if other != name] or ["1"])
        transport.append(
            f"{others} * (({fields['left']}) * {bump_derivative(name, power, alpha)}"
            f" + ({fields['right']}) * {bump_derivative(f'1 - {name}', power, alpha)}"
            f" - ({fields['velocity']}) * {bump_derivative(name, power, 1)})"
        )
    reaction = more.get("reaction", "0")
    source = f"-2 * sin(2 * t) * shape - cos(2 * t) * ({' + '.join(transport)})"
    problem = {
        "initial": "shape",
        "exact": "known",
        "reaction": reaction.format(u="u"),
        "source": f"{source} - ({reaction.format(u='known')})",
    }
    define = {"shape": shape, "known": "cos(2 * t) * shape"}
    return {"define": define, **tables, "problem": problem, "time": {"end": 0.5, "steps": steps}}


def pulse(alpha, p, **axis):
    return {
        "x": {"range": [0, 1], "cells": 128, "alpha": alpha, "left": p, "right": 1 - p, **axis},
        "problem": {"initial": "exp(-((x - 0.5) / 0.12)**2)"},
        "time": {"end": 0.2, "steps": 100, "damped_steps": 2},
    }


def discrepancy(result):
    """Of the mass budget, at its worst snapshot and over the largest mass."""
    found = result.diagnostics
    entered = found["inflow"].sum(axis=(1, 2)) + found["added"] - found.get("stored", 0)
    return np.abs(found["mass"] - found["mass"][0] - entered).max() / np.abs(found["mass"]).max()
