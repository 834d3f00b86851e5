"""Packed and missing values, as sections 2.5.1 and 8.1 of the CF conventions define them."""

from collections.abc import Mapping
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


def decode(stored: Array, attributes: Mapping[str, Any]) -> Array:
    """A new array of doubles, with NaN for what is declared missing."""
    is_unsigned = as_text(attributes.get("_Unsigned")).lower() == "true"
    period = 256.0**stored.dtype.itemsize if is_unsigned and stored.dtype.kind == "i" else 0
    values = np.array(stored, dtype=float)
    if period:
        values %= period

    def like_stored(key: str) -> Array:
        """A double of 1e20 stands for the single nearest to it."""
        numbers = _numbers(attributes, key)
        with np.errstate(over="ignore"):
            numbers = numbers.astype(stored.dtype if stored.dtype.kind == "f" else float)
        return numbers.astype(float) % period if period else numbers.astype(float)

    for fill in (
        fill for key in (*_FILLS, MARKER) if key in attributes for fill in like_stored(key)
    ):
        values[values == fill] = np.nan
    # The limits should be packed too, but many files give them in the unpacked type.
    is_packed = stored.dtype.kind in "iu" and any(key in attributes for key in PACKING)
    given = [key for key in _LIMITS if _numbers(attributes, key).size]
    late = [key for key in given if is_packed and np.asarray(attributes[key]).dtype.kind == "f"]
    for key in (key for key in given if key not in late):
        _drop_invalid(values, key, like_stored(key))
    for scale in _numbers(attributes, "scale_factor")[:1]:
        values *= scale
    for offset in _numbers(attributes, "add_offset")[:1]:
        values += offset
    for key in late:
        half_step = np.abs(_numbers(attributes, "scale_factor")).sum() / 2
        _drop_invalid(values, key, _numbers(attributes, key), half_step)
    return values


def _drop_invalid(values: Array, key: str, limits: Array, slack: float = 0) -> None:
    if key != "valid_max":
        values[values < limits.min(initial=np.inf) - slack] = np.nan
    if key != "valid_min":
        values[values > limits.max(initial=-np.inf) + slack] = np.nan


def _numbers(attributes: Mapping[str, Any], key: str) -> Array:
    try:
        return np.ravel(attributes.get(key, ())).astype(float)
    except (TypeError, ValueError):
        if key not in PACKING:  # a remark, such as "NA"
            return np.zeros(0)
        raise InputError(f"its attribute {key} is not a number: {attributes[key]!r}") from None
