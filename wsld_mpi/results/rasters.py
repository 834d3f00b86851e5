"""A map for a GIS. Each node is the centre of a cell, and the rows run southward."""

import math
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.results.reader import Result, ends_of, place_text, slabs_of, within_domain

_NO_DATA = -9999.0  # outside problem.domain


def write_geotiff(path: Path, members: list[Result], snapshot: int) -> None:
    """With a band for each species."""
    result = members[0]
    (dx, dy), (height, width) = _spacing(result), result.shape
    if find_spec("rasterio") is None:
        raise InputError(
            "writing GeoTIFF needs rasterio: pip install rasterio, the extra wsld-mpi[geotiff]. "
            "A .asc file needs nothing"
        )
    import rasterio

    west, north = ends_of(result, "x")[0] - dx / 2, ends_of(result, "y")[1] + dy / 2
    transform = rasterio.Affine(dx, 0, west, 0, -dy, north)
    layout = {"width": width, "height": height, "count": len(members), "dtype": "float64"}
    layout |= {"nodata": _NO_DATA} if any(each.inside for each in members) else {}
    with rasterio.open(path.absolute(), "w", "GTiff", transform=transform, **layout) as raster:
        raster.update_tags(snapshot=place_text(result, {"t": result.t[snapshot]}, digits=12))
        for band, member in enumerate(members, 1):
            raster.set_band_description(band, member.quantity)
            raster.set_band_unit(band, member.labels.unit("u"))
            for top, rows in _southward(member, snapshot):
                raster.write(rows, band, window=((top, top + len(rows)), (0, width)))


def write_ascii(path: Path, members: list[Result], snapshot: int) -> None:
    result = members[0]
    (dx, dy), (height, width) = _spacing(result), result.shape
    if len(members) > 1:
        raise InputError("a .asc file holds one species; choose it with --species, or write a .tif")
    header: dict[str, float] = {"ncols": width, "nrows": height}
    header |= {f"{axis}llcenter": ends_of(result, axis)[0] for axis in "xy"}
    header |= {"cellsize": dx} if has_square_cells(result) else {"dx": dx, "dy": dy}
    header |= {"nodata_value": _NO_DATA} if result.inside else {}
    with path.open("w", encoding="ascii") as file:
        file.writelines(f"{key} {value!r}\n" for key, value in header.items())
        for _, rows in _southward(result, snapshot):
            np.savetxt(file, rows, "%.16e")  # GDAL takes a file with no point for integers


def has_square_cells(result: Result) -> bool:
    return math.isclose(*_spacing(result))


def _spacing(result: Result) -> tuple[float, float]:
    if len(result.axes) != 2:
        raise InputError(f"{result.path}: is {len(result.axes)}D, and a raster holds a 2D snapshot")
    (west, east), (south, north) = ends_of(result, "x"), ends_of(result, "y")
    return (east - west) / (result.shape[1] - 1), (north - south) / (result.shape[0] - 1)


def _southward(result: Result, snapshot: int) -> Iterator[tuple[int, Array]]:
    """Some rows at a time, with the number of the first."""
    for index in reversed([*slabs_of(result)]):
        yield (
            result.shape[0] - index[0].stop,
            within_domain(result, snapshot, index, _NO_DATA)[::-1],
        )
