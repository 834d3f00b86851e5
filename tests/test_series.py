"""Data in time: loggers' files, pandas's Series, and grids with a time dimension."""

import tracemalloc
from datetime import datetime, timedelta
from pathlib import Path

import netCDF4
import numpy as np
import pandas
import pytest
import scipy.io
from commands import read, run, write_case
from data_files import CASE, NODES, field, write_netcdf
from problems import changed, distance, solve
from scipy.interpolate import interp1d

import wsld_mpi
from wsld_mpi import InputError

HOURS = np.array([0, 1.5, 2, 2.25, 7, 11.5, 12, 20, 30])
RATES = np.array([0, 1.5, 1250.5, 2, 2, 0.25, 0, 3, 1])
FIRST = datetime(2024, 3, 12, 12)
BOX = {
    "x": {"range": [0, 10], "cells": 20, "alpha": 1.7, "left": 0.1, "boundary": ["no-flux"] * 2},
    "time": {"end": 30, "steps": 7},
}
LOG = {"file": "log.csv"}
DATED = LOG | {"time_unit": "h"}


def logged(header, row, decimal=".", first=FIRST):
    """`row` is a format for the date, with {h} for the hours and {v} for the rate."""
    lines = [header] if header else []
    for number, (hours, rate) in enumerate(zip(HOURS, RATES, strict=True)):
        h, v = (f"{each:g}".replace(".", decimal) for each in (hours, rate))
        lines.append((first + timedelta(hours=hours)).strftime(row).format(n=number, h=h, v=v))
    return "\n".join(lines) + "\n"


def integral(holds=False):
    return np.diff(HOURS) @ (RATES[:-1] if holds else (RATES[:-1] + RATES[1:]) / 2)


def injected(rate, **settings):
    result = solve(BOX, problem__wells=[{"at": [4.2], "rate": rate}], **settings)
    return result.diagnostics["mass"][-1]


@pytest.mark.parametrize("steps", [1, 7, 120])
@pytest.mark.parametrize("interpolation", ["linear", "previous"])
def test_a_logger_drives_a_well_an_inlet_and_a_source(steps, interpolation):
    Path("log.csv").write_text(logged("time,rate", "%F %R,{v}"))
    pump, due = DATED | {"interpolation": interpolation}, integral(interpolation == "previous")
    assert injected(pump, time__steps=steps) == pytest.approx(due, rel=1e-9)
    for use in (
        {"x__boundary": [{"flux": pump}, "no-flux"]},
        {"x__boundary": ["no-flux", {"flux": "pump"}], "time__order": 4},
        {"problem__source": "pump / 10"},
        {"problem__source": "sqrt((pump + 0 * x)**2) / 10"},
    ):
        result = solve(BOX, define__pump=pump, time__steps=steps, **use)
        assert result.diagnostics["mass"][-1] == pytest.approx(due, rel=1e-9)


@pytest.mark.usually(first=0)
def test_a_series_as_a_value_equals_its_formula_on_three_ranks():
    Path("log.csv").write_text("t,c\n0,0\n4,2\n30,2\n")
    tables = changed(BOX, define__c=LOG, x__boundary=["c", "outflow"], x__velocity="0.1 + c / 20")
    run(write_case(changed(tables, time__tolerance=1e-3)), ranks=3)
    expected = solve(tables, define__c="min(t / 2, 2)", time__tolerance=1e-3).u[:]
    assert distance(read("case.h5", "u"), expected) < 1e-7


