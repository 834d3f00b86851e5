from pathlib import Path

import numpy as np
import pytest
from fit_cases import TRUTH, river
from problems import changed

import wsld_mpi
from wsld_mpi.studies.fitting.measurements import Measurements

GAP = np.nan
DATED = "when,a,b\n2026-05-04 08:00,0.5,\n2026-05-04 09:00,0.25,\n2026-05-04 10:00,,1.5\n"
HOURS = {"time_unit": "h", "origin": "2026-05-04 07:00"}


def read(text, tables=None, **options):
    Path("log.csv").write_text(text)
    setup = wsld_mpi.Case(**tables or river(TRUTH))._setup
    return Measurements({"file": "log.csv", **options}).read(setup)[1][0]


@pytest.mark.parametrize(
    "text, options",
    [
        ("t,a,b\n1,0.5,\n2,0.25,\n3,,1.5\n4,,\n", {}),
        ("t,a,b\n1,0.5\n2,0.25\n3,,1.5\n", {}),
        ("1,0.5,\n2,0.25,\n3,,1.5\n", {}),
        ("t,6,12\n1,0.5,\n2,0.25,\n3,,1.5\n", {}),
        ("Logger 7\nZeit;x;y\nh;mg/L;mg/L\n1;0,5;\n2;0,25;n/a\n3;;1,5\n", {}),
        ("t\twell 1\twell 2\n1\t0.5\t\n2\t0.25\t\n3\t\t1.5\n", {}),
        (DATED.replace(",a,b", ",6 m,12 m").replace(",", "\t"), HOURS),
        ("# t a b\n1 0.5 nan\n2 0.25 nan\n3 nan 1.5\n", {}),
        ("pv\ta\tb\n1\t0.5\t-9999\n2\t0.25\t-9999\n3\t-9999\t1.5\n", {}),
        ("t,a,b\n1,0.5,-1\n2,0.25,-1\n3,-1,1.5\n", {"marker": -1}),
        (",t,a,b\n0,1,0.5,\n1,2,0.25,\n2,3,,1.5\n", {}),
        ("a,b,time\n0.5,,1\n0.25,,2\n,1.5,3\n", {}),
        ("record,hours,a,b,remark\n7,1,0.5,,ok\n8,2,0.25,,\n9,3,,1.5,rain\n", {}),
        ("t,b,volts,a\n1,,12,0.5\n2,,12,0.25\n3,1.5,12,\n", {"columns": ["a", "b"]}),
        (DATED, HOURS),
    ],
)
def test_the_same_curves_in_many_tables(text, options):
    found = read(text, **options)
    assert found.t.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(found.u, [[0.5, GAP], [0.25, GAP], [GAP, 1.5]])


@pytest.mark.parametrize("header", ["", "t,a,b\n"])
@pytest.mark.parametrize("rows, empty", [("1,,5\n2,,6\n", 0), ("1,5,\n2,6,\n", 1)])
def test_a_column_may_be_all_gaps(header, rows, empty):
    found = read(header + rows)
    assert np.isnan(found.u[:, empty]).all() and found.u[:, 1 - empty].tolist() == [5, 6]


def test_dates_follow_the_clock_of_the_cases_own_series():
    Path("pump.csv").write_text("date,q\n2026-05-04 09:00,1\n2026-05-06 09:00,1\n")
    tables = changed(river(TRUTH), problem__source={"file": "pump.csv", "time_unit": "h"})
    found = read(DATED, tables)
    assert found.t.tolist() == [0, 1] and "1 row(s) from before" in found.notes[-1]
    assert not found.warnings
    (warning,) = read(DATED, tables, origin="2026-05-04 08:00").warnings
    assert "but 2026-05-04 09:00:00 for problem.source" in warning


def test_an_origin_that_is_only_the_first_row_gets_a_warning():
    assert "--origin" in read(DATED, time_unit="h").warnings[0]
    assert not read(DATED, **HOURS).warnings


@pytest.mark.parametrize(
    "text, said",
    [
        ("t,a\n1,0.5\n2,1\n", "has 1 column"),
        ("1,0.5\n2,1\n", "has 1 column"),
        ("t,a,b,c\n1,1,2,3\n2,1,2,3\n", "'a', 'b', 'c'.*--column"),
        ("t,a,b\n1,0.5,1\n2,>0.1,1\n3,1,1\n", "line 3: '>0.1' is not a number"),
        ("t,a,b\n1,0.5,1\n,1,1\n3,1,1\n", "line 3: a cell is empty"),
        ("t,a,b\n1,0,0\n2,0,\n", "no value other than 0"),
        ("", "no rows"),
        (DATED, "--time-unit"),
    ],
)
def test_refusals(text, said):
    with pytest.raises(wsld_mpi.InputError, match=f"^log.csv: .*{said}"):
        read(text)
