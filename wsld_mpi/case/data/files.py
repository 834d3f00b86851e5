"""Tell a file's format by its content, and open it."""

import re
import struct
import zlib
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from wsld_mpi.case.data.dataset import READ_ERRORS
from wsld_mpi.case.data.formats import arrays, matlab, netcdf, rasters
from wsld_mpi.case.data.formats.csv_grid import read_grid
from wsld_mpi.case.data.formats.csv_log import read_series
from wsld_mpi.case.data.formats.csv_text import Line, read_lines
from wsld_mpi.case.data.stored import Request, Stored, require_real
from wsld_mpi.case.table import Table
from wsld_mpi.case.text import decode
from wsld_mpi.errors import InputError

_HEAD_BYTES = 4096
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".asc", ".log", ".prn")
_SUFFIXES = {".nc": "NetCDF", ".mat": "MATLAB v5 or v7.3", ".tif": "TIFF", ".tiff": "TIFF"}
_TO_RASTER = "convert it to GeoTIFF, as gdal_translate does"
_OTHER_KINDS = {
    rb"PK\x03\x04": "a ZIP archive, such as an Excel workbook or .npz; save it as CSV or .npy",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ": "compressed; unpack it",
    rb"GRIB\x00": "GRIB; convert it to NetCDF, as cdo -f nc copy does",
    rb"\x0e\x03\x13\x01": "HDF4; convert it to NetCDF, as h4tonccf does",
    rb"\x00\x00\x27\x0a|SQLite format": "a shapefile or GeoPackage; make a GeoTIFF of it",
    rb"DSAA\s|DSBB|DSRB": f"a Surfer grid; {_TO_RASTER}",
    rb"EHFA_HEADER": f"an ERDAS image; {_TO_RASTER}",
    rb"\x89PNG|\xff\xd8\xff": "a picture; save its values as GeoTIFF",
    rb"PAR1": "Parquet; save it as CSV",
    rb"# vtk DataFile": "a VTK file; save its values as NetCDF or CSV",
    rb"# Created by Octave": "Octave's text format; save it with -v7",
    rb"version https://git-lfs": "a Git LFS pointer; fetch its content with git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml|vrt)": "a web page or XML; get the data as CSV or GeoTIFF",
}
ONLY_FOR = {
    "dataset": "NetCDF, HDF5 and MATLAB files",
    **dict.fromkeys(("column", "time_column", "date_order"), "CSV files"),
    "band": "GeoTIFF files",
    **dict.fromkeys(("time", "snapshot"), "results"),
}


def open_file(path: Path, given: Table, request: Request) -> Stored:
    try:
        stored = _open(path, given, request)
        require_real(np.asarray(stored.read((slice(0, 1),) * len(stored.dimensions))).dtype)
        return stored
    except InputError:
        raise
    except (*READ_ERRORS, TypeError, OverflowError, struct.error, zlib.error) as error:
        if isinstance(error, OSError) and (error.errno or 0) > 0:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot read {path}, which may be cut short or damaged: {reason}"
        ) from None


def _open(path: Path, given: Table, request: Request) -> Stored:
    def takes(*keys: str) -> None:
        for key in (key for key in ONLY_FOR if key in given and key not in keys):
            raise given.refuse(key, f"unknown key for this file; it is for {ONLY_FOR[key]}")

    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"\x93NUMPY"):
        takes()
        return arrays.open_numpy(path)
    if h5py.is_hdf5(path):
        kind = "matlab" if head.startswith(b"MATLAB") else arrays.kind_of(path, request)
        takes("dataset", *(("time", "snapshot") if kind == "result" else ()))
        if kind == "netcdf":
            return netcdf.open_netcdf(path, request)
        if kind == "result":
            return arrays.open_snapshot(path, given, request)
        return (matlab.open_v73 if kind == "matlab" else arrays.open_hdf5)(path, request)
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        takes("dataset")
        return netcdf.open_netcdf(path, request)
    if head.startswith(b"MATLAB 5"):
        takes("dataset")
        return matlab.open_v5(path, request)
    if head[:4] in (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"):
        takes("band")
        return rasters.open_geotiff(path, given)
    _refuse_other_kinds(head)
    if re.match(r"(?i)\s*(ncols|nrows)\s", decode(head)):
        takes()
        return rasters.open_ascii_grid(path)
    if path.suffix.lower() not in _TEXT_SUFFIXES:
        if kind := _SUFFIXES.get(path.suffix.lower(), ""):
            raise InputError(f"is not a {kind} file, despite its name, or it is cut short")
        raise InputError(
            "is not a .npy, HDF5, NetCDF, MATLAB, GeoTIFF, ESRI ASCII or CSV file; if it is a "
            "table in text, name it .csv"
        )
    takes("column", "time_column", "date_order")
    lines = read_lines(path)
    series = read_series(lines, request)
    if series is None and request.has_time_unit:
        last = f"; line {lines[-1][0]} reads {lines[-1][1][:60]!r}" if lines else ""
        raise InputError(
            "has a time_unit, but is no table of dates such as 2024-03-31 14:30 and values. Dates "
            f"beside positions need NetCDF{last}"
        )
    return series or read_grid(lines, request)


def holds_arrays(path: Path) -> bool:
    """Whether it is a NumPy, HDF5, NetCDF or MATLAB file."""
    with suppress(OSError), path.open("rb") as file:
        return bool(re.match(rb"\x93NUMPY|\x89HDF|CDF[\x01\x02\x05]|MATLAB [57]", file.read(8)))
    return False


def read_table(path: Path) -> list[Line]:
    """The lines of a file that must be a table in text."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        _refuse_other_kinds(head)
        if "\0" in decode(head):
            raise InputError("is not a table in text; save it as CSV")
        return read_lines(path)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


def _refuse_other_kinds(head: bytes) -> None:
    for signature, kind in _OTHER_KINDS.items():
        if re.match(signature, head):
            raise InputError(f"is {kind}")
