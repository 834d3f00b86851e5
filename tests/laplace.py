"""Solutions with memory on the whole space, by Fourier's series and Talbot's contour."""

import numpy as np


def talbot(transform, t, points=32):
    """Weideman and Trefethen's contour. `transform` takes one s."""
    total = 0
    for theta in (np.arange(points) + 0.5) * 2 * np.pi / points - np.pi:
        angle = 0.6407 * theta
        z = points * (0.5017 * theta / np.tan(angle) - 0.6122 + 0.2645j * theta)
        slope = points * (0.5017 * (1 / np.tan(angle) - angle / np.sin(angle) ** 2) + 0.2645j)
        total = total + np.exp(z) * slope * transform(z / t)
    return total / (1j * points * t)


def uptake(zones, s):
    """G(s), for zones as a case gives them."""
    total = 0
    for zone in zones:
        at, cut = s + zone.get("decay", 0), zone.get("tempering", 0)
        if "rate" in zone:
            total += zone["capacity"] * zone["rate"] * at / (at + zone["rate"])
        else:
            total += zone["capacity"] * ((at + cut) ** zone["power"] - cut ** zone["power"])
    return total


def response(tables, eigenvalues, t):
    """What is left at t of a wave of u with each eigenvalue of the transport and the reaction."""
    problem, order = tables["problem"], tables["time"].get("alpha", 1)
    capacity, zones = problem.get("capacity", 1), problem.get("storage", [])

    def transform(s):
        return capacity * s ** (order - 1) / (capacity * s**order + uptake(zones, s) - eigenvalues)

    return talbot(transform, t)


def on_a_torus(tables, start, t, slope=0):
    """From the values `start`, indexed [z, y, x], on periodic axes with `riesz` and `velocity`."""
    eigenvalues = slope
    for number, name in enumerate("xyz"[: start.ndim]):
        axis = tables[name]
        k = 2 * np.pi * np.fft.fftfreq(axis["cells"], np.ptp(axis["range"]) / axis["cells"])
        symbol = -axis["riesz"] * np.abs(k) ** axis["alpha"] - 1j * k * axis.get("velocity", 0)
        eigenvalues = eigenvalues + symbol.reshape(-1, *(1,) * number)
    return np.fft.ifftn(response(tables, eigenvalues, t) * np.fft.fftn(start)).real
