"""Merge terms whose coefficients are proportional: each one saved is an FFT saved."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from wsld_mpi.grid import Array
from wsld_mpi.operators.line import Term

_PROPORTIONAL = 4e-15  # a few roundings of a coefficient


def merge_terms(terms: tuple[Term, ...], comm: MPI.Comm) -> tuple[Term, ...]:
    """Collective, so that the ranks of `comm` end with the same stencils."""
    merged: list[Term] = []
    for term in terms:
        for place, kept in enumerate(merged):
            ratio = _ratio(term.coefficient, kept.coefficient, comm)
            if ratio is not None:
                added = tuple((ratio * weight, stencil) for weight, stencil in term.stencils)
                edge = kept.edge + ratio * term.edge
                merged[place] = replace(kept, stencils=kept.stencils + added, edge=edge)
                break
        else:
            merged.append(term)
    return tuple(merged)


def _ratio(values: Array, base: Array, comm: MPI.Comm) -> float | None:
    values, base = np.broadcast_arrays(values, base)
    candidate = 0.0, 0.0
    if base.any():
        peak = np.unravel_index(np.argmax(np.abs(base)), base.shape)
        candidate = abs(float(base[peak])), float(values[peak] / base[peak])
    _, ratio = max(comm.allgather(candidate))
    fits = bool((np.abs(values - ratio * base) <= _PROPORTIONAL * np.abs(values)).all())
    return ratio if comm.allreduce(fits, op=MPI.LAND) else None
