"""What other programs mean by their files: markers, dates, digit groups and spellings."""

import fcntl
import struct
import zlib
from pathlib import Path

import netCDF4
import numpy as np
import pandas
import pytest
import rasterio
import scipy.io
import tomli
import tomli_w
import xarray

import wsld_mpi
from wsld_mpi import Case, InputError

NODES = np.linspace(0, 4, 5)
AXIS = {"range": [0, 4], "cells": 4, "alpha": 2}
CLOSED = AXIS | {"boundary": ["no-flux", "no-flux"]}
STEP = {"end": 1, "steps": 1}


def start(given, axes="x"):
    case = Case(**dict.fromkeys(axes, CLOSED), problem={"initial": given}, time=STEP)
    return wsld_mpi.solve(case).u[0]


def added(given, end, start=0):
    """The integral of a series, which is the mass that a well with that rate adds."""
    problem = {"wells": [{"at": [2], "rate": given}]}
    case = Case(x=CLOSED, problem=problem, time={"start": start, "end": end, "steps": 1})
    return wsld_mpi.solve(case).diagnostics["mass"][-1]


def netcdf(values, axis="x", positions=NODES, bounds=None, own=None, **attributes):
    """The values are stored as they are. `own` are the attributes of the positions."""
    with netCDF4.Dataset("v.nc", "w") as file:
        file.createDimension(axis, len(values))
        file.createVariable(axis, np.asarray(positions).dtype, [axis])[:] = positions
        file[axis].setncatts(own or {})
        file.createVariable("v", np.asarray(values).dtype, [axis])[:] = values
        file["v"].setncatts(attributes)
        if bounds is not None:
            file.createDimension("ends", 2)
            file.createVariable("bounds", "f8", [axis, "ends"])[:] = bounds
            file[axis].bounds = "bounds"
    return {"file": "v.nc"}


def geotiff(values, scale=1):
    place = rasterio.Affine(1, 0, -0.5, 0, -1, 4.5)
    with rasterio.open("v.tif", "w", "GTiff", 5, 5, 1, dtype=values.dtype, transform=place) as file:
        file.write(np.tile(values, (5, 1)), 1)
        file.scales = [scale]
    return {"file": "v.tif"}


def text(content):
    Path("v.csv").write_text(content, encoding="utf-8")
    return {"file": "v.csv"}


def decoded(given):
    return {"data": xarray.load_dataarray(given["file"])}


# Markers

SINGLES = {
    "geotiff": geotiff,
    "netcdf": netcdf,
    "widened": lambda values: netcdf(values.astype(float)),
    "masked array": lambda values: {"data": np.ma.array(values), "along": "x"},
    "series": lambda values: {"data": pandas.Series(values, pandas.Index(NODES, name="x"))},
    "printed": lambda values: text(
        "x,v\n" + "".join(f"{x},{v:.9g}\n" for x, v in enumerate(values))
    ),
}


@pytest.mark.parametrize("marker", [-99.9, 1e-7])
@pytest.mark.parametrize("name", SINGLES)
def test_a_marker_is_found_in_single_precision(name, marker):
    given = SINGLES[name](np.array([1, 2, marker, 4, 5], "f4")) | {"marker": marker}
    with pytest.raises(InputError, match="missing data"):
        start(given, "xy")
    assert start(given | {"missing": 3}, "xy")[2].tolist() == [1, 2, 3, 4, 5]


PACKED = {
    "netcdf": lambda values: netcdf(values, scale_factor=0.01),
    "offset": lambda values: netcdf(values, scale_factor=np.float32(0.01), add_offset=1e-9),
    "geotiff": lambda values: geotiff(values, 0.01),
    "xarray": lambda values: decoded(netcdf(values, scale_factor=np.float32(0.01))),
}


@pytest.mark.parametrize(
    "dtype, marker, keys",
    [("i2", -9999, {}), ("i2", -32768, {}), ("f4", -999, {}), ("i4", -77, {"marker": -77})],
)
@pytest.mark.parametrize("name", PACKED)
def test_a_marker_is_found_before_unpacking(name, dtype, marker, keys):
    given = PACKED[name](np.array([100, 200, marker, 400, 500], dtype)) | keys
    with pytest.raises(InputError, match="missing data"):
        start(given, "xy")
    assert start(given | {"missing": 3}, "xy")[2] == pytest.approx([1, 2, 3, 4, 5])


