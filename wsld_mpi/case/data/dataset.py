"""An array that has been matched with a case. It stays in its file until a part is asked for."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from wsld_mpi.case.data import conventions, markers
from wsld_mpi.case.data.axes import DataAxis
from wsld_mpi.case.data.stored import Index, Stored
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.labels import Clock

_PART_SIZE = 1 << 20  # values read at a time
# What the formats' libraries raise on a damaged file.
READ_ERRORS = (OSError, ValueError, RuntimeError, KeyError, IndexError, EOFError)


@dataclass(frozen=True, eq=False)
class Data:
    """Indexed [t, z, y, x], with only the axes that it has."""

    key: str  # in the case, for messages
    name: str  # of the file, as the case gives it
    path: Path | None
    stored: Stored
    axes: tuple[DataAxis, ...]
    stand_in: float | None = None  # for missing values
    clock: Clock | None = None  # where it has dates

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def time(self) -> DataAxis | None:
        return self.axes[0] if self.axes[0].name == "t" else None

    @property
    def space(self) -> tuple[DataAxis, ...]:
        return self.axes[1:] if self.time else self.axes

    def read(self, index: Index) -> Array:
        """With NaN where a value is missing and nothing stands in."""
        values = self._decoded(index)
        # Only a part that may hold a marker makes its rank look at the whole array.
        if not self.stored.is_result and markers.may_hold_one(values):
            values[np.isin(values, self.survey.markers)] = np.nan
        if self.stand_in is not None:
            values[np.isnan(values)] = self.stand_in
        return values

    def take(self, wanted: Sequence[Array]) -> Array:
        """At sorted indices along each axis. What lies between them is never held all at once."""
        box = [slice(int(each[0]), int(each[-1]) + 1) for each in wanted]
        cut = next((k for k, each in enumerate(wanted) if len(each) > 1), 0)
        rows = max(1, _PART_SIZE // math.prod(each.stop - each.start for each in box[cut + 1 :]))
        starts = np.flatnonzero(np.diff((wanted[cut] - wanted[cut][0]) // rows)) + 1
        parts = []
        for group in np.split(wanted[cut], starts):
            box[cut] = slice(int(group[0]), int(group[-1]) + 1)
            values = self.read(tuple(box))
            for k, each in enumerate([*wanted[:cut], group, *wanted[cut + 1 :]]):
                if len(each) < values.shape[k]:
                    values = values.take(each - each[0], axis=k)
            parts.append(values)
        return np.concatenate(parts, axis=cut)

    @cached_property
    def survey(self) -> markers.Survey:
        return markers.survey(map(self._decoded, _parts(self.shape)), not self.stored.is_result)

    @cached_property
    def fingerprint(self) -> str:
        """Results store it, so its recipe must stay: the positions from x on, then the values."""
        digest, attributes = hashlib.sha256(), self.stored.attributes
        for positions in (axis.given for axis in reversed(self.axes) if axis.given is not None):
            digest.update(positions.tobytes())
        for index in _parts(self.shape):
            raw = self._raw(index)
            values = conventions.as_doubles(raw)
            if self.stand_in is not None:  # then it also matters which values are missing
                values[np.isnan(conventions.decode(raw, attributes))] = np.nan
            digest.update(values.tobytes())
        for key, neutral in zip(conventions.PACKING, (1, 0), strict=True):
            if (value := np.array(attributes.get(key, neutral), float)).item(0) != neutral:
                digest.update(value.tobytes())
        return digest.hexdigest()

    def describe_gap(self, index: tuple[int, ...], needed: str) -> str:
        """The message for a missing value."""
        if self.stored.describe_gap:
            in_file = [0] * len(self.stored.dimensions)
            for axis, number in zip(self.axes, index, strict=True):
                in_file[axis.dimension] = number
            found = self.stored.describe_gap(tuple(in_file))
        else:
            raw = conventions.as_doubles(self._raw(tuple(slice(n, n + 1) for n in index))).item()
            found = "a value is masked or NaN" if np.isnan(raw) else f"a value is marked as {raw:g}"
        return (
            f"{self.name}: {found}. That is missing data, and {needed} needs it. Fill the gap, or "
            "add missing = … with the value that stands in" + ', or "skip"' * (not self.space)
        )

    def describe(self) -> str:
        found, size = self.survey, math.prod(self.shape)
        axes = (
            f"{axis.name} from {axis.extent[0]:.10g} to {axis.extent[1]:.10g} ({axis.size} points)"
            for axis in reversed(self.axes)
        )
        values = f"values from {found.lowest:.6g} to {found.highest:.6g}"
        parts = [", ".join(axes), values if found.gaps < size else "no values"]
        parts.append(f"{found.gaps:,} of {size:,} missing" if found.gaps else "none missing")
        if found.gaps and self.stand_in is not None:
            parts[-1] += f", taken as {self.stand_in:g}"
        return "; ".join(parts + ([f"t = 0 is {self.clock.origin}"] if self.clock else []))

    def _decoded(self, index: Index) -> Array:
        """Unpacking would disguise a marker, so they are also sought before it."""
        raw, attributes = self._raw(index), self.stored.attributes
        is_suspect = conventions.is_packed(attributes) and markers.may_hold_one(
            conventions.stored_numbers(raw, attributes)
        )
        return conventions.decode(raw, attributes, self._packed_markers if is_suspect else ())

    @cached_property
    def _packed_markers(self) -> list[float]:
        parts, attributes = map(self._raw, _parts(self.shape)), self.stored.attributes
        found = markers.survey(conventions.stored_numbers(raw, attributes) for raw in parts)
        # Values that were spread over all integers reach both of their ends.
        return [each for each in found.markers if each + found.highest not in (-1, 0)]

    def _raw(self, index: Index) -> Array:
        in_file = [slice(None)] * len(self.stored.dimensions)
        for axis, part in zip(self.axes, index, strict=True):
            in_file[axis.dimension] = part
        try:
            values = np.asanyarray(self.stored.read(tuple(in_file)))
        except READ_ERRORS as error:
            reason = error.__cause__ or error
            raise InputError(f"{self.key}: cannot read {self.name}: {reason}") from None
        used = [axis.dimension for axis in self.axes]
        values = values.transpose([*used, *(n for n in range(values.ndim) if n not in used)])
        return values.reshape(values.shape[: len(used)])


def _parts(shape: tuple[int, ...]) -> Iterator[Index]:
    """Boxes that go through an array in C order."""
    cut = next(k for k in range(len(shape)) if math.prod(shape[k + 1 :]) <= _PART_SIZE)
    rows = _PART_SIZE // math.prod(shape[cut + 1 :])
    for leading in np.ndindex(shape[:cut]):
        for start in range(0, shape[cut], rows):
            outer = (
                *(slice(n, n + 1) for n in leading),
                slice(start, min(start + rows, shape[cut])),
            )
            yield *outer, *(slice(0, size) for size in shape[cut + 1 :])
