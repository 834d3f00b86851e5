"""Grids in each format, written with that format's own library."""

import os
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import tomli
import xarray
from commands import on_ranks, the_error, write_case, wsld
from data_files import (
    CASE,
    CENTRES,
    FORMATS,
    NODES,
    expected,
    field,
    start,
    write_ascii,
    write_mat73,
    write_netcdf,
    write_tiff,
)
from problems import changed, distance, solve

import wsld_mpi
from wsld_mpi import InputError


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_field(name):
    assert distance(start(FORMATS[name]()), expected()) < 1e-4


@pytest.mark.usually(first=0)
def test_each_format_on_three_ranks():
    on_ranks("data_formats.py", 3)


def with_gap(marker):
    values = field(NODES, NODES)
    values[4, 7] = marker
    return values


def masked_tiff():
    given = write_tiff(field(NODES, NODES), -2.5)
    with rasterio.open(given["file"], "r+") as raster:
        raster.write_mask(~np.isnan(with_gap(np.nan))[::-1])
    return given


def saved(values):
    np.save("v.npy", values)
    return {"file": "v.npy"}


def listed(values, skipped=None):
    rows = [f"{x} {y} {values[j, i]}" for j, y in enumerate(NODES) for i, x in enumerate(NODES)]
    Path("v.dat").write_text("\n".join(row for row in rows if not row.endswith(f" {skipped}")))
    return {"file": "v.dat"}


GAPS = {
    "fill value": lambda: write_netcdf(with_gap(-5), fill_value=-5),
    "missing value": lambda: write_netcdf(with_gap(1e20), dtype="f4", missing_value=1e20),
    "valid range": lambda: write_netcdf(with_gap(50), valid_range=[0.0, 10.0]),
    "never written": lambda: write_netcdf(np.ma.masked_invalid(with_gap(np.nan))),
    "packed": lambda: write_netcdf(
        np.ma.masked_equal(with_gap(0), 0), dtype="i2", scale_factor=1e-4, add_offset=2.0
    ),
    "nines": lambda: write_ascii(with_gap(-9999), "xllcenter 0\nyllcenter 0"),
    "no data": lambda: write_ascii(with_gap(-1), "xllcenter 0\nyllcenter 0\nNODATA_value -1"),
    "raster's mask": masked_tiff,
    "filled": lambda: saved(np.ma.masked_equal(with_gap(7), 7).filled(1e20)),
    "inactive": lambda: saved(with_gap(1e30).astype("f4")),
    "blank": lambda: listed(with_gap(1.70141e38)),
    "word": lambda: listed(with_gap(np.nan)),
    "left out": lambda: listed(with_gap(np.nan), skipped="nan"),
    "masked array": lambda: {"data": np.ma.masked_equal(with_gap(7), 7)},
}


@pytest.mark.parametrize("name", GAPS)
def test_missing_data_is_refused_with_its_place_unless_a_value_stands_in(name):
    given = GAPS[name]()
    with pytest.raises(InputError, match=r"problem.initial: .*missing data, and x = 35, y = 20 "):
        start(given)
    assert distance(start(given | {"missing": 0.5}), with_gap(0.5)[1:-1, 1:-1]) < 1e-4


def test_a_gap_is_not_smeared_and_does_no_harm_where_no_node_uses_it():
    given = write_netcdf(with_gap(-9999))
    assert distance(start(given, x__cells=10), expected()[:, 1::2]) < 1e-14
    with pytest.raises(InputError, match=r"marked as -9999.*x = 33.3333, y = 20 "):
        start(given, x__cells=3)
    assert start("where(x > 50, K, 0)", define__K=given).max() > 1
    for hidden in ("K > 0", "where(K, 1, 2)", "max(K, 0)"):
        with pytest.raises(InputError, match="missing data"):
            start(hidden, define__K=given)


def test_missing_cells_around_the_domain_leave_its_walls_alone():
    values = np.pad(field(CENTRES, CENTRES), 1, constant_values=-9999)
    closed = {f"{axis}__boundary": ["no-flux"] * 2 for axis in "xy"}
    u = solve(CASE, problem__initial=write_tiff(values, -5), **closed).u[0]
    assert distance(u, field(*[np.clip(NODES, 2.5, 97.5)] * 2)) < 1e-14


