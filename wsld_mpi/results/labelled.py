"""A result as an xarray Dataset."""

from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from wsld_mpi.grid import Array
from wsld_mpi.results.reader import BY_STEP, Result


class _LazySnapshots(BackendArray):
    def __init__(self, result: Result) -> None:
        self._result, self.shape, self.dtype = result, result.u.shape, np.dtype(float)

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, _: Any) -> "_LazySnapshots":
        return self  # it is never written to, and an open file cannot be copied

    def _read(self, index: tuple[Any, ...]) -> Array:
        shape = np.broadcast_to(0.0, self.shape)[index].shape
        if 0 in shape:
            return np.zeros(shape)
        with self._result._reopened() as result:
            first = np.arange(self.shape[0])[index[0]]  # a running job may have added snapshots
            return np.array(result.u[(first, *index[1:])])


def as_dataset(result: Result) -> xarray.Dataset:
    axes, diagnostics = result.axes, result.diagnostics
    lazy = indexing.LazilyIndexedArray(_LazySnapshots(result))
    variables: dict[str, Any] = {"u": xarray.Variable(("t", *reversed(axes)), lazy)}
    for name, values in diagnostics.items():
        dimensions = "step" if name in BY_STEP else "t", "axis", "end"
        variables[name] = dimensions[: np.ndim(values)], values
    coordinates: dict[str, Any] = {
        "t": result.t,
        **{axis: result.nodes(axis) for axis in axes},
        "step": np.arange(1, len(diagnostics["iterations"]) + 1),
        "axis": list(axes),
        "end": ["lower", "upper"],
    }
    if probes := result.probes:
        variables["probes"] = ("probe_t", "probe"), probes.u
        if (bands := result.bands) is not None:
            variables["probe_sigma"] = ("probe_t", "probe"), bands
        coordinates |= {"probe_t": probes.t, "probe": np.arange(len(probes.at))}
        coordinates |= {f"probe_{axis}": ("probe", probes.at[:, n]) for n, axis in enumerate(axes)}
    return xarray.Dataset(variables, coordinates, {"case": result.case, "status": result.status})