@pytest.mark.parametrize(
    "text, keys",
    [
        (logged("time,rate\nh,m3/h", "{h},{v}"), LOG),
        (logged("time,rate\nh,1", "{h},{v}"), LOG),
        (logged(",hours,Q", "{n},{h},{v}"), LOG | {"column": "Q"}),
        (logged("T,time,Q", "{n},{h},{v}"), LOG | {"column": "Q"}),
        (logged("site,age,Q", "7,{h},{v}"), LOG | {"column": "Q", "time_column": "age"}),
        (logged("Date,Well,Time,Q", "%F,MW-1,%R,{v}"), DATED | {"column": "Q"}),
        (logged("t,Q", "{h},{v}").replace("\n20,", "\n13,\n20,"), LOG | {"missing": "skip"}),
        (logged("date\twell\trate\n\t\t-", "%F %R\tMW 1\t{v}"), DATED),
        (logged('time,"rate\n(l/s)",note', '{h},{v},"checked,\nby hand"'), LOG),
        (logged("Pumpversuch 2024\n\nZeit [h];Rate [l/s]", "{h};{v}", ","), LOG),
        (logged("# t [h]  Q [l/s]", "{h}   {v}"), LOG),
        (logged("", "{h}\t{v}"), LOG | {"along": "t"}),
        (logged("rate,hours since start,time", "{v},9,{h}"), LOG | {"column": "rate"}),
        (logged(",timestamp,Q", "{n},%FT%T+01:00,{v}"), DATED),
        (logged("Datum;Uhrzeit;Förderrate", "%d.%m.%Y;%T;{v}", ","), DATED),
        (logged("Date\tDébit", "%d/%m/%y %R\t{v}", ","), DATED),
        (logged("date time rate", "%Y/%m/%d %T {v}"), DATED),
        (logged("time rate", "%m/%d/%Y %I:%M %p {v}"), DATED),
        (logged("日時,流量", "%Y年%m月%d日 %R,{v}"), DATED),
        (logged("When,Q,Note", '"%b %d, %Y %R",{v},ok') + "END OF DATA\n", DATED),
        (logged("date,Q", "%d-%b-%y %R,{v}").replace(" 00:00", ""), DATED),
        (logged("date,Q", "%Y%m%d%H%M,{v}"), DATED),
        (
            logged("date,Q", "%d/%m/%Y %R,{v}", first=datetime(2024, 3, 1)),
            DATED | {"date_order": "dmy"},
        ),
        (
            logged(
                '"TOA5","Site","CR1000","1234"\n"TIMESTAMP","RECORD","Batt","Q"\n"TS","RN","V","l/s"\n'
                '"","","Min","Avg"',
                '"%F %T",{n},"NAN",{v}',
            ),
            DATED | {"column": "Q"},
        ),
        (
            logged('"Plot Title: 7"\n#,"Date Time, GMT-05:00","Q, l/s"', "{n},%m/%d/%y %r,{v}"),
            DATED,
        ),
    ],
)
def test_a_series_as_people_save_it(text, keys):
    Path("log.csv").write_text(text)
    assert injected("pump", define__pump=keys, time__steps=1) == pytest.approx(integral())


def test_the_origin_and_the_unit_set_the_clock():
    Path("log.csv").write_text("t,Q\n2024-03-31T01:00+01:00,0\n2024-03-31T04:00+02:00,120\n")
    for origin in ("2024-03-31 01:30", "2024-03-31T00:30Z", datetime(2024, 3, 31, 1, 30)):
        assert injected(LOG | {"time_unit": "min", "origin": origin}) == pytest.approx(45 * 30)