def test_a_marker_may_be_named_as_it_looks_unpacked():
    given = netcdf(np.array([100, 200, -7777, 400, 500], "i2"), scale_factor=0.01)
    assert start(given | {"marker": -77.77, "missing": 3}) == pytest.approx([1, 2, 3, 4, 5])


@pytest.mark.parametrize("stored", [[0, -6000, -9999, 0, 0], [32767, -32768, 32767, 32767, 32767]])
def test_packed_values_that_only_look_like_markers_are_data(stored):
    given = netcdf(np.array(stored, "i2"), scale_factor=0.01, add_offset=400.0)
    assert start(given) == pytest.approx(400 + 0.01 * np.array(stored))


def test_packed_limits_hold_for_what_xarray_has_unpacked():
    limits = np.array([100, 500], "i2")
    given = netcdf(np.array([100, 200, 501, 400, 500], "i2"), scale_factor=0.01, valid_range=limits)
    assert start(decoded(given) | {"missing": 3}) == pytest.approx([1, 2, 3, 4, 5])


# Times

DAYS = {"units": "days since 2024-06-01"}
HELD = {"time_unit": "d", "interpolation": "previous"}
MEANS, BOUNDS = np.array([1.0, 10, 100]), np.array([[0.0, 1], [1, 2], [2, 3]])


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
@pytest.mark.parametrize("origin", [{}, {"origin": "2024-06-01"}])
def test_a_mean_holds_over_its_bounds(stamp, origin):
    given = netcdf(MEANS, "time", BOUNDS[:, 0] + stamp, BOUNDS, DAYS) | HELD | origin
    assert [added(given, end) for end in (1.25, 3)] == pytest.approx([3.5, 111])
    with pytest.raises(InputError, match="covers t from 0 to 3,"):
        added(given, 3.1)


def test_bounds_of_plain_times_in_either_order():
    given = netcdf(MEANS[::-1], "time", [2.5, 1.5, 0.5], BOUNDS[::-1, ::-1])
    assert added(given | {"interpolation": "previous"}, 2.5) == pytest.approx(61)
    assert added(given, 3) == pytest.approx(0.5 + 5.5 + 55 + 50)


def test_a_skipped_mean_keeps_the_last_ones_bounds():
    given = netcdf(np.array([1, np.nan, 100]), "time", [0.5, 1.5, 2.5], BOUNDS, DAYS) | HELD
    assert added(given | {"missing": "skip"}, 3) == pytest.approx(102)


def test_bounds_that_leave_out_a_day_of_the_run_are_refused():
    given = netcdf(MEANS, "time", [0.5, 1.5, 3.5], [[0, 23 / 24], [1, 2], [3, 4]], DAYS) | HELD
    assert added(given, 2) == pytest.approx(11)
    with pytest.raises(InputError, match="ends at t = 2, and the next begins at 3"):
        added(given, 4)


def test_bounds_that_were_never_written_are_passed_over():
    given = netcdf(MEANS, "time", [0.0, 1, 2], np.ma.masked_all((3, 2)), DAYS) | HELD
    assert added(given, 2) == pytest.approx(11)


def ramp(units, first=0, hour=1, **own):
    """A rate of 1 at the first time, which grows by 1 in each hour."""
    times = first + hour * np.array([0, 48])
    return netcdf([1.0, 49.0], "time", times, own={"units": units} | own) | {"time_unit": "h"}


def hours_ahead(given, origin):
    """By how much the origin follows the ramp's first time."""
    return added(given | {"origin": origin}, 1) - 1.5


@pytest.mark.parametrize("offset", ["+02:00", "-6:00", "+0530", "-3"])
def test_an_origin_is_in_the_zone_of_the_units_as_in_a_table(offset):
    given = ramp(f"hours since 2024-06-01 00:00:00 {offset}")
    table = text(f"t,q\n2024-06-01 00:00{offset},1\n2024-06-03 00:00{offset},49\n")
    assert hours_ahead(given, "2024-06-01 09:00") == pytest.approx(9)
    for origin in ("2024-06-01 09:00", "2024-06-01 12:00Z"):
        due = pytest.approx(hours_ahead(table | {"time_unit": "h"}, origin))
        assert hours_ahead(given, origin) == due
        assert hours_ahead(decoded(given) | {"time_unit": "h"}, origin) == due