@pytest.mark.parametrize("marker", [-9999, 1e30])
def test_a_marker_among_its_like_is_data(marker):
    values = marker * field(NODES, NODES)
    values[4, 7] = marker
    assert start(saved(values))[3, 6] == marker


def test_dimensions_that_do_not_tell_need_along_only_where_both_ways_fit():
    values = field(NODES, NODES)
    given = write_netcdf(values.T, {"i": None, "j": None})
    with pytest.raises(InputError, match=r"\(i: 21, j: 21\).*along = "):
        start(given)
    assert distance(start(given | {"along": "xy"}), expected()) == 0
    oblong = write_netcdf(values[:, ::2], {"j": None, "i": None})
    assert distance(start(oblong, x__cells=10), expected()[:, 1::2]) == 0
    assert distance(start(saved(values.T) | {"along": "xy"}), expected()) == 0


def test_cells_cover_out_to_their_edges_and_no_further():
    given = write_netcdf(field(CENTRES, CENTRES), {"y": CENTRES, "x": CENTRES})
    with pytest.raises(InputError, match=r"covers x from 0 to 100, but .* 0 to 101"):
        start(given, x__range=[0, 101])
    with pytest.raises(InputError, match="covers x from 0 to 100"):
        start(write_netcdf(field(NODES, NODES)), x__range=[0, 101])
    uneven = np.array([20, 45, 55, 80.0])  # between 0, 40, 50, 60 and 100
    found = start(write_netcdf(field(uneven, NODES), {"y": NODES, "x": uneven}))
    assert distance(found, field(np.clip(NODES, 20, 80), NODES)[1:-1, 1:-1]) < 1e-14


def test_zones_keep_their_numbers_with_the_nearest_value():
    given = write_tiff(np.where(field(CENTRES, CENTRES) > 1.5, 7.0, 1.0), 0)
    assert {*start(given | {"interpolation": "nearest"}, x__cells=33).flat} == {1, 7}


def test_a_volume_in_any_order_and_a_profile_along_one_axis():
    x, y, z = np.linspace(0, 100, 5), np.linspace(0, 100, 6), np.linspace(0, 1, 4)
    values = field(x, y) * (1 + z[:, None, None])
    tables = changed(CASE, x__cells=4, y__cells=5) | {
        "z": CASE["x"] | {"range": [0, 1], "cells": 3}
    }
    scipy.io.savemat("zyx.mat", {"v": values})
    scipy.io.savemat("mesh.mat", {"v": values.transpose(1, 2, 0), "x": x, "y": y, "z": z})
    shuffled = write_netcdf(values[::-1].transpose(2, 0, 1), {"x": x, "depth": z[::-1], "y": y})
    for given in ({"file": "zyx.mat"}, {"file": "mesh.mat"}, shuffled):
        u = solve(tables, problem__initial=given).u[0]
        assert distance(u[1:-1, 1:-1, 1:-1], values[1:-1, 1:-1, 1:-1]) < 1e-14
    Path("layers.csv").write_text("z,K\n0,1\n1,4\n")
    u = solve(tables, problem__initial={"file": "layers.csv"}).u[0]
    assert u[1:-1, 2, 2] == pytest.approx([2, 3])