@pytest.mark.parametrize(
    "text, keys, message",
    [
        (
            "t,Q\n01/02/2024,1\n01/04/2024,1",
            DATED,
            "line 2: .*day-first or month-first.*date_order",
        ),
        ("t,Q\n24-03-14,1\n24-03-17,1", DATED, "line 2: .*year-first"),
        ("t,Q\n2024-02-28,1\n2024-02-30,1", DATED, "line 3: .*no day of the calendar"),
        ("t,Q\n2024-10-27 2:45,1\n2024-10-27 2:00,1", DATED, "line 3: .*backward.*summer time"),
        ("t,Q\n0,1\n40,1\n35,1", LOG, "line 4: the clock runs backward"),
        ("t,Q\n0,1\n5,1\n5,0\n30,0", LOG, 'line 4: .*"previous"'),
        ("t,Q\n0,1\n29,1", LOG, "covers t from 0 to 29, but the run goes from 0 to 30"),
        ("t,Q\n2024-01-01,1\n2024-01-09,1", LOG, "add time_unit"),
        ("t,Q\n45292.5,1\n45299.5,1", DATED, "time_unit: .*plain numbers"),
        ("t,Q\n0,1\n5,\n30,1", LOG, "line 3: .*missing data, and t = 5 "),
        ("t,Q\n0,NAN\n5,1\n30,1", LOG, "line 2: 'NAN'"),
        ("t,Q\n0,1\n5,-9999\n30,1", LOG, "line 3: '-9999'"),
        ("t,Q\n0,1\n5,1 l/s\n30,1", LOG, "line 3: '1 l/s' is not a number"),
        ("t,Q\n0,1,5\n30,2,5", LOG, "line 2: has 3 values"),
        ("t;Q\n0;1,000\n30;2,500", LOG, "line 2: .*thousands"),
        ("t,Q,T\n0,1,8\n30,1,8", LOG, "choose one of 'Q', 'T'"),
        ("t,Q\n0,1\n30,1", LOG | {"column": "flow"}, "no columns are named 'flow'"),
        ("t,Q\n0,1\n5,-7999\n30,1", LOG, "line 3: '-7999'"),
        ("t,Q\n0,1\n5,-88\n30,1", LOG | {"marker": -88}, "line 3: '-88'"),
        ("t;Q\n0;950\n30;1.050", LOG, "line 3: .*thousands"),
        ("a,b,Q\n0,0,1\n1,30,1", LOG | {"column": "Q", "along": "t"}, "time_column"),
        ("Date,Time,Q\n2024-03-13,1200,1", DATED | {"column": "Q"}, "'1200' .* time of day"),
        ("t,tz_cd,Q\n2024-03-10 1:00,EST,1\n2024-03-12 3:00,EDT,1", DATED, "zone .* changes"),
        ("0,1\n30,1", LOG, 'along = "t"'),
    ],
)
def test_a_doubtful_series_is_refused_with_its_cause(text, keys, message):
    Path("log.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        injected("pump", define__pump=keys)


def test_a_gap_outside_the_run_or_with_a_stand_in_is_accepted():
    Path("log.csv").write_text("t,Q\n-5,\n0,1\n10,1\n20,1\n30,1\n31,n/a\n")
    assert injected(LOG) == pytest.approx(30)
    Path("log.csv").write_text("t,Q\n0,1\n10,\n20,1\n30,1\n")
    assert injected(LOG | {"missing": 0, "interpolation": "previous"}) == pytest.approx(20)


def test_files_on_different_clocks_warn():
    Path("log.csv").write_text(logged("t,Q", "%F %R,{v}"))
    Path("late.csv").write_text(logged("t,C", "%F %R,{v}", first=datetime(2024, 3, 14)))
    with pytest.warns(RuntimeWarning, match="2024-03-14 00:00:00 for define.C"):
        injected("Q * C", define__Q=DATED, define__C=DATED | {"file": "late.csv"})


def test_an_origin_follows_summer_time():
    dates = pandas.date_range("2024-03-30", "2024-04-04", freq="h", tz="Europe/Berlin")
    rates = pandas.Series(1.0 * (dates.day == 2) * (dates.hour == 0), dates)
    given = {"data": rates, "time_unit": "h", "origin": "2024-04-02", "interpolation": "previous"}
    assert injected(given, time__end=1) == pytest.approx(1)


@pytest.mark.parametrize("header", ["depth,T", "L,t", "chainage,time to peak"])
def test_a_temperature_or_a_travel_time_is_a_value(header):
    Path("log.csv").write_text(f"{header}\n0,8\n10,18\n")
    assert solve(BOX, problem__initial=LOG).u[0] == pytest.approx(np.linspace(8, 18, 21))


def test_series_from_python_matlab_and_netcdf():
    dates = pandas.Timestamp(FIRST, tz="Europe/Berlin") + pandas.to_timedelta(HOURS, "h")
    scipy.io.savemat("log.mat", {"t": HOURS, "Q": RATES})
    for given in (
        pandas.Series(RATES, HOURS),
        {"data": pandas.Series(RATES, dates), "time_unit": "h", "origin": FIRST},
        {"file": "log.mat"},
        write_netcdf(RATES, {"date": (60 * HOURS, {"units": "minutes since 2024-3-12"})})
        | {"time_unit": "h"},
    ):
        assert injected("pump", define__pump=given) == pytest.approx(integral())


def test_what_is_taken_at_the_wall_as_a_constant_warns():
    curve = interp1d(HOURS, RATES)
    with pytest.warns(RuntimeWarning, match=r"constant.*lambda t:"):
        solve(BOX, x__boundary=[curve, "no-flux"])
    Path("log.csv").write_text(logged("", "{h},{v}"))
    with pytest.warns(RuntimeWarning, match='constant.*along = "t"'):
        solve(BOX, x__boundary=[LOG, "no-flux"])


@pytest.mark.parametrize("interpolation", ["linear", "previous"])
def test_recharge_adds_its_integral(interpolation):
    values = RATES[:, None, None] * field(NODES, NODES)
    given = write_netcdf(values, {"time": HOURS, "y": NODES, "x": NODES})
    tables = changed(CASE, x__left=0, y__left=0, time__end=30, time__steps=4)
    u = solve(tables, problem__source=given | {"interpolation": interpolation}).u[-1]
    due = integral(interpolation == "previous") * field(NODES, NODES)
    assert distance(u[1:-1, 1:-1], due[1:-1, 1:-1]) < 1e-9 * due.max()
    values[4, 2, 3] = np.nan
    write_netcdf(values, {"time": HOURS, "y": NODES, "x": NODES})
    for use in ({"problem__source": "R"}, {"problem__reaction": "-R * u"}, {"x__left": "R"}):
        with pytest.raises(InputError, match="missing data, and x = 15, y = 10, t = "):
            solve(tables, define__R=given | {"interpolation": interpolation}, **use)


def test_only_the_slices_and_the_part_that_a_run_needs_are_read():
    """The rest was never written, and would take 32 GB."""
    with netCDF4.Dataset("wide.nc", "w") as file:
        for name, size in {"time": 1000, "y": 2000, "x": 2000}.items():
            file.createVariable(name, "f8", file.createDimension(name, size))[:] = 5 * np.arange(
                size
            )
        file.createVariable("v", "f8", ("time", "y", "x"), chunksizes=(1, 50, 50))[:3, :21, :21] = 1
    tables = changed(CASE, x__left=0, y__left=0, time__end=10, problem__source={"file": "wide.nc"})
    solve(CASE)
    tracemalloc.start()
    *_, last = wsld_mpi.states(wsld_mpi.Case(**tables))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert last.u[5, 5] == pytest.approx(10) and peak < 8 * 2000**2


@pytest.mark.parametrize(
    "interpolation, formula", [("linear", "2 + 4 * (t - 0.33)"), ("previous", "2")]
)
@pytest.mark.parametrize("zero, tolerance", [(0, {}), (1.7e9, {"tolerance": 1e-3})])
def test_a_series_jumps_to_its_outside(interpolation, formula, zero, tolerance):
    def solved(inlet):
        axis = {"range": [0, 1], "cells": 16, "alpha": 2, "riesz": 0.1, "boundary": [inlet, 0]}
        time = {"start": zero, "end": zero + 1, "steps": 10, **tolerance}
        return wsld_mpi.solve(wsld_mpi.Case(x=axis, time=time)).u[-1]

    Path("inlet.csv").write_text(f"t,c\n{zero + 0.33},2\n{zero + 0.58},3\n")
    series = {"file": "inlet.csv", "interpolation": interpolation}
    text = f"where(t < {zero + 0.33}, 0.5, where(t > {zero + 0.58}, 0.5, {formula}))"
    expected = solved(text.replace("0.33)", f"{zero + 0.33})"))
    assert solved(series | {"outside": 0.5}) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(wsld_mpi.InputError, match="add that as outside"):
        solved(series)