@pytest.mark.parametrize(
    "units, first, hour, utc",
    [
        ("hours since 1992-10-08 15", 0, 1, "1992-10-08 15:00"),
        ("hours since 1992-10-08T15Z", 0, 1, "1992-10-08 15:00"),
        ("Hours Since  19921008T1530", 0, 1, "1992-10-08 15:30"),
        ("seconds since 1992-10-8 15:15:42.5 -6:00", 17.5, 3600, "1992-10-08 21:16"),
        ("hours since 1992-10-08 15 UTC+1", -3, 1, "1992-10-08 11:00"),
        ("seconds since 2020-01-01 00:00:00 0:00", 0, 3600, "2020-01-01 00:00"),
        ("days since 2020-03", 1.25, 1 / 24, "2020-03-02 06:00"),
        ("weeks since 2020-03-01", 1, 1 / 168, "2020-03-08 00:00"),
        # The first time of NCEP's reanalysis. Its count passes through the Julian calendar.
        ("hours since 1-1-1 00:00:0.0", 17067072, 1, "1948-01-01 00:00"),
        ("nanoseconds since 1970-01-01", 1_700_000_040 * 10**9, 3600 * 10**9, "2023-11-14 22:14"),
    ],
)
def test_the_units_of_times(units, first, hour, utc):
    assert hours_ahead(ramp(units, first, hour), f"{utc}Z") == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "units, calendar",
    [
        ("hours since 2024-06-01 00:00 EST", "standard"),
        ("hours since 2024-06-01 3 pm", "standard"),
        ("months since 2024-06-01", "standard"),
        ("hours since 2024-06-01", "360_day"),
        ("hours since 2024-06-01", "noleap"),
        ("hours since 1-1-1", "standard"),
    ],
)
def test_times_that_are_no_sure_dates_are_refused(units, calendar):
    with pytest.raises(InputError, match=f"{units}.*no ordinary dates"):
        added(ramp(units, calendar=calendar), 1)


@pytest.mark.parametrize("zone, gap", [("EST", ","), ("CEST", " "), ("Asia/Tokyo", ";")])
def test_dates_may_name_one_zone(zone, gap):
    rows = [f"2024-01-10 0{h}:00 {zone}{gap}{q}\n" for h, q in enumerate([0, 2, 2, 0])]
    given = text(f"time{gap}q\n" + "".join(rows)) | {"time_unit": "h"}
    assert added(given, 3) == pytest.approx(4)
    assert added(given | {"origin": "2024-01-10 01:00"}, 2) == pytest.approx(3)


def test_a_second_zone_is_refused_by_name():
    given = text("t,q\n2024-03-10 1:00 EST,1\n2024-03-10 4:00 EDT,1\n") | {"time_unit": "h"}
    with pytest.raises(InputError, match='line 3: the zone changes from "EST" to "EDT"'):
        added(given, 1)
    given = text("t,q\n2024-03-10 1:00 EST,1\n2024-03-10 4:00 EST,1\n") | {"time_unit": "h"}
    with pytest.raises(InputError, match='origin: leave out "PST"'):
        added(given | {"origin": "2024-03-10 1:00 PST"}, 1)