def test_grids_of_other_shapes_are_refused_by_name():
    values, (x, y) = field(NODES, NODES), np.meshgrid(NODES, NODES)
    turned = {"xc": (("j", "i"), x + 0.1 * y), "yc": (("j", "i"), y - 0.1 * x)}
    xarray.Dataset({"v": (("j", "i"), values)}, turned).to_netcdf("curved.nc")
    scipy.io.savemat("curved.mat", {"v": values, "X": x + 0.1 * y, "Y": y})
    np.savetxt(
        "curved.xyz", np.c_[(x + 0.013 * y).ravel(), (y - 0.013 * x).ravel(), values.ravel()]
    )
    pole = write_netcdf(values, {"rlat": NODES, "rlon": NODES})
    names = (
        "curved.nc",
        "curved.mat",
        "curved.xyz",
        pole["file"],
        write_tiff(values, 0, 0.5)["file"],
    )
    for name in names:
        with pytest.raises(InputError, match=r"rotated.*to a grid along x and y"):
            start({"file": name})


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("k.xlsx", b"PK\x03\x04", "Excel workbook.*save it as CSV"),
        ("k.csv", b"\x1f\x8b\x08", "compressed"),
        ("k.grd", b"DSAA\n2 2\n", "Surfer"),
        ("k.nc", b"<!DOCTYPE html>", "web page"),
        ("k.nc", b"0,1\n", "not a NetCDF file"),
        ("k.tif", b"", "not a TIFF"),
        ("k.asc", b"ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 99\n1 o\n", "line 6: 'o'"),
        ("k.asc", b"ncols 2\nnrows 1\n1 2", "no xllcorner"),
    ],
)
def test_other_files_are_named(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        start({"file": name})


@pytest.mark.parametrize("name", [name for name in FORMATS if name not in ("xyz", "columns")])
def test_a_file_that_is_cut_short_gets_one_error(name, capfd):
    given = FORMATS[name]()
    whole = Path(given["file"]).read_bytes()
    for share in (0.003, 0.02, 0.1, 0.5, 0.9, 0.98):
        Path(given["file"]).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match=given["file"]):
            start(given)
    assert not capfd.readouterr().err


def test_each_format_has_a_limit_of_size():
    with netCDF4.Dataset("big.nc", "w") as file:
        sizes = [file.createDimension(axis, 10**6) for axis in "yx"]
        file.createVariable("v", "f4", sizes, chunksizes=(64, 64))
    with h5py.File(write_mat73({})["file"], "r+") as file:
        file.create_dataset("v", (10**6, 10**6), "f4", chunks=(64, 64))
    layout = {"tiled": True, "blockxsize": 4096, "blockysize": 4096, "sparse_ok": True}
    layout |= {"count": 1, "dtype": "uint8", "transform": rasterio.Affine.scale(2, -2)}
    rasterio.open("big.tif", "w", "GTiff", 200_000, 200_000, **layout).close()
    scipy.io.savemat("big.mat", {"v": np.zeros((6000, 6000), "u1")}, do_compression=True)
    Path("big.asc").write_text("ncols 9999\nnrows 9999\nxllcorner 0\nyllcorner 0\ncellsize 1\n")
    Path("long.asc").write_text("ncols 2\n")
    os.truncate("long.asc", 300 << 20)
    for name in ("big.nc", "v.mat", "big.tif", "big.mat", "big.asc", "long.asc"):
        with pytest.raises(InputError, match="the limit for"):
            start({"file": name})


def test_a_missing_extra_is_named(monkeypatch):
    given = FORMATS["geotiff"]()
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"wsld-mpi\[geotiff\]"):
        start(given)


def test_keys_that_do_not_apply_are_refused():
    given = FORMATS["classic"]()
    for key, value in {"column": "v", "time_unit": "h", "interpolation": "previous"}.items():
        with pytest.raises(InputError, match=f"{key}: "):
            start(given | {key: value})
    with pytest.raises(InputError, match="no dataset 'w'; it holds v"):
        start(given | {"dataset": "w"})


def test_named_data_serves_as_the_data_itself_does():
    given, moving = FORMATS["x before y"](), {"problem__initial": "exp(-(x - 50)**2 / 99)"}
    for form in ("paper", "flux"):
        tables = changed(CASE, x__form=form, time__end=5, define__K=given, **moving)
        named = solve(tables, x__left="3 * K", problem__reaction="-K * u / 10").u[-1]
        plain = {"x__left": 3 * field(NODES, NODES)}
        plain["problem__reaction"] = lambda x, y, u: -(1 + x / 100) * (1 + y / 200) * u / 10
        assert distance(named, solve(tables, **plain).u[-1]) < 1e-5
    with pytest.raises(InputError, match=r"x.alpha: depends on"):
        solve(CASE, define__K=given, x__alpha="K")


