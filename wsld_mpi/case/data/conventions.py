"""Packed and missing values, as sections 2.5.1 and 8.1 of the CF conventions define them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wsld_mpi.case.data.names import as_text
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array

PACKING = ("scale_factor", "add_offset")
_LIMITS = ("valid_min", "valid_max", "valid_range")
MARKER = "marker"  # not the file's: the case declares it
_FILLS = ("_FillValue", "missing_value", "FillValue", "nodata", "nodatavals", "NoData")
KEYS = (*PACKING, *_LIMITS, *_FILLS, "_Unsigned")
UNDONE = "undone"  # the scale and the offset with which xarray has unpacked the values already
_SINGLE = 2.0**-23


def as_doubles(raw: Array) -> Array:
    """A new array, with NaN where `raw` is masked."""
    return np.ma.filled(raw.astype(float), np.nan)


def is_packed(attributes: Mapping[str, Any]) -> bool:
    return UNDONE in attributes or _packing(attributes) != (1, 0)


def matches(values: Array, number: float) -> Array:
    """-99.9 is the same number after either side has been through single precision."""
    slack = 0 if abs(number) < 1 / _SINGLE and number % 1 == 0 else _SINGLE
    lower, upper = sorted((float(number) * (1 - slack), float(number) * (1 + slack)))
    return (lower <= values) & (values <= upper)


def stored_numbers(raw: Array, attributes: Mapping[str, Any]) -> Array:
    """Doubles that are still packed, with NaN for what is declared missing among those."""
    is_unsigned = as_text(attributes.get("_Unsigned")).lower() == "true"
    period = 256.0**raw.dtype.itemsize if is_unsigned and raw.dtype.kind == "i" else 0
    values, is_float = as_doubles(raw), raw.dtype.kind == "f"
    if period:
        values %= period

    def like_stored(key: str) -> Array:
        with np.errstate(over="ignore"):
            numbers = _numbers(attributes, key).astype(raw.dtype if is_float else float)
        return numbers.astype(float) % period if period else numbers.astype(float)

    for fill in (fill for key in (*_FILLS, MARKER) for fill in like_stored(key)):
        values[matches(values, fill) if is_float else values == fill] = np.nan
    if UNDONE in attributes:
        scale, offset = attributes[UNDONE]
        values = np.rint((values - offset) / scale)
        values[values == attributes.get(MARKER, np.nan)] = np.nan
    for key in (key for key in _LIMITS if not _is_unpacked(key, raw, attributes)):
        _drop_invalid(values, key, like_stored(key))
    return values


def decode(raw: Array, attributes: Mapping[str, Any], markers: Sequence[float] = ()) -> Array:
    """Unpacked doubles, with NaN for what is declared missing and for those stored numbers."""
    values, (scale, offset) = stored_numbers(raw, attributes), _packing(attributes)
    values[np.isin(values, markers)] = np.nan
    if UNDONE in attributes:
        values = np.where(np.isnan(values), np.nan, raw.astype(float))
    elif is_packed(attributes):
        values = values * scale + offset
    half_step = abs(scale) / 2 if raw.dtype.kind != "f" else 0
    if is_packed(attributes) and attributes.get(MARKER, 0) % 1:  # no stored integer is meant
        values[np.abs(values - attributes[MARKER]) < half_step] = np.nan
    for key in (key for key in _LIMITS if _is_unpacked(key, raw, attributes)):
        _drop_invalid(values, key, _numbers(attributes, key), half_step)
    return values


def _packing(attributes: Mapping[str, Any]) -> tuple[float, float]:
    scale, offset = (_numbers(attributes, key)[:1] for key in PACKING)
    return float(scale.prod()), float(offset.sum())


def _is_unpacked(key: str, raw: Array, attributes: Mapping[str, Any]) -> bool:
    """The limits should be packed too, but many files give them in the unpacked type."""
    has_integers = UNDONE in attributes or (raw.dtype.kind in "iu" and is_packed(attributes))
    return has_integers and np.asarray(attributes.get(key)).dtype.kind == "f"


def _drop_invalid(values: Array, key: str, limits: Array, slack: float = 0) -> None:
    if limits.size and key != "valid_max":
        values[values < limits.min() - slack] = np.nan
    if limits.size and key != "valid_min":
        values[values > limits.max() + slack] = np.nan


def _numbers(attributes: Mapping[str, Any], key: str) -> Array:
    try:
        return np.ravel(attributes.get(key, ())).astype(float)
    except (TypeError, ValueError):
        if key not in PACKING:  # a remark, such as "NA"
            return np.zeros(0)
        raise InputError(f"its attribute {key} is not a number: {attributes[key]!r}") from None
