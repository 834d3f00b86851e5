"""Read a result lazily. Needs only h5py and NumPy."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np

from wsld_mpi.errors import InputError
from wsld_mpi.grid import AXIS_NAMES, Array, Block
from wsld_mpi.hdf5 import open_for_reading
from wsld_mpi.labels import Labels
from wsld_mpi.results.paths import is_locked
from wsld_mpi.results.records import (
    ADDED,
    FLUXES,
    FORMATS,
    WATERS,
    Estimate,
    Status,
    chosen_species,
    decode_choices,
    entry_of,
)
from wsld_mpi.units import Ends, range_text, text_outside, text_within

if TYPE_CHECKING:
    import xarray

BY_STEP = ("iterations", "seconds", "substeps", *FLUXES, *WATERS, "step_end")  # of the diagnostics
_BY_SNAPSHOT = ("mass", "stored", "inflow", "added", *ADDED, "max_error", "time_error")


class Probes(NamedTuple):
    at: Array  # (probes, axes)
    t: Array
    u: Array  # (times, probes)


class Snapshots:
    """The complete snapshots, indexed [t, z, y, x]. Only what is indexed is read."""

    def __init__(self, dataset: Any, count: int) -> None:
        self._dataset = dataset
        self.shape: tuple[int, ...] = (count, *dataset.shape[1:])

    @property
    def offset(self) -> int | None:
        """Of the first byte in the file, if they lie there in one piece, as doubles."""
        return self._dataset.id.get_offset() if self._dataset.dtype == "<f8" else None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if first is Ellipsis:
            first, rest = slice(None), [first, *rest]
        chosen = np.arange(len(self))[first]
        parts = [self._dataset[(int(number), *rest)] for number in chosen.flat]
        return np.array(parts) if chosen.ndim else parts[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


class Result:
    """A run's output, as far as it had got when it was opened."""

    def __init__(self, data: Any, attributes: Mapping[str, Any], path: Path | None) -> None:
        self.species = tuple(map(str, attributes.get("species", ())))
        self.name = ""  # of the one species that it shows as u
        self._data = data
        self.path, self._absolute = path, Path(path or "").absolute()
        self.attributes = dict(attributes)
        self.case: str = attributes["case"]
        self.labels = Labels.stored_in(attributes)
        code = Status(int(data["diagnostics/status"][()]))
        self.status: str = code.name.lower()
        if code == Status.STARTED:
            self.status = "running" if path is not None and is_locked(path) else "killed"
        self.message: str = self._text("message").decode(errors="ignore")
        self.choices = decode_choices(self._text("choices"))
        self.estimate: Estimate | None = None
        if said := self._text("estimate_message").decode(errors="ignore"):
            error = float(data["diagnostics/error_estimate"][()])
            self.estimate = Estimate.decode(error, said)
        self.planned_steps: int = len(data["diagnostics/iterations"])
        times = data["t"][:]
        self.planned_snapshots = len(times)
        self.is_steady = len(times) == 1  # any other run has its start and its end
        self.t: Array = times[: np.isfinite(times).sum()]
        self.shape = self[(*self.species, "u")[0]].shape[1:]  # of a snapshot
        self.axes: tuple[str, ...] = AXIS_NAMES[: len(self.shape)]

    def __getitem__(self, species: str) -> Snapshots:
        if species not in (self.species or ["u"]):
            raise KeyError(f"this result has no {species!r}, but {', '.join(self.species or 'u')}")
        return Snapshots(self._data[species], len(self.t))

    def of(self, species: str) -> "Result":
        """One species, with its own `u`, `probes` and `diagnostics`. It shares the open file."""
        if species not in (self.species or ["", "u"]):
            known = ", ".join(self.species) or "no species"
            raise InputError(f"{self.path or 'the result'} has no {species!r}; it has {known}")
        view = copy(self)
        view.name = species if self.species else ""
        view.labels = self.labels.of(view.name)
        if self.estimate:
            error = self._data[entry_of(view.name, "diagnostics/error_estimate")][()]
            view.estimate = self.estimate._replace(error=float(error))
        return view

    @property
    def members(self) -> list["Result"]:
        """`of` each species; or itself, if it shows a single field."""
        return [self] if self.name or not self.species else [*map(self.of, self.species)]

    @property
    def quantity(self) -> str:
        """What its `u` is called."""
        return self.name or "u"

    @property
    def u(self) -> Snapshots:
        if not (self.name or "u" in (self.species or ["u"])):
            raise AttributeError(
                f"this result has species in place of u: use result[{self.species[0]!r}]"
            )
        return self[self.quantity]

    @property
    def inside(self) -> Snapshots | None:
        """Like one snapshot: 1 in `problem.domain`, and 0 outside. None if the case has none."""
        return self._field("inside")

    @property
    def capacity(self) -> Snapshots | None:
        """The same for `problem.capacity`, if that varies."""
        return self._field("capacity")

    def _field(self, name: str) -> Snapshots | None:
        entry = entry_of(self.name, f"diagnostics/{name}")
        return Snapshots(self._data[entry], 1) if entry in self._data and len(self.t) else None

    @property
    def x(self) -> Array:
        return self.nodes("x")

    @property
    def y(self) -> Array:
        return self.nodes("y")

    @property
    def z(self) -> Array:
        return self.nodes("z")

    def nodes(self, axis: str, index: Any = slice(None)) -> Array:
        if axis not in self.axes:
            raise AttributeError(f"this result has no axis {axis}")
        return self._data[axis][index]

    @property
    def diagnostics(self) -> dict[str, Array]:
        """Those that the run has: per finished step, per snapshot, or one for the run.

        A species' own are named as in "a/mass".
        """
        steps = int((self._data["diagnostics/iterations"][:] >= 0).sum())
        counts = dict.fromkeys(BY_STEP, steps)
        counts |= dict.fromkeys(_BY_SNAPSHOT, len(self.t))
        found = {}
        for member, name in product(self.members, counts):
            if (entry := entry_of(member.name, f"diagnostics/{name}")) in self._data:
                label = name if self.name else entry.removeprefix("diagnostics/")
                found[label] = self._data[entry][: counts[name]]
        if self.estimate is not None:
            found["error_estimate"] = np.float64(self.estimate.error)
        return found

    @property
    def planes(self) -> list[tuple[str, float]]:
        """The axis and the position of each column of `diagnostics["plane_flux"]`."""
        if "diagnostics/plane" not in self._data:
            return []
        axes, places = (self._data[f"diagnostics/plane_{n}"][:].tolist() for n in ("axis", "at"))
        return [(self.axes[axis], at) for axis, at in zip(axes, places, strict=True)]

    @property
    def probes(self) -> Probes | None:
        """With species, the columns run over the probes for each in turn."""
        if (values := self._columns("probes/u")) is None:
            return None
        count = int(np.isfinite(values).all(axis=1).sum())
        return Probes(self._data["probes/at"][:], self._data["probes/t"][:count], values[:count])

    @property
    def bands(self) -> Array | None:
        """One standard error of `probes.u`, if the run has finished them."""
        values = self._columns("probes/sigma")
        return values if values is not None and np.isfinite(values).all() else None

    def to_xarray(self) -> "xarray.Dataset":
        """The snapshots, probes and diagnostics. `u` is read only when it is used."""
        if find_spec("xarray") is None:
            raise InputError(
                "to_xarray needs xarray: pip install xarray, the extra wsld-mpi[xarray]"
            )
        from wsld_mpi.results.labelled import as_dataset

        return as_dataset(self)

    def _reopened(self) -> AbstractContextManager["Result"]:
        """For what outlives `close`."""
        if self.path is None or self._data:
            return nullcontext(self)
        again = open_result(self._absolute)
        if again.case != self.case:
            again.close()
            raise InputError(f"{self.path}: has been replaced by another run since it was opened")
        again.name = self.name
        return again

    def _columns(self, name: str) -> Array | None:
        entries = [entry_of(each.name, name) for each in self.members]
        return np.hstack([self._data[e][:] for e in entries]) if entries[0] in self._data else None

    def _text(self, name: str) -> bytes:
        name = f"diagnostics/{name}"
        return bytes(self._data[name][()]) if name in self._data else b""

    def close(self) -> None:
        if self.path is not None:
            self._data.close()

    def __enter__(self) -> "Result":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_file(path: Path) -> h5py.File:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot read the result: {error.strerror}") from None
    try:
        file = open_for_reading(path)
    except OSError:
        raise InputError(f"{path}: is not an HDF5 file, or is damaged") from None
    version = file.attrs.get("format_version")
    is_known = version == FORMATS["species" in file.attrs]
    if not is_known or "diagnostics/status" not in file:
        is_ours = "wsld_mpi_version" in file.attrs and not is_known
        file.close()
        if is_ours:
            raise InputError(f"{path}: has format {version}; upgrade wsld_mpi to read it")
        raise InputError(f"{path}: is not a result of wsld_mpi")
    return file


