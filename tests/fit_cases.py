"""Cases to fit, with curves that come from Fourier integrals.

As a script, it counts how often two standard errors cover the truth: fit_cases.py FITS [--log]
"""

import sys

import numpy as np
from fourier import plume
from problems import DIRECT, changed
from scipy.special import erfc, erfcx

import wsld_mpi

TRUTH = {"a": 1.5, "D": 0.4, "v": 1.0}
TIMES = np.linspace(1.3, 19.9, 47)
WELLS = np.array([6.0, 12.0])


def river(start, **axis):
    return {
        "define": start,
        "x": {"range": [-10, 50], "cells": 400, "alpha": "a", "left": "D", "velocity": "v", **axis},
        "problem": {"releases": [{"at": [0], "mass": 1}]},
        "time": {"end": 20, "steps": 200},
        "output": {"probes": WELLS[:, None].tolist()},
    }


def curves(a, D, v, cut=0, times=TIMES):
    return plume(WELLS, times[:, None], alpha=a, left=D, velocity=v, tempering=cut)


def ogata_banks(x, t, D, v):
    """Behind an end that is held at 1 from t = 0 on."""
    t = np.maximum(t, 1e-30)
    behind, ahead = ((x + sign * v * t) / np.sqrt(4 * D * t) for sign in (-1, 1))
    return (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2


def noisy_fit(seed, log=False):
    """With 2% of noise on each value."""
    u = curves(**TRUTH)
    u = np.where(u > 1e-3, u * np.random.default_rng(seed).normal(1, 0.02, u.shape), np.nan)
    return wsld_mpi.fit(
        wsld_mpi.Case(**changed(river(TRUTH), **DIRECT)), (TIMES, u), list(TRUTH), log=log
    )


def deviations(fit):
    """From the truth, in standard errors."""
    return [(fit.values[name] - true) / fit.errors[name] for name, true in TRUTH.items()]


if __name__ == "__main__":
    found = np.array(
        [deviations(noisy_fit(n, "--log" in sys.argv)) for n in range(int(sys.argv[1]))]
    )
    print("covered:", dict(zip(TRUTH, (np.abs(found) < 2).sum(axis=0), strict=True)))
    print("mean and spread, in standard errors:", found.mean(axis=0), found.std(axis=0))
