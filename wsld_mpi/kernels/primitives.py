"""Choose `lanes`, which rests on Numba's internals, or `plain` where those do not serve."""

from types import ModuleType

import numba

from wsld_mpi.importing import import_quickly


def _choose() -> tuple[ModuleType, str]:
    """With the reason, if it is slow and the user has not asked for that."""
    failure = ""
    if not numba.config.DISABLE_JIT:
        try:
            return import_quickly("wsld_mpi.kernels.lanes"), ""
        except Exception as error:
            failure = f"its kernels fail with Numba {numba.__version__} ({type(error).__name__})"
    return import_quickly("wsld_mpi.kernels.plain"), failure


chosen, FAILURE = _choose()
kernel, inlined = chosen.kernel, chosen.inlined
get, put, zero_of = chosen.get, chosen.put, chosen.zero_of
get_run, put_run, zero_run, sum_of = chosen.get_run, chosen.put_run, chosen.zero_run, chosen.sum_of
swap_mode, FLUSH_DENORMALS = chosen.swap_mode, chosen.FLUSH_DENORMALS
turn_tile = chosen.turn_tile
