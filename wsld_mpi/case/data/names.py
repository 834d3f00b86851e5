"""Which axis a dimension or a column is, by its name and its CF attributes."""

import re
from collections.abc import Mapping
from typing import Any

from wsld_mpi.errors import InputError

_NAMES = {
    "x": ("x", "easting", "eastings", "lon", "longitude", "xc", "nx", "xdim", "west_east"),
    "y": ("y", "northing", "northings", "lat", "latitude", "yc", "ny", "ydim", "south_north"),
    "z": ("z", "depth", "height", "elevation", "altitude", "zc", "nz", "zdim", "bottom_top"),
    "t": (
        *("t", "time", "times", "date", "datetime", "timestamp", "elapsed", "yyyymmdd"),
        *("zeit", "datum", "temps", "tiempo", "fecha", "tempo", "tijd"),
    ),
}
_AXES = {name: axis for axis, names in _NAMES.items() for name in names}
_UNITS = {
    "x": r"degrees?_?e(ast)?",
    "y": r"degrees?_?n(orth)?",
    "t": r"s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|months?|years?|\w+ since .*",
}
_PLANE = {
    "x": r"e|east|long|rechtswert|x(coord\w*|pos|utm)|utmx",
    "y": r"n|north|hochwert|y(coord\w*|pos|utm)|utmy",
}
POSITION_WORDS = ("position", "pos", "distance")  # x, on a line
NO_AXIS = "?"
_NO_AXES = (
    *("realization", "realisation", "member", "ensemble", "scenario", "run", "sample", "station"),
    *("band", "year", "month", "season", "day", "hour", "step", "period"),
)
_ROTATED = ("grid_longitude", "grid_latitude", "rlon", "rlat")
REGRID = "Resample it to a grid along x and y, as gdalwarp or cdo remapbil do"


def first_word(name: str) -> str:
    return re.split(r"[\W_]", name.lower())[0]


def axis_named(name: str) -> str | None:
    return _AXES.get(name.lower()) or _AXES.get(first_word(name))


def plane_axis(name: str) -> str | None:
    """x or y, by the looser names of a table's columns or of vectors beside an array."""
    words = re.split(r"[\W_]+", name.lower().strip())
    for axis, pattern in _PLANE.items():
        if any(_AXES.get(w) == axis or re.fullmatch(pattern, w) for w in (words[0], words[-1])):
            return axis
    return None


def axis_of(name: str, attributes: Mapping[str, Any]) -> str | None:
    """Of a dimension, or of the variable that holds its positions."""
    said, standard, units = (
        as_text(attributes.get(key, "")).strip().lower()
        for key in ("axis", "standard_name", "units")
    )
    if name.lower() in _ROTATED or standard in _ROTATED:
        raise InputError(f"its grid is rotated, as {name!r} shows. {REGRID}")
    by_units = (axis for axis, pattern in _UNITS.items() if re.fullmatch(pattern, units))
    return (
        (said if said in _NAMES else None)
        or axis_named(standard.removeprefix("projection_"))
        or axis_named(name)
        or _AXES.get(re.split(r"[\W_]", name.lower())[-1])
        or next(by_units, None)
        or (NO_AXIS if name.lower() in _NO_AXES else None)
    )


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
