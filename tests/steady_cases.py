"""Steady cases, as tables."""

import numpy as np

CLOSED = ["no-flux", "no-flux"]
STEADY = {"time": {"steady": True}}


def line(problem=None, species=None, **axis):
    x = {"range": [0, 1], "cells": 32, "alpha": 1.7, "riesz": 0.1} | axis
    return {"x": x, "problem": problem or {}} | ({"species": species} if species else {}) | STEADY


def plane(problem, **both):
    y = {"range": [0, 2], "cells": 13, "alpha": 2, "riesz": 0.3} | both
    return line(problem, cells=14, **both) | {"y": y}


def fields(result):
    return np.array([each.u[-1] for each in result.members])


BUMP = "exp(-((x - 0.3) / 0.1)**2)"
COLUMN = {"velocity": 0.5, "boundary": [{"flux": 0.5}, "outflow"]}
CASES = {
    "column": line({"reaction": "-u", "capacity": 2}, **COLUMN),
    "ends' values": line({"initial": 283}, boundary=[283.5, 283], form="flux"),
    "Monod": line({"reaction": "-3 * u / (0.05 + u)"}, **COLUMN),
    "zones": line({"source": 1, "storage": [{"capacity": 1, "rate": "1 + x", "decay": 2}]}),
    "closed, with a drift and zones": line(
        {"initial": BUMP, "storage": [{"capacity": 1, "rate": 2, "initial": "x"}]},
        boundary=CLOSED,
        velocity=0.1,
    ),
    "closed, with sources that cancel": plane(
        {"initial": "x * y", "source": "cos(2 * pi * x)"}, boundary="periodic"
    ),
    "two compartments": line(
        {"initial": "x"}, alpha=2, riesz="abs(x - 0.51) > 0.02", boundary=CLOSED
    ),
    "outlets with no flow": line({"initial": BUMP}, alpha=2, boundary=["outflow", "outflow"]),
    "logistic": line({"initial": f"1e-6 * {BUMP}", "reaction": "3 * u * (1 - u)"}),
    "extinction": line({"initial": BUMP, "reaction": "0.3 * u * (1 - u)"}),
    "weak growth": line({"source": 1, "reaction": "0.3 * u"}),
    "bistable, above": line(
        {"initial": "0.4 + 0.1 * cos(pi * x)", "reaction": "5 * u * (1 - u) * (u - 0.37)"},
        boundary=CLOSED,
    ),
    "bistable, below": line(
        {"initial": "0.4 + 0.1 * cos(pi * x)", "reaction": "5 * u * (1 - u) * (u - 0.43)"},
        boundary=CLOSED,
    ),
    "lake": plane(
        {"domain": "(x - 0.5)**2 + (y - 1)**2 > 0.05", "outside": 1, "reaction": "-u**2"},
        boundary=CLOSED,
    ),
    "chain": line(
        {}, {"a": {"reaction": "-a"}, "b": {"reaction": "a - 2 * b"}}, cells=12, **COLUMN
    ),
    "sorption": line(
        {},
        {
            "a": {"reaction": "-20 * (a / (1 + a) - s)"},
            "s": {"reaction": "20 * (a / (1 + a) - s) - s", "mobile": False},
        },
        cells=12,
        **COLUMN,
    ),
    "conserved sums": line(
        {},
        {
            "a": {"initial": BUMP, "reaction": "c - 9 * a * b"},
            "b": {"initial": "x", "reaction": "c - 9 * a * b"},
            "c": {"reaction": "9 * a * b - c"},
        },
        alpha=2,
        cells=8,
        boundary=CLOSED,
    ),
}
