"""A result as tables, for CSV files. Each is of some of its species."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.results.budget import effluents, end_fluxes, plane_fluxes
from wsld_mpi.results.moments import moments
from wsld_mpi.results.passages import passages
from wsld_mpi.results.reader import Result, probes_of, slabs_of, snapshot_at

Table = tuple[list[str], Iterable[Sequence[Any]]]  # the header, and the rows


class _Column(NamedTuple):
    heading: str
    values: Any


def of_snapshot(members: list[Result], snapshot: int) -> Table:
    result = members[0]

    def rows() -> Iterator[list[float]]:
        for index in slabs_of(result):
            nodes = map(result.nodes, reversed(result.axes), index)
            columns = [*reversed(np.meshgrid(*nodes, indexing="ij"))]
            columns += [each.u[(snapshot, *index)] for each in members]
            yield from np.column_stack([column.ravel() for column in columns]).tolist()

    values = (each.labels.heading(each.quantity, "u") for each in members)
    return [*map(result.labels.heading, result.axes), *values], rows()


def of_probes(members: list[Result]) -> Table:
    values, errors = [], []
    for result in members:
        probes, bands = probes_of(result), result.bands
        for number, point in enumerate(probes.at):
            at = " ".join(f"{a}={x:.12g}" for a, x in zip(result.axes, point, strict=True))
            values.append(_column(result, f"{result.quantity} at {at}", "u", probes.u[:, number]))
            if bands is not None:
                errors.append(_column(result, f"sigma{_of(result)} at {at}", "u", bands[:, number]))
    return _over_time(result, {"t": probes.t}, values + errors)


def of_fluxes(members: list[Result]) -> Table:
    columns = []
    for result in members:
        edges, by_end = end_fluxes(result)
        for end, flux in by_end.items():
            columns.append(_column(result, f"inflow{_of(result)} at {end}", "end_flux", flux))
        for at, flux in plane_fluxes(result).items():
            columns.append(_column(result, f"flux{_of(result)} at {at}", "plane_flux", flux))
    return _over_time(result, {"from t": edges[:-1], "to t": edges[1:]}, columns)


def of_effluents(members: list[Result]) -> Table:
    edges, _ = end_fluxes(members[0])
    columns = [
        _column(result, f"effluent{_of(result)} at {at}", "u", curve)
        for result in members
        for at, curve in effluents(result).items()
    ]
    return _over_time(members[0], {"from t": edges[:-1], "to t": edges[1:]}, columns)


def of_moments(members: list[Result]) -> Table:
    columns = []
    for result in members:
        found = np.array([moments(result, n) for n in range(snapshot_at(result, None) + 1)])
        columns.append(_column(result, f"mass{_of(result)}", "mass", result.diagnostics["mass"]))
        for axis, (mean, variance) in zip(result.axes, found.transpose(1, 2, 0), strict=True):
            columns.append(_column(result, f"mean_{axis}{_of(result)}", axis, mean))
            columns.append(_column(result, f"variance_{axis}{_of(result)}", "variance", variance))
    return _over_time(result, {"t": result.t}, columns)


def of_peaks(members: list[Result]) -> Table:
    """A row for each probe. Times are empty where nothing has arrived, or no peak has passed."""
    first = members[0]
    if len(probes_of(first).t) < 2:
        raise InputError(f"{first.path}: holds the probes at one time only; --probes gives those")
    places = zip(first.axes, probes_of(first).at.T, strict=True)
    columns = [_column(first, axis, axis, x) for axis, x in places]
    dates = []
    for result in members:
        found, of = passages(result), _of(result)
        times = {
            f"first arrival t{of}": np.array([each.arrival for each in found], float),
            f"peak t{of}": np.array([e.peak_time if e.has_passed else None for e in found], float),
        }
        columns += [_column(result, name, "t", t) for name, t in times.items()]
        columns.append(_column(result, f"peak {result.quantity}", "u", [e.peak for e in found]))
        dates += _dates(result, times)
    return _table(columns + dates)


def _of(result: Result) -> str:
    return f" of {result.name}" * bool(result.name)


def _column(result: Result, name: str, quantity: str, values: Any) -> _Column:
    """With empty cells for NaN."""
    values = np.asarray(values, float)
    return _Column(
        result.labels.heading(name, quantity), np.where(np.isnan(values), "", values.astype(object))
    )


def _dates(result: Result, times: dict[str, Array]) -> list[_Column]:
    """For columns with the word t in their names."""
    labels, found = result.labels, []
    for name, t in times.items() if labels.clock else ():
        heading = " ".join("date" if word == "t" else word for word in name.split())
        # Spreadsheets and pandas want one layout in a column.
        is_whole = not any(m.microsecond for m in map(labels.moment, t.tolist()) if m)
        timespec = "seconds" if is_whole else "milliseconds"
        found.append(_Column(heading, [labels.date(each, timespec) for each in t.tolist()]))
    return found


def _over_time(result: Result, times: dict[str, Array], columns: list[_Column]) -> Table:
    """Dates come last, so that the numbers have the same places with and without them."""
    first = [_column(result, name, "t", t) for name, t in times.items()]
    return _table(first + columns + _dates(result, times))


def _table(columns: list[_Column]) -> Table:
    # A running job may have written more rows of one species than of another.
    return [each.heading for each in columns], zip(*(e.values for e in columns), strict=False)
