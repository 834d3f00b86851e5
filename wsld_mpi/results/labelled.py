"""A result as an xarray Dataset."""

from datetime import timedelta
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from wsld_mpi.grid import Array
from wsld_mpi.results.reader import BY_STEP, Result
from wsld_mpi.results.records import entry_of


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


def _variables(result: Result) -> dict[str, Any]:
    """Of one species."""
    found: dict[str, Any] = {}
    for name, values in result.diagnostics.items():
        others = ["plane"] if name.startswith("plane_") else ["axis", "end"]
        dimensions = "step" if name in BY_STEP else "t", *others
        found[name] = dimensions[: np.ndim(values)], values
    if probes := result.probes:
        found["probes"] = ("probe_t", "probe"), probes.u
        if (bands := result.bands) is not None:
            found["probe_sigma"] = ("probe_t", "probe"), bands
    return found


def _by_species(result: Result) -> dict[str, Any]:
    """What each has of its own gets the dimension `species`, with NaN where one lacks it."""
    own, probes = [_variables(each) for each in result.members], result.probes
    found = {name: variable for each in own for name, variable in each.items()}
    for name, (dimensions, values) in found.items():
        if "probe" in dimensions or entry_of("any", name) != name:
            # A running job may have written more rows of one than of another.
            rows = slice(len(probes.t)) if probes and "probe" in dimensions else ()
            parts = [each[name][1][rows] if name in each else np.nan * values for each in own]
            found[name] = ("species", *dimensions), np.array(parts)
    return found | {"species": ("species", [*result.species])}


def as_dataset(result: Result) -> xarray.Dataset:
    axes, diagnostics = result.axes, result.diagnostics
    variables: dict[str, Any] = {
        each.quantity: xarray.Variable(
            ("t", *reversed(axes)), indexing.LazilyIndexedArray(_LazySnapshots(each))
        )
        for each in result.members
    }
    variables |= _variables(result) if result.members == [result] else _by_species(result)
    coordinates: dict[str, Any] = {
        "t": result.t,
        **{axis: result.nodes(axis) for axis in axes},
        "step": np.arange(1, len(diagnostics["iterations"]) + 1),
        "axis": list(axes),
        "end": ["lower", "upper"],
    }
    if planes := result.planes:
        across, places = map(list, zip(*planes, strict=True))
        coordinates |= {"plane_axis": ("plane", across), "plane_at": ("plane", places)}
    if probes := result.probes:
        coordinates |= {"probe_t": probes.t, "probe": np.arange(len(probes.at))}
        coordinates |= {f"probe_{axis}": ("probe", probes.at[:, n]) for n, axis in enumerate(axes)}
    if result.labels.clock:
        coordinates["date"] = "t", _dates(result, result.t)
        coordinates |= {"probe_date": ("probe_t", _dates(result, probes.t))} if probes else {}
    found = xarray.Dataset(variables, coordinates, {"case": result.case, "status": result.status})
    for name, variable in found.variables.items():
        if unit := _unit(result, str(name)):
            variable.attrs["units"] = unit
    return found


def _unit(result: Result, name: str) -> str:
    """What species share has one only if theirs agree."""
    if name in result.species:
        return result.labels.of(name).unit("u")
    quantity = "u" if name == "probes" else name.removeprefix("probe_")
    units = {each.labels.unit(quantity) for each in result.members}
    return units.pop() if len(units) == 1 else ""


def _dates(result: Result, times: Array) -> Array:
    """NumPy knows no zones, so dates that have one become UTC."""
    moments = map(result.labels.moment, times.tolist())
    plain = [m and m.replace(tzinfo=None) - (m.utcoffset() or timedelta()) for m in moments]
    return np.array(plain, "datetime64[ms]")