def test_a_barrier_one_cell_wide_keeps_its_resistance():
    centres = np.arange(20) + 0.5
    given = write_netcdf(np.where(centres == 9.5, 1e-3, 1), {"x": centres})
    x = {"range": [0, 20], "cells": 20, "alpha": 2, "left": "2 * K", "boundary": [1, 0]}
    time = {"end": 1e4, "steps": 4, "tolerance": 1e-4}
    tables = {"define": {"K": given}, "x": x | {"form": "flux"}, "time": time}
    flux = solve(tables, scheme__order=1).diagnostics["end_flux"][-1, 0, 0]
    assert flux == pytest.approx(2 / (19 + 1000), rel=1e-3)


def test_check_shows_what_it_read_and_a_changed_file_is_noticed():
    given = write_netcdf(with_gap(-9999)) | {"missing": 1}
    tables = changed(CASE, define__K=given, x__left="0.2 * K")
    out = wsld("check", write_case(tables)).stdout
    assert tomli.loads(out)["define"]["K"] == given
    assert "define.K, 'v.nc': x from 0 to 100 (21 points), y from 0 to 100 (21 points); " in out
    assert "values from 1 to 3; 1 of 441 missing, taken as 1." in out
    wsld_mpi.solve(wsld_mpi.Case(**tables), "case.h5").close()
    write_netcdf(with_gap(2))
    assert "the data of x.left changed" in the_error(wsld("case.toml", "--resume", code=2))


def test_a_run_resumes_with_along_added_if_its_data_stays():
    given = saved(field(NODES, NODES))
    wsld_mpi.solve(wsld_mpi.Case(**changed(CASE, x__left=given)), "r.h5").close()
    same, turned = (changed(CASE, x__left=given | {"along": each}) for each in ("yx", "xy"))
    with wsld_mpi.solve(wsld_mpi.Case(**same), "r.h5", resume=True) as result:
        assert result.status == "finished"
    with pytest.raises(InputError, match=r"the data of x\.left changed"):
        wsld_mpi.solve(wsld_mpi.Case(**turned), "r.h5", resume=True)


def test_data_arrays_from_python():
    for name in ("packed", "easting", "cell centres", "band", "classic"):
        for decodes in (True, False):
            with xarray.open_dataarray(FORMATS[name]()["file"], mask_and_scale=decodes) as array:
                assert distance(start(array), expected()) < 1e-4
    with pytest.raises(InputError, match="along = "):
        start(xarray.DataArray(field(NODES, NODES)))
    text = wsld_mpi.Case(**changed(CASE, define__K={"data": array.load(), "missing": 0})).to_toml()
    with pytest.raises(InputError, match="was a Python object"):
        wsld_mpi.Case(**tomli.loads(text))


def test_a_result_as_a_dataset_reads_its_snapshots_late():
    more = {"x__boundary": [{"flux": 1}, 0], "output__probes": [[5, 50], [9, 9]], "time__steps": 3}
    case = wsld_mpi.Case(**changed(CASE, **more))
    with wsld_mpi.solve(case, "r.h5") as result:
        dataset, u, probes = result.to_xarray(), result.u[:], result.probes
    xarray.testing.assert_allclose(dataset.u, wsld_mpi.solve(case).to_xarray().u)
    assert dataset.u.dims == ("t", "y", "x") and dataset.u[:0].values.shape == (0, 21, 21)
    assert np.array_equal(dataset.u.copy().sel(x=[5, 0])[::-1], u[::-1][..., [1, 0]])
    assert np.array_equal(dataset.probes, probes.u) and list(dataset.probe_y) == [50, 9]
    assert dataset.end_flux.sel(axis="x", end="lower").shape == (3,) and dataset.mass.dims == ("t",)
    with wsld_mpi.open_result("r.h5") as result:
        late = result.to_xarray()
    with h5py.File("r.h5", "r+") as file:
        file["u"][1] = 7
    assert (late.u[1] == 7).all()
