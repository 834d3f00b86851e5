"""Cases with [laplacian], and what is known of them. Nothing here uses the solver."""

from functools import reduce

import numpy as np
from problems import changed
from scipy import special


def box(alpha, cells, half=2, **problem):
    axes = {n: {"range": [-half, half], "cells": c} for n, c in zip("xyz", cells, strict=False)}
    squared = " + ".join(f"{name}**2" for name in axes)
    return axes | {
        "define": {"r2": squared},
        "laplacian": {"alpha": alpha},
        "problem": {"initial": "exp(-2 * r2)"} | problem,
        "time": {"end": 0.5, "steps": 10},
    }


def of_gaussian(alpha, dimension, squared):
    """(−Δ)^(α/2) exp(−r²)."""
    a, b = (dimension + alpha) / 2, dimension / 2
    distinct, places = np.unique(squared, return_inverse=True)
    values = special.hyp1f1(a, b, -distinct)[places].reshape(np.shape(squared))
    return 2**alpha * special.gamma(a) / special.gamma(b) * values


def getoor(alpha, dimension):
    """The centre of the u that has (−Δ)^(α/2) u = 1 in the unit ball, and is 0 outside."""
    gammas = special.gamma([dimension / 2, 1 + alpha / 2, (dimension + alpha) / 2])
    return float(gammas[0] / (2**alpha * gammas[1] * gammas[2]))


def ball(alpha, cells, half=1):
    """Getoor's."""
    shape = f"{getoor(alpha, len(cells))} * max(1 - r2, 0)**{alpha / 2}"
    tables = box(alpha, cells, half, initial=0, domain="r2 < 1", source=1, exact=shape)
    return changed(tables, time__steady=True)


def uneven(cells, periodic=""):
    """A coefficient, a capacity and a flow that vary, on a box with unequal spacings."""
    tables = box(0.8, cells, capacity="2 + sin(x)", source="cos(x + t)")
    tables = changed(tables, laplacian__coefficient="2 + cos(r2)", x__velocity="0.3 * cos(r2)")
    tables["time"] |= {"steps": 3, "damped_steps": 0}
    return changed(tables, **{f"{name}__boundary": "periodic" for name in periodic})


def _kernel(alpha, offsets, spacings, rings):
    """By the symbol's inverse FFT. Its images fall like the ring's size to the −(α + b)."""

    def aliased(size):
        sizes = [
            ring or round(size * spacings[0] / h) for ring, h in zip(rings, spacings, strict=True)
        ]
        angles = np.ix_(*(2 * np.pi * np.fft.fftfreq(n) for n in sizes))
        parts = (
            (30 - 32 * np.cos(a) + 2 * np.cos(2 * a)) / (12 * h * h)
            for a, h in zip(angles, spacings, strict=True)
        )
        entries = np.fft.ifftn(np.abs(sum(parts)) ** (alpha / 2)).real
        return entries[tuple(d % n for d, n in zip(offsets, sizes, strict=True))]

    gain = 2 ** (alpha + rings.count(0))
    size = 14 * (256 if len(rings) == 1 else 16)
    return (gain * aliased(2 * size) - aliased(size)) / (gain - 1)


def solve_densely(cells, periodic=""):
    """`uneven` by Crank-Nicolson, at its unknowns. With walls, x has 7 or 14 cells."""
    rings = [n * (name in periodic) for name, n in zip("xyz", cells, strict=False)]
    ranges = [np.arange(not ring, n) for ring, n in zip(rings, cells, strict=True)]
    nodes = [each.ravel() for each in np.meshgrid(*ranges[::-1], indexing="ij")[::-1]]
    spacings, offsets = [4 / n for n in cells], [np.subtract.outer(each, each) for each in nodes]
    points = [h * each - 2 for h, each in zip(spacings, nodes, strict=True)]
    x, squared, along = points[0], sum(each**2 for each in points), offsets[0]
    slope = sum(
        weight * ((along - d) % (rings[0] or 1000) == 0)
        for d, weight in ((-1, 8), (1, -8), (-2, -1), (2, 1))
    ) * reduce(np.multiply, [each == 0 for each in offsets[1:]], 1 / (12 * spacings[0]))
    rates = -(2 + np.cos(squared))[:, None] * _kernel(0.8, offsets, spacings, rings)
    rates -= 0.3 * np.cos(squared)[:, None] * slope
    u, tau, capacity = np.exp(-2 * squared), 0.5 / 3, np.diag(2 + np.sin(x))
    for t in tau * np.arange(0.5, 3):
        b = (capacity + tau / 2 * rates) @ u + tau * np.cos(x + t)
        u = np.linalg.solve(capacity - tau / 2 * rates, b)
    return tuple(nodes[::-1]), u
