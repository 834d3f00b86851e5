"""The flux-averaged concentration, at outlets and planes."""

import numpy as np
import pandas
import pytest
from commands import run, the_error, write_case, wsld
from scipy.special import erfc

import wsld_mpi
from wsld_mpi.results.budget import effluents


def column(**x):
    """A step enters with the water, through a porosity of 0.4."""
    ends = [{"flux": "q"}, "outflow"]
    return {
        "define": {"D": 0.4, "q": 0.8},
        "x": {"range": [0, 24], "cells": 192, "alpha": 2, "left": "D", "velocity": "q"}
        | {"boundary": ends, **x},
        "problem": {"capacity": 0.4},
        "time": {"end": 4, "steps": 80},
        "output": {"planes": [{"x": 4}]},
        "solver": {"method": "direct"},
    }


def ogata_banks(t, x=4, v=2, d=1):
    """The flux concentration behind an inlet with a given flux (Kreft and Zuber, 1978)."""
    spread = 2 * np.sqrt(d * t)
    return (erfc((x - v * t) / spread) + np.exp(v * x / d) * erfc((x + v * t) / spread)) / 2


def test_the_effluent_of_a_step():
    run(write_case(column()))
    wsld("export", "case.h5", "--effluent")
    table = pandas.read_csv("case.csv")
    assert [*table] == ["from t", "to t", "effluent at x=24", "effluent at x=4"]
    exact = ogata_banks((table["from t"] + table["to t"]) / 2)
    np.testing.assert_allclose(table["effluent at x=4"], exact, atol=2e-3)
    assert wsld("plot", "case.h5", "--effluent", "--log").stderr == ""


def test_a_fit_follows_the_flow_that_it_varies():
    t, case = np.linspace(0.5, 4, 12), wsld_mpi.Case(**column(cells=96))
    start = case.replace({"define.q": 0.7, "define.D": 0.45, "time.steps": 40})
    found = wsld_mpi.fit(start, (t, ogata_banks(t)), ["D", "q"], effluent="x=4")
    assert found.values == pytest.approx({"D": 0.4, "q": 0.8}, rel=2e-2)
    with pytest.raises(wsld_mpi.InputError, match="no water flows out at x=0"):
        wsld_mpi.fit(case, (t, t), ["D"], effluent="x=0")


@pytest.mark.parametrize("time", [{}, {"tolerance": 1e-3}, {"order": 4}, {"alpha": 0.7}])
def test_water_of_one_concentration_keeps_it_however_it_flows(time):
    """In layers, toward the lower end, and with a pause that cuts two steps."""
    flow = "(1 + 3 * (y > 0.9)) * (1 + t) * (abs(t - 1.1) > 0.47)"
    x = {"range": [0, 4], "cells": 16, "alpha": 1.6, "riesz": 4, "velocity": f"-{flow}"}
    case = wsld_mpi.Case(
        x=x | {"boundary": ["outflow", 3]},
        y={"range": [0, 2], "cells": 16, "alpha": 2, "left": 0.1, "boundary": ["no-flux"] * 2},
        problem={"initial": 3},
        time={"end": 2, "steps": 8} | time,
        output={"planes": [{"x": 1.3}, {"y": 1}]},
    )
    found = effluents(wsld_mpi.solve(case))
    assert [*found] == ["x=0", "x=1.3"]
    for curve in found.values():
        np.testing.assert_allclose(curve, [3, 3, 3, np.nan, np.nan, np.nan, 3, 3], rtol=1e-6)


def test_only_what_water_carries_has_an_effluent():
    tables = column(cells=24) | {"species": {"s": {"mobile": False}, "c": {}}}
    wsld_mpi.solve(wsld_mpi.Case(**tables | {"time": {"end": 1, "steps": 2}}), "r.h5").close()
    wsld("export", "r.h5", "--effluent")
    assert [*pandas.read_csv("r.csv")][2:] == ["effluent of c at x=24", "effluent of c at x=4"]
    done = wsld("plot", "r.h5", "--effluent", "--species", "s", code=2)
    assert "no effluent of s" in the_error(done)


def test_a_steady_column_passes_on_what_enters():
    wsld_mpi.solve(
        wsld_mpi.Case(**column(cells=24) | {"time": {"steady": True}, "output": {"probes": [[4]]}}),
        "r.h5",
    ).close()
    wsld("export", "r.h5", "--effluent")
    assert pandas.read_csv("r.csv")["effluent at x=24"].tolist() == pytest.approx([1])
    assert "one time only" in the_error(wsld("export", "r.h5", "--peaks", code=2))
