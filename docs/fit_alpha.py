"""Fit α and the dispersion coefficient to a breakthrough curve."""

import numpy as np
from scipy import optimize, stats

import wsld_mpi

WELL, VELOCITY = 6.0, 1.0

# In place of field data: the exact curve for α = 1.6 and a coefficient of 0.5, with 1% noise.
times = np.linspace(1, 10, 19)
scale = (0.5 * times * abs(np.cos(0.8 * np.pi))) ** (1 / 1.6)
measured = stats.levy_stable.pdf(WELL, 1.6, 1, loc=VELOCITY * times, scale=scale)
measured *= np.random.default_rng(1).normal(1, 0.01, len(times))


def misfit(parameters: np.ndarray) -> np.ndarray:
    alpha, dispersion = parameters
    case = wsld_mpi.Case(
        x={
            "range": [-15, 45],
            "cells": 600,
            "alpha": alpha,
            "left": dispersion,
            "velocity": VELOCITY,
        },
        problem={"releases": [{"at": [0], "mass": 1}]},
        time={"end": 10, "steps": 200},
        output={"snapshots": 1, "probes": [[WELL]]},
    )
    probes = wsld_mpi.solve(case).probes
    return np.interp(times, probes.t, probes.u[:, 0]) / measured - 1


# The difference step must stand well above the solver's tolerance.
fit = optimize.least_squares(misfit, [1.8, 1.0], bounds=([1.3, 0.2], [2, 5]), diff_step=1e-4)
print("alpha = {:.3f}, dispersion = {:.3f}".format(*fit.x))
