"""Times and coordinates are printed with digits enough, wherever zero lies."""

import pytest
from commands import read, run, the_error, write_case, wsld
from problems import changed

import wsld_mpi
from wsld_mpi.figures import fields
from wsld_mpi.units import position_text, text_outside, text_within

SURVEY = {
    "x": {"range": [5_000_000, 5_000_004], "cells": 16, "alpha": 1.7, "riesz": 1e-5},
    "problem": {"initial": "exp(-4 * (x - 5000002)**2)"},
    "time": {"start": 1_700_000_000, "end": 1_700_003_600, "steps": 6},
    "output": {"probes": [[5_000_001], [5_000_002.5]], "snapshots": 3},
}


def test_near_zero_a_position_has_six_digits():
    for value in (0, 1 / 3, 2 / 3, -1 / 7, 1e-9 / 3, 1e12 / 3):
        assert position_text(value, 0) == text_within(value, (-value, value)) == f"{value:g}"
    assert text_within(1 / 3, (1 / 3, 1)) == "0.333333"


@pytest.mark.parametrize("origin", [1e3, -5e6, 1.7e9, 1.7e12])
@pytest.mark.parametrize("length", [10, 3600, 3e7])
def test_the_thousandths_of_an_axis_are_told_apart(origin, length):
    ends = origin, origin + length
    for value in (origin + length * k / 1000 for k in range(1001)):
        assert float(text_within(value, ends)) == pytest.approx(value, rel=0, abs=length / 2000)


def test_a_position_just_outside_does_not_read_like_the_end():
    assert text_outside(1.0000001, (0, 1)) == "1.0000001"
    assert [text_outside(float(word), (0, 1)) for word in ("inf", "nan")] == ["inf", "nan"]


def test_the_commands_tell_the_times_of_a_unix_clock_apart():
    printed = run(write_case(SURVEY)).stdout
    assert "t = 1700000600," in printed and "steps to t = 1700003600" in printed
    described = wsld("info", "case.h5").stdout
    assert "t = 1700000000, 1700001200, 1700002400, 1700003600" in described
    assert "e+09" not in printed + described
    assert "at t = 1700001200" in wsld("export", "case.h5", "--time", 1_700_001_000).stdout
    refused = the_error(wsld("export", "case.h5", "--time", 1_700_003_700, code=2))
    assert "1700003700: the snapshots reach from 1700000000 to 1700003600" in refused


def test_a_figure_tells_its_times_and_probes_apart():
    result = wsld_mpi.solve(wsld_mpi.Case(**SURVEY))
    views = fields.choose_views(result, 2, None)
    profiles, probes, _ = fields.field_figure([views], 2, log=False, history=True).axes
    assert profiles.get_title() == "up to t = 1700002400"
    assert probes.get_legend_handles_labels()[1] == ["x = 5000001", "x = 5000002.5"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"x__range": [5_000_004, 5_000_000]}, r"not \[5000004, 5000000\]"),
        ({"time__end": 1_699_999_999}, "after time.start, 1700000000, not 1699999999"),
        ({"output__probes": [[5_000_004.5]]}, "5000004.5 lies outside .* 5000000 to 5000004$"),
        ({"output__times": [1_700_003_601]}, "1700003601 lies outside .* 1700000000 to 1700003600"),
        ({"problem__releases": [{"at": [5_000_001], "mass": 1}]}, "starts at 1700000000 "),
        ({"problem__initial": "1 / (x - 5000001.25)"}, "at x = 5000001.25;"),
    ],
)
def test_an_error_tells_its_positions_apart(settings, message):
    with pytest.raises(wsld_mpi.InputError, match=message):
        wsld_mpi.solve(wsld_mpi.Case(**changed(SURVEY | {"output": {}}, **settings)))


def test_a_start_is_not_taken_from_a_snapshot_at_another_time():
    wsld_mpi.solve(wsld_mpi.Case(**SURVEY), "first.h5").close()

    def starting_at(time):
        tables = changed(SURVEY, problem__initial={"file": "first.h5", "time": time})
        return wsld_mpi.solve(wsld_mpi.Case(**tables)).u[0]

    assert starting_at(1_700_001_200) == pytest.approx(read("first.h5", "u")[1])
    with pytest.raises(wsld_mpi.InputError, match="t = 1700001000; the nearest is 1700001200"):
        starting_at(1_700_001_000)
