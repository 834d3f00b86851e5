"""Units, dates, arrivals, moments and maps, against exact solutions and other programs' readers."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from commands import run, the_error, write_case, wsld
from scipy.optimize import brentq

import wsld_mpi
from wsld_mpi.figures import fields

UNITS = {"length": "m", "time": "h", "u": "$, ug/L $"}
EAST, NORTH = 500_000, 4_000_000
DIRECT = {"solver": {"method": "direct"}}


def exported(path, *words):
    wsld("export", path, *words, "--output", "table.csv", "--force")
    return pandas.read_csv("table.csv")


def puff(t, x, y=0):
    return np.exp(-((x - t) ** 2) / (1 + t) - y**2 / (1 + 2 * t)) / np.sqrt((1 + t) * (1 + 2 * t))


@pytest.fixture(scope="module")
def plume(tmp_path_factory):
    """`puff`, on a map."""
    x = {"range": [EAST - 6, EAST + 14], "cells": 100, "alpha": 2, "left": 0.25, "velocity": 1}
    case = wsld_mpi.Case(
        x=x,
        y={"range": [NORTH - 12, NORTH + 14], "cells": 104, "alpha": 2, "left": 0.5},
        problem={"initial": f"exp(-(x - {EAST})**2 - (y - {NORTH})**2)"},
        time={"end": 4, "steps": 40, "order": 4},
        output={"snapshots": 2, "probes": [[EAST + x, NORTH] for x in (3, 8, 0, -5.8)]},
        units=UNITS,
        **DIRECT,
    )
    path = tmp_path_factory.mktemp("plume") / "plume.h5"
    wsld_mpi.solve(case, path).close()
    return path


def test_the_moments_of_a_puff(plume):
    t, mass, *moments = (table := exported(plume, "--moments")).to_numpy().T
    assert [*table][:4] == ["t (h)", "mass (($, ug/L $) m^2)", "mean_x (m)", "variance_x (m^2)"]
    np.testing.assert_allclose(mass, np.pi, rtol=1e-6)
    expected = [EAST + t, (1 + t) / 2, NORTH + 0 * t, (1 + 2 * t) / 2]
    np.testing.assert_allclose(moments, expected, rtol=0, atol=1e-4)


def test_arrivals_and_peaks(plume):
    passed, rising, falling, upstream = exported(plume, "--peaks").to_numpy()[:, 2:]
    t = np.linspace(0, 4, 40001)
    peak, first = puff(t, 3).max(), puff(0, 3)
    arrival = brentq(lambda t: puff(t, 3) - first - 0.05 * (peak - first), 0, 2)
    assert passed[:2] == pytest.approx([arrival, t[puff(t, 3).argmax()]], abs=0.02)  # τ is 0.1
    assert passed[2] == pytest.approx(peak, rel=5e-3)
    assert np.isnan([rising[1], falling[1], upstream[1]]).all()
    assert falling[2] == pytest.approx(puff(4, 0), rel=2e-2)
    said = wsld("info", plume).stdout
    assert said.count("peak so far") >= 1 and said.count("lowest so far") == 1


@pytest.mark.parametrize("name", ["map.tif", "map.asc"])
def test_gdal_finds_each_value_at_its_place(plume, name):
    rasterio = pytest.importorskip("rasterio")
    wsld("export", plume, "--time", 2, "--output", name)
    places = [(2, 0), (3.2, 1.5), (0.4, -2)]
    with rasterio.open(name) as raster:
        found = [value for (value,) in raster.sample([(EAST + x, NORTH + y) for x, y in places])]
        assert raster.xy(0, 0) == pytest.approx((EAST - 6, NORTH + 14), abs=1e-6)
    assert found == pytest.approx([puff(2, *place) for place in places], abs=1e-3)


def test_a_contour_follows_its_level(plume):
    with wsld_mpi.open_result(plume) as result:
        view = fields.View(result, {}, levels=[0.05, 7])
        (panel,) = fields.field_figure([[view]], 2, log=False, history=False).axes
    points = np.vstack([path.vertices for each in panel.collections for path in each.get_paths()])
    assert puff(4, *(points - [EAST, NORTH]).T) == pytest.approx(0.05, rel=2e-2)
    assert panel.get_xlabel() == "x (m)" and panel.get_title() == "t = 4 h"
    assert "not crossed" in panel.get_legend().texts[1].get_text()
    assert wsld("plot", plume, "--contour", 0.05, "--log").stderr == ""
    assert "map" in the_error(wsld("plot", plume, "--contour", 1, "--probes", code=2))


def test_xarray_sees_the_units_and_the_run_carries_on(plume):
    with xarray.open_dataset(plume) as own, wsld_mpi.open_result(plume) as result:
        for data in own, result.to_xarray():
            assert [data[name].units for name in "xtu"] == [*UNITS.values()]
        Path("case.toml").write_text(result.case)
        settings = {"time.start": 4, "time.end": 5, "problem.initial": {"file": str(plume)}}
        first = next(wsld_mpi.states(wsld_mpi.Case.load("case.toml").replace(settings)))
        np.testing.assert_allclose(first.u, result.u[-1], atol=1e-14)


def line(**tables):
    return DIRECT | {
        "define": {"D": 0.3},
        "x": {"range": [-10, 10], "cells": 80, "alpha": 2, "left": "D"},
        "problem": {"initial": "exp(-x**2)"},
        "time": {"end": 4, "steps": 16},
        "output": {"probes": [[2]]},
        **tables,
    }


def test_the_dates_of_a_series_come_out():
    Path("rate.csv").write_text("when,q\n2026-02-28T22:00+01:00,1\n2026-03-01T02:00+01:00,2\n")
    wells = [{"at": [0], "rate": {"file": "rate.csv", "time_unit": "h"}}]
    case = write_case(line(problem={"wells": wells}))
    assert "t = 4 (2026-03-01 02:00:00+01:00)" in run(case).stdout
    table = exported("case.h5", "--probes")
    assert [*table] == ["t", "u at x=2", "date"] and table.date[9] == "2026-03-01 00:15:00+01:00"
    for keys in {}, {"time_unit": "h"}:  # the table reads back, by t or by its dates
        again = line(problem={"wells": [{"at": [0], "rate": {"file": "table.csv", **keys}}]})
        assert "(17 points)" in wsld("check", write_case(again, "again.toml")).stdout
    with wsld_mpi.open_result("case.h5") as result:
        assert result.to_xarray().probe_date[9] == np.datetime64("2026-02-28T23:15")
    assert wsld("plot", "case.h5").stderr == ""
    assert "units.time" in the_error(wsld("check", case, "--set", "units.time=days", code=2))
    assert "1D" in the_error(wsld("export", "case.h5", "--output", "line.asc", code=2))


def test_the_dates_of_observations_come_out_of_the_fitted_case():
    rows = [f"2026-05-0{4 + t} 06:00,{np.exp(-4 / (1 + t)) / np.sqrt(1 + t)}" for t in range(1, 5)]
    Path("seen.csv").write_text("\n".join(["date,c", *rows]))
    dated = "--time-unit", "d", "--origin", "2026-05-04 06:00"
    case = write_case(line(units={"u": "$a^$"}))
    wsld("fit", case, "--observed", "seen.csv", *dated, "--vary", "D")
    run("case-fitted.toml")
    table = exported("case-fitted.h5", "--probes")
    assert table.date[4] == "2026-05-05 06:00:00" and [*table][1] == "u at x=2 ($a^$)"


@pytest.mark.parametrize("units", [{"lenght": "m"}, {"u": 1}, {"u": "a\nb"}, {"time": "d since 1"}])
def test_bad_units_are_refused(units):
    with pytest.raises(wsld_mpi.InputError, match=f"units.{next(iter(units))}"):
        wsld_mpi.Case(**line(units=units))


def test_a_species_has_its_own_unit():
    tables = line(species={"a": {}, "s": {"mobile": False}}, units={"u": "mg/L", "s": "mg/kg"})
    wsld_mpi.solve(wsld_mpi.Case(**tables), "two.h5").close()
    assert [*exported("two.h5")] == ["x", "a (mg/L)", "s (mg/kg)"]
    assert np.isnan(exported("two.h5", "--peaks")["first arrival t of s"]).all()


def test_what_lies_outside_the_domain_is_left_out():
    side = {"range": [0, 8], "cells": 8, "alpha": 2, "left": 1}
    problem = {"domain": "(abs(x - 3) < 2) * (abs(y - 5) < 2)", "initial": 1, "outside": 1}
    tables = line(x=side, y=side, problem=problem, output={}, solver={})
    wsld_mpi.solve(wsld_mpi.Case(**tables), "box.h5").close()
    assert exported("box.h5", "--moments").iloc[-1, 1:].tolist() == pytest.approx(
        [9, *(3, 2 / 3), *(5, 2 / 3)]
    )
    wsld("export", "box.h5", "--output", "box.tif")
    with pytest.importorskip("rasterio").open("box.tif") as raster:
        assert raster.read(1, masked=True).count() == 9


def test_moments_are_those_of_the_mass():
    """exp(x) times exp(−x²) is a Gaussian around ½."""
    problem = {"capacity": "exp(x)", "initial": "exp(-x**2)"}
    run(write_case(line(problem=problem, time={"end": 0.1, "steps": 1})), ranks=2)
    first = exported("case.h5", "--moments").iloc[0].tolist()
    assert first == pytest.approx([0, np.sqrt(np.pi) * np.exp(0.25), 0.5, 0.5])