# Files that are sound


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_array(name, kind, code, values):
    flags, shape = struct.pack("<II", kind, 0), struct.pack("<ii", 1, len(values))
    parts = (6, flags), (5, shape), (1, name), (code, values.tobytes())
    return element(14, b"".join(element(*part) for part in parts))


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize("kind", [b"string", b"datetime", b"table"])
def test_a_matlab_file_may_also_hold_objects(kind, is_compressed):
    """SciPy writes no objects, so this one is laid out as MATLAB does it."""
    parts = (6, struct.pack("<II", 17, 0)), (1, b"note"), (1, b"MCOS"), (1, kind)
    reference = matlab_array(b"", 13, 6, np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4"))
    note = element(14, b"".join(element(*part) for part in parts) + reference)
    if is_compressed:
        note = struct.pack("<II", 15, len(zlib.compress(note))) + zlib.compress(note)
    scipy.io.savemat("v.mat", {"v": 1 + NODES, "x": NODES[::-1]}, do_compression=is_compressed)
    whole, workspace = Path("v.mat").read_bytes(), matlab_array(b"", 9, 2, np.zeros(64, "u1"))
    Path("v.mat").write_bytes(whole[:128] + note + whole[128:] + note + workspace)
    assert start({"file": "v.mat"}).tolist() == [5, 4, 3, 2, 1]


def test_netcdf_is_read_where_its_lock_is_not_granted():
    given = netcdf(1 + NODES)
    with open("v.nc") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert start(given).tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("first", ["x", "t"])
@pytest.mark.parametrize(
    "gap, cells",
    [
        (",", ['"1,250.25"', "950", '"2,000"', '"3,000"', '"-1,000,000"']),
        (";", ["1.250,25", "950", "2.000", "3.000", "-1.000.000"]),
        (";", ["1 250,25", "950", "2 000", "3\u00a0000", "-1\u202f000\u2009000"]),
        ("\t", ["1 250,25", "950,00", "2 000,00", "3 000,00", "-1 000 000,00"]),
        (",", ['"1 250,25"', "950", '"2 000,0"', '"3 000,0"', '"-1 000 000,0"']),
        (",", ["1 250.25", "950", "2 000.0", "3 000.0", "-1 000 000.0"]),
        (" ", ["1'250.25", "950", "2’000", "3'000", "-1'000'000"]),
    ],
)
def test_digits_in_groups(first, gap, cells):
    given = text(f"{first}{gap}v\n" + "".join(f"{n}{gap}{c}\n" for n, c in enumerate(cells)))
    due = [1250.25, 950, 2000, 3000, -1e6]
    if first == "x":
        assert start(given).tolist() == due
    else:
        assert added(given, 4) == pytest.approx(sum(due) - (due[0] + due[-1]) / 2)


@pytest.mark.parametrize("first", ["x", "t"])
@pytest.mark.parametrize(
    "rows, message",
    [
        ("0;0.5\n4;1,250", "comma in '1,250' may mark decimals or thousands"),
        ("0;0,5\n4;1.250", "point in '1.250' may mark decimals or thousands"),
        ("0;1,250.5\n2;1,250.5\n4;1.250,5", "line 4: '1.250,5' is not a number"),
        ("0;1.5\n2;1.5\n4;12,50.5", "line 4: '12,50.5' is not a number"),
    ],
)
def test_groups_that_are_in_doubt_are_refused(first, rows, message):
    with pytest.raises(InputError, match=message):
        start(text(f"{first};v\n{rows}\n"))


def test_a_space_between_numbers_with_decimal_commas_is_no_group():
    assert start(text("0,0 100,5\n4,0 104,5\n")).tolist() == [100.5, 101.5, 102.5, 103.5, 104.5]


# Case files


def test_words_in_any_letter_case():
    def tables(spelled):
        words = {"method": "direct", "preconditioner": "chan", "matrix": "fft", "guess": "zero"}
        return {
            "x": AXIS | {"form": spelled("flux")},
            "y": AXIS,
            "z": AXIS | {"boundary": [spelled("no-flux"), spelled("outflow")]},
            "time": STEP | {"damped_steps": spelled("auto")},
            "scheme": {"splitting": spelled("peaceman-rachford"), "walls": spelled("plain")},
            "solver": {key: spelled(word) for key, word in words.items()},
        }

    assert Case(**tables(str.upper)).to_toml() == Case(**tables(str)).to_toml()
    assert (
        tomli.loads(Case(x=AXIS | {"form": "Flux"}, y=AXIS, time=STEP).to_toml())["y"]["form"]
        == "flux"
    )
    given = text("t,q\n01/02/2024,1\n02/02/2024,\n03/02/2024,5\n")
    words = {"time_unit": "D", "date_order": "DMY", "interpolation": "Previous", "missing": "SKIP"}
    assert added(given | words | {"along": "T"}, 2) == pytest.approx(2)


def test_a_defined_name_is_no_word():
    ends = AXIS | {"boundary": ["Outflow", "No-Flux"]}
    case = Case(define={"Outflow": 3, "No": 7, "Flux": 2}, x=ends, time=STEP)
    assert wsld_mpi.solve(case).u[-1][[0, -1]].tolist() == [3, 5]


@pytest.mark.parametrize("space", ["\u00a0", "\u2009", "\u202f", "\u3000", " \u200b"])
def test_any_space_serves_in_a_case_file_and_stays_within_quotes(space):
    name = f"a#{space}b.npy"
    np.save(name, NODES)
    plain = tomli_w.dumps({"x": CLOSED, "time": STEP}).replace(" ", space)
    more = f"[problem]{space}# it's a \"note\ninitial ={space}{{ file = '{name}' }}{space}\n"
    Path("case.toml").write_text(plain + more, encoding="utf-8")
    assert wsld_mpi.solve(Case.load("case.toml")).u[0].tolist() == NODES.tolist()
