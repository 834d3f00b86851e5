"""FFTs along the last axis between kept buffers: FFTW's if pyFFTW is installed, else SciPy's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from wsld_mpi.grid import Array

try:
    import pyfftw
except ImportError:
    pyfftw = None

# Timing FFTW's candidate plans takes about 0.3 s, and pays only for long or many transforms.
_MEASURED_LENGTH = 4096
_MEASURED_SIZE = 1 << 18


def buffer(shape: tuple[int, ...], dtype: Any) -> Array:
    return pyfftw.zeros_aligned(shape, dtype) if pyfftw and all(shape) else np.zeros(shape, dtype)


def plan(source: Array, target: Array, is_forward: bool, batches: int = 1) -> Callable[[], None]:
    """A call that transforms `source` into `target`, and never divides by the length."""
    if source.size == 0:
        return lambda: None
    if pyfftw is None:
        return _scipy_plan(source, target, is_forward)
    is_measured = source.shape[-1] >= _MEASURED_LENGTH or source.size * batches >= _MEASURED_SIZE
    planned = pyfftw.FFTW(
        source,
        target,
        direction="FFTW_FORWARD" if is_forward else "FFTW_BACKWARD",
        flags=["FFTW_MEASURE" if is_measured else "FFTW_ESTIMATE"],
        planning_timelimit=0.3,
    )
    source[...] = 0  # planning may have written here
    return planned.execute


def _scipy_plan(source: Array, target: Array, is_forward: bool) -> Callable[[], None]:
    if is_forward:
        transform = partial(scipy.fft.fft if np.iscomplexobj(source) else scipy.fft.rfft)
    else:
        inverse = scipy.fft.ifft if np.iscomplexobj(target) else scipy.fft.irfft
        transform = partial(inverse, n=target.shape[-1], norm="forward")
    return lambda: np.copyto(target, transform(source))
