"""GeoTIFF and ESRI ASCII grids. Their values stand for cells, and their rows run southward."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from wsld_mpi.case.data.names import REGRID
from wsld_mpi.case.data.stored import Dimension, Index, Stored, require_size
from wsld_mpi.case.table import Table
from wsld_mpi.case.text import decode
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array

MAX_ASCII_VALUES = 1 << 25  # every rank holds them all
_MAX_ASCII_BYTES = 256 << 20
_CORNERS = ("xllcorner", "yllcorner", "xllcenter", "yllcenter")
_HEADER_KEYS = ("ncols", "nrows", *_CORNERS, "cellsize", "dx", "dy", "nodata_value")


def open_geotiff(path: Path, given: Table) -> Stored:
    with _opened(path) as raster:
        transform = raster.transform
        require_size(raster.shape, "GeoTIFF")
        if transform.b or transform.d or raster.gcps[0]:
            raise InputError(f"its grid is rotated, or placed by control points. {REGRID}")
        if transform.is_identity:
            raise InputError(
                "is a TIFF with no place on a map; give it one, as gdal_translate -a_ullr does"
            )
        if raster.count > 1 and "band" not in given:
            raise InputError(f"has {raster.count} bands; choose one, as in band = 1")
        band = given.whole("band", 1, raster.count, 1)
        scale, offset, tags = raster.scales[band - 1], raster.offsets[band - 1], raster.tags(band)
        attributes = {"scale_factor": scale, "add_offset": offset}
        if (scale, offset) == (1, 0):  # a file that was made from NetCDF may have them as tags
            attributes |= {key: tags[key] for key in attributes if key in tags}
        rows = _cells("y", raster.height, transform.f, transform.e)
        columns = _cells("x", raster.width, transform.c, transform.a)

    def read(index: Index) -> Array:
        window = [part.indices(d.size)[:2] for part, d in zip(index, (rows, columns), strict=True)]
        with _opened(path) as raster:
            return raster.read(band, window=tuple(window), masked=True)

    return Stored((rows, columns), read, attributes)


def open_ascii_grid(path: Path) -> Stored:
    """Read here and not by GDAL, which takes a word among the values for 0."""
    if path.stat().st_size > _MAX_ASCII_BYTES:
        raise InputError("the limit for an ESRI ASCII grid is 256 MiB; convert it to GeoTIFF")
    lines = [(n, text) for n, text in enumerate(decode(path.read_bytes()).split("\n"), 1) if text]
    header: dict[str, float] = {}
    for number, text in lines[: 2 * len(_HEADER_KEYS)]:
        key, *rest = text.lower().split() or [""]
        if key in _HEADER_KEYS and len(rest) == 1:
            header[key], start = _numbers(number, rest[0])[0], number
    for needed in ("ncols", "nrows", "xllcorner xllcenter", "yllcorner yllcenter", "cellsize dx"):
        if not header.keys() & needed.split():
            raise InputError(f"its header has no {needed.split()[0]}")
    rows, columns = _ascii_cells(header, "y", "nrows"), _ascii_cells(header, "x", "ncols")
    values = np.concatenate([[], *(_numbers(n, text) for n, text in lines if n > start)])
    if len(values) != rows.size * columns.size:
        raise InputError(
            f"holds {len(values):,} values, but its header says {rows.size} rows of "
            f"{columns.size}; it may be cut short"
        )
    attributes = {"_FillValue": header.get("nodata_value", np.nan)}
    return Stored.in_memory(values.reshape(rows.size, -1), (rows, columns), attributes=attributes)


def _ascii_cells(header: dict[str, float], axis: str, count: str) -> Dimension:
    size, width = header[count], header.get("cellsize", header.get(f"d{axis}", 0))
    if not (size >= 1 and size % 1 == 0 and width > 0):
        raise InputError(f"its header's {count} or cellsize is not a positive number")
    require_size([int(header["nrows"]), int(header["ncols"])], "ESRI ASCII", MAX_ASCII_VALUES)
    lower = header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", 0) - width / 2)
    if axis == "y":
        return _cells(axis, int(size), lower + size * width, -width)
    return _cells(axis, int(size), lower, width)


def _numbers(number: int, text: str) -> Array:
    try:
        return np.array(text.replace(",", ".").split(), dtype=float)
    except ValueError as error:
        word = str(error).rpartition(": ")[2][:40]
        raise InputError(f"line {number}: {word} is not a number") from None


def _cells(axis: str, count: int, edge: float, step: float) -> Dimension:
    bounds = np.array([edge, edge + count * step])
    return Dimension(count, axis, axis, edge + (np.arange(count) + 0.5) * step, bounds)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "reading GeoTIFF needs rasterio: pip install rasterio, the extra wsld-mpi[geotiff]"
        ) from None
    # GDAL only logs a tag that it cannot read, though that may be the scale or the no-data value.
    log, logger = BufferingHandler(capacity=1000), logging.getLogger("rasterio")
    logger.addHandler(log)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.absolute(), driver="GTiff") as raster:
                if any("IO error" in record.getMessage() for record in log.buffer):
                    raise OSError("it ends before its tags do")
                yield raster
    finally:
        logger.removeHandler(log)
