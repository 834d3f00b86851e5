"""Fits of samples that are scattered in space and time."""

from pathlib import Path

import numpy as np
import pytest
import tomli
from commands import write_case, wsld
from fit_cases import TIMES, TRUTH, curves, river
from fourier import plume
from mpi4py import MPI
from problems import DIRECT, changed
from scipy.interpolate import PchipInterpolator

import wsld_mpi
from wsld_mpi.running.schedule import Schedule
from wsld_mpi.studies.fitting.gauges import record
from wsld_mpi.studies.fitting.measurements import Measurements

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUICK = {"x__cells": 240, "time__steps": 80, "output__probes": []} | DIRECT


def scattered(count, noise=0.0):
    random = np.random.default_rng(0)
    t, x = random.uniform(3, 20, count), random.uniform(-2, 30, count)
    u = [plume(*each, alpha=1.5, left=0.4, velocity=1) for each in zip(x, t, strict=True)]
    return np.c_[t, x, np.ravel(u) + noise * random.normal(size=count)]


def box(dimension, **tables):
    axis = {"range": [0, 1], "cells": 8, "alpha": 2, "riesz": 0.1, "boundary": ["2 + t", "no-flux"]}
    axes = dict(zip("xyz"[:dimension], [axis, axis | {"boundary": "periodic"}, axis], strict=False))
    return wsld_mpi.Case(**axes, time={"end": 1, "steps": 6}, **tables)


@pytest.mark.parametrize("dimension", [2, 1, 3])
@pytest.mark.usually(first=1)
def test_a_sample_is_what_a_probe_reads_there(dimension):
    rows = np.random.default_rng(1).uniform(-0.1, 1.1, (40, dimension + 2)).clip(0, 1)
    rows = rows[np.lexsort([rows[:, -1], *rows[:, 1:-1].T, rows[:, 0]])]
    case = box(dimension, problem={"initial": "2 + x"}, output={"probes": rows[:, 1:-1].tolist()})
    gauges, _ = Measurements(profiles=rows[::-1]).read(case._setup)
    (trace,) = record(gauges, case._setup, MPI.COMM_SELF, Schedule()).traces
    probes = wsld_mpi.solve(case).probes
    expected = PchipInterpolator(probes.t, probes.u)(rows[:, 0]).diagonal()
    assert trace.u == pytest.approx(expected, rel=1e-12)


def test_scattered_samples_give_three_values():
    case = wsld_mpi.Case(**changed(river({"a": 1.8, "D": 0.3, "v": 1.2}), **QUICK))
    found = wsld_mpi.fit(case, None, [*TRUTH], profiles=scattered(100, noise=0.002))
    for name, true in TRUTH.items():
        assert abs(found.values[name] - true) < 3 * found.errors[name] < 0.1 * true


@pytest.mark.usually(first=0)
def test_a_start_whose_plume_misses_the_profile():
    x = np.linspace(0, 45, 90)
    rows = np.c_[10 + 0 * x, x, np.exp(-((x - 10) ** 2) / 4) / np.sqrt(4 * np.pi)]
    tables = changed(river({"v": 3, "D": 0.1}, alpha=2), **QUICK | {"x__cells": 400})
    case = wsld_mpi.Case(**changed(tables, time__end=10))
    assert wsld_mpi.fit(case, None, ["v"], profiles=rows).values["v"] == pytest.approx(1, rel=0.01)


def test_a_sample_that_lies_far_off_is_named():
    rows = np.r_[scattered(60), [[7.25, 20.5, 0.1]]]
    case = wsld_mpi.Case(**changed(river({"D": 0.4}, alpha=1.5, velocity=1), **QUICK))
    with pytest.warns(RuntimeWarning, match="0.1 at t = 7.25, x = 20.5, lies far"):
        wsld_mpi.fit(case, None, ["D"], profiles=rows)


def test_the_command_takes_samples_beside_curves():
    np.savetxt("wells.csv", np.c_[TIMES, curves(**TRUTH)], delimiter=",")
    np.savetxt("cores.csv", scattered(30), delimiter=",", header="t,x,c", comments="")
    tables = changed(river({"D": 0.3}, alpha=1.5, velocity=1), x__cells=240, **DIRECT)
    words = "--observed", "wells.csv", "--profiles", "cores.csv", "--vary", "D"
    done = wsld("fit", write_case(changed(tables, time__steps=100)), *words)
    assert "124 observations" in done.stdout and "twice as fine" in done.stdout and not done.stderr
    fitted = tomli.loads(Path("case-fitted.toml").read_text())
    assert fitted["define"]["D"] == pytest.approx(0.4, rel=0.01)
    assert Path("case-fitted.png").exists()


def read(text, dimension=2, **options):
    Path("s.csv").write_text(text)
    _, (found,) = Measurements(profiles={"file": "s.csv", **options}).read(box(dimension)._setup)
    return found.column(0)


@pytest.mark.parametrize(
    "text, options",
    [
        ("t,x,y,u\n1,0.5,0,7\n0,0.25,1,8\n1,1,1,\n", {}),
        ("1 0.5 0 7\n0 0.25 1 8\n", {}),
        ("N;y [m];x [m];time\n7;0;0,5;1\n8;1;0,25;0\n", {}),
        ("well,easting,northing,day,t,c\nA,0.5,0,3,1,7\nB,0.25,1,2,0,8\n", {"columns": "c"}),
        ("date,x,y,T\n2026-05-05,0.5,0,7\n2026-05-04,0.25,1,8\n", {"time_unit": "d"}),
    ],
)
def test_the_same_samples_in_many_tables(text, options):
    found = read(text, **options)
    assert np.c_[found.t, found.places, found.u].tolist() == [[0, 0.25, 1, 8], [1, 0.5, 0, 7]]


@pytest.mark.parametrize(
    "text, said",
    [
        ("t,x,u\n1,0.5,7\n", "names 't', 'x', 'u', but the case needs the columns t, x, y and"),
        ("t,x,y,z,u\n1,0.5,0,0,7\n", "needs the columns t, x, y and"),
        ("x,y,u\n0.5,0,7\n1,0,7\n", "needs the columns t, x, y and"),
        ("1,0.5,7\n", "has 3 columns and no header"),
        ("t,x,y,a,b\n1,0.5,0,7,8\n", "--column"),
        ("t,x,y,u\n1,0.5,0,7\n1,,0,7\n1,1,1,7\n", "line 3: has a value, but lacks a coordinate"),
        ("t,x,y,u\n1,0.5,0,7\n1,1,3,7\n", "y reach from 0 to 3, but the domain goes from 0 to 1"),
        ("t,x,y,u\n1,0.5,0,7\n2,1,1,7\n", "times reach from 1 to 2, but the run"),
        ("t,x,y,u\n", "no rows"),
    ],
)
def test_bad_files(text, said):
    with pytest.raises(wsld_mpi.InputError, match=f"^s.csv: .*{said}"):
        read(text)


@pytest.mark.parametrize(
    "options, said",
    [({}, "--observed, or samples with --profiles"), ({"profiles": np.ones((3, 9))}, "shape")],
)
def test_bad_arguments(options, said):
    with pytest.raises(wsld_mpi.InputError, match=said):
        wsld_mpi.fit(wsld_mpi.Case(**river(TRUTH)), None, ["D"], **options)
