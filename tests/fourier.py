"""Plumes in an unbounded medium, from their Fourier integrals. Nothing here uses the solver."""

import numpy as np


def symbol(k, alpha, left=0, right=0, velocity=0, tempering=0):
    s, rates = 1j * k, np.broadcast_to(tempering, 2).astype(float)
    first, second = ((r + s) ** alpha - r**alpha - s * alpha * r ** (alpha - 1) for r in rates)
    return left * first + right * second.conj() - velocity * s


def plume(x, t, width=0, largest_k=40, **medium):
    """Of a unit mass that starts at 0, as a Gaussian of that width. `x` and `t` broadcast."""
    # Gauss's rule on panels that shrink toward k = 0, where the symbol is not smooth.
    edges = np.append(np.geomspace(1e-6, 0.1, 12), np.arange(0.25, largest_k, 0.15))
    edges = np.append(0, edges)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    k, weights = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    x, t = (np.asarray(each, float)[..., None] for each in (x, t))
    return (
        np.exp(1j * k * x + t * symbol(k, **medium) - (k * width) ** 2 / 2).real @ weights / np.pi
    )