def open_result(path: str | Path) -> Result:
    """Open a result, also that of a running or a killed job."""
    file = open_file(Path(path))
    return Result(file, file.attrs, Path(path))


def members_of(result: Result, species: Sequence[str]) -> list[Result]:
    """Those named, or else all."""
    return [result.of(name) for name in chosen_species(species, result.species)]


def probes_of(result: Result) -> Probes:
    if (probes := result.probes) is None or not len(probes.t):
        raise InputError(f"{result.path}: holds no probe values; output.probes records them")
    return probes


def within_domain(result: Result, snapshot: int, index: Sequence[Any], other: float) -> Array:
    """A part of a snapshot, with `other` outside `problem.domain`."""
    values, inside = result.u[(snapshot, *index)], result.inside
    return values if inside is None else np.where(inside[(0, *index)], values, other)


def slabs_of(result: Result) -> Iterator[tuple[slice, ...]]:
    """The indices of a snapshot's parts, each of which fits in memory."""
    whole = Block(tuple(map(range, result.shape)), tuple(range(len(result.shape))))
    return map(whole.index, whole.slabs())


def ends_of(result: Result, axis: str) -> Ends:
    """Of an axis, or for "t" of the snapshots, of which there must be one."""
    first, last = (result.t[n] if axis == "t" else result.nodes(axis, n) for n in (0, -1))
    return float(first), float(last)


def place_text(result: Result, place: Mapping[str, float], digits: int = 6) -> str:
    """As in "t = 2 h (2026-05-04 10:00:00), z = 0.5 m"."""
    parts = []
    for axis, x in place.items():
        amount = result.labels.amount(text_within(x, ends_of(result, axis), digits), axis)
        date = result.labels.date(x) if axis == "t" else ""
        parts.append(f"{axis} = {amount}" + f" ({date})" * bool(date))
    return ", ".join(parts)


def snapshot_at(result: Result, t: float | None) -> int:
    """The snapshot nearest to t, or else the last."""
    if not len(result.t):
        raise InputError(f"{result.path}: holds no complete snapshot yet")
    if t is None:
        return len(result.t) - 1
    first, last = ends = ends_of(result, "t")
    slack = 1e-5 * (last - first)
    if not first - slack <= t <= last + slack:
        raise InputError(
            f"--time {text_outside(t, ends)}: the snapshots reach from {range_text(ends)}"
        )
    return int(np.argmin(np.abs(result.t - t)))
