"""One field in many formats. It is bilinear, so that interpolation keeps it."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import rasterio
import scipy.io
import xarray
from problems import solve

NODES = np.linspace(0, 100, 21)
CENTRES = NODES[:-1] + 2.5
_AXIS = {"range": [0, 100], "cells": 20, "alpha": 1.6, "left": 1}
CASE = {"x": _AXIS, "y": dict(_AXIS), "time": {"end": 0.1, "steps": 1}}


def field(x, y):
    return (1 + x / 100) * (1 + y[:, None] / 200)


def expected():
    return field(NODES, NODES)[1:-1, 1:-1]


def start(given, **settings):
    return solve(CASE, problem__initial=given, **settings).u[0][1:-1, 1:-1]


def write_netcdf(values, axes=None, kind="NETCDF4", dtype="f8", fill_value=None, **attributes):
    """`axes` gives each dimension its positions, those with attributes, or None."""
    axes = axes or {"y": NODES, "x": NODES}
    with netCDF4.Dataset("v.nc", "w", format=kind) as file:
        for (name, positions), size in zip(axes.items(), values.shape, strict=True):
            file.createDimension(name, size)
            if positions is not None:
                positions, own = positions if isinstance(positions, tuple) else (positions, {})
                file.createVariable(name, "f8", [name])[:] = positions
                file[name].setncatts(own)
        variable = file.createVariable("v", dtype, list(axes), fill_value=fill_value)
        variable.setncatts(attributes)
        variable[:] = values
    return {"file": "v.nc"}


def write_mat73(arrays):
    with h5py.File("v.mat", "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open("v.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return {"file": "v.mat"}


def write_mat5(arrays, **options):
    scipy.io.savemat("v.mat", arrays, **options)
    return {"file": "v.mat"}


def write_tiff(values, corner, shear=0, name="v.tif", driver="GTiff", scale=1):
    place = rasterio.Affine(5, shear, corner, 0, -5, corner + 5 * len(values))
    size = {"height": values.shape[0], "width": values.shape[1], "count": 1}
    with rasterio.open(name, "w", driver, dtype=values.dtype, transform=place, **size) as raster:
        raster.write(values[::-1], 1)
        raster.scales = [scale]
    return {"file": name}


def write_ascii(values, corner):
    header = f"ncols {values.shape[1]}\nnrows {len(values)}\n{corner}\ncellsize 5"
    np.savetxt("v.asc", values[::-1], header=header, comments="")
    return {"file": "v.asc"}


def _write_list(name, header, columns):
    x, y = np.meshgrid(NODES, NODES)
    known = {"x": x, "y": y, "v": field(NODES, NODES), "w": 0 * x}
    np.savetxt(name, np.transpose([known[c].ravel() for c in columns]), header=header, comments="")
    return {"file": name}


def _write_mesh():
    x, y = np.meshgrid(NODES, NODES)
    meshes = {"xc": (("i", "j"), x.T), "yc": (("i", "j"), y.T)}
    xarray.Dataset({"v": (("i", "j"), _V.T)}, meshes).to_netcdf("v.nc")
    return {"file": "v.nc"}


def _write_group():
    Path("v.nc").unlink(missing_ok=True)
    both = {"v": (("y", "x"), _V), "w": (("y", "x"), 0 * _V)}
    xarray.Dataset(both, {"x": NODES, "y": NODES}).to_netcdf("v.nc", group="site")
    return {"file": "v.nc", "dataset": "/site/v"}


_V, _AT_CENTRES = field(NODES, NODES), field(CENTRES, CENTRES)
FORMATS = {
    "packed": lambda: write_netcdf(_V, dtype="i2", scale_factor=1e-4, add_offset=2.0),
    "unsigned": lambda: write_netcdf(_V, dtype="i2", scale_factor=5e-5, _Unsigned="true"),
    "x before y": lambda: write_netcdf(_V.T, {"x": None, "y": None}),
    "easting": lambda: write_netcdf(_V[::-1].T, {"easting": NODES, "northing": NODES[::-1]}),
    "attributes": lambda: write_netcdf(_V.T, {"a": (NODES, {"axis": "X"}), "b": NODES}),
    "band": lambda: write_netcdf(_V[None], {"band": [1], "y": NODES, "x": NODES}),
    "cell centres": lambda: write_netcdf(_AT_CENTRES, {"y": CENTRES, "x": CENTRES}),
    "classic": lambda: write_netcdf(_V, kind="NETCDF3_CLASSIC") | {"dataset": "v"},
    "64-bit data": lambda: write_netcdf(_V, kind="NETCDF3_64BIT_DATA"),
    "mesh": _write_mesh,
    "group": _write_group,
    "v5": lambda: write_mat5({"v": _V}),
    "v5 with vectors": lambda: write_mat5(
        {"x": CENTRES, "y": NODES[::-1], "v": field(CENTRES, NODES[::-1])}, do_compression=True
    ),
    "ndgrid": lambda: write_mat5({"X": NODES[:, None] + 0 * _V, "Y": NODES + 0 * _V, "Z": _V.T}),
    "v5 with edges": lambda: write_mat5({"x": NODES, "y": NODES, "v": _AT_CENTRES}),
    "v5 by lat": lambda: write_mat5({"lon": NODES, "lat": NODES[::-1], "v": _V[::-1]}),
    "v7.3": lambda: write_mat73({"v": _V, "x": NODES, "y": NODES}),
    "esri": lambda: write_tiff(_AT_CENTRES, 0, name="v.asc", driver="AAIGrid"),
    "esri by centres": lambda: write_ascii(_V, "XLLCENTER 0\nYLLCENTER 0"),
    "geotiff": lambda: write_tiff(_AT_CENTRES, 0),
    "scaled geotiff": lambda: write_tiff(np.rint(1e4 * _V).astype("u2"), -2.5, scale=1e-4),
    "xyz": lambda: _write_list("v.xyz", "", "xyv"),
    "columns": lambda: _write_list("v.txt", "POINT_Y POINT_X K S", "yxvw") | {"column": "K"},
}
