import math
from pathlib import Path

import numpy as np
import pytest
import tomli
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from problems import changed, uneven

from wsld_mpi import Case, InputError, solve
from wsld_mpi.case import expression
from wsld_mpi.case.duration import parse_duration
from wsld_mpi.case.evaluation import Evaluator
from wsld_mpi.case.schema import KEYS
from wsld_mpi.case.source import parse_settings

PLANE = uneven(8, 6)
TEXT = tomli_w.dumps(PLANE)
MANY = settings(max_examples=600, suppress_health_check=[HealthCheck.function_scoped_fixture])


def value(text, **variables):
    return Evaluator(expression.parse(text, {}), {})(**variables)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("2 * 3^2", 18),
        ("-2^2 + 2**-1", -3.5),
        ("2^3^2", 512),
        ("(1 < x) + (x <= 2) - (x == 2) + (0 < x < 1)", 1),
        ("where(x > 1, min(x, 5, 3), log(-1))", 2),
        ("gamma(x + 2) * erf(0) + erfc(0) + max(abs(-e), pi)", 1 + math.pi),
        ("3 − x × 1e-1", 2.8),
        ("007 +\n .5", 7.5),
    ],
)
def test_expressions(text, expected):
    assert value(text, x=2.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('touch done')",
        "x.real",
        "[x for x in (1, 2)]",
        "(lambda: 1)()",
        "x if x else 1",
        "9**9**9**9",
        "1,5",
        "2x",
        "(" * 500 + "1" + ")" * 500,
        "-" * 10_000 + "1",
        "x+" * 50_000 + "1",
    ],
)
def test_text_is_never_run_and_never_hangs(text):
    with pytest.raises(InputError, match=r"^problem\.initial: "):
        Case(**changed(PLANE, problem__initial=text))
    assert not Path("done").exists()


def test_definitions_that_double_do_not_explode():
    define = {"d0": "x"} | {f"d{k + 1}": f"(d{k} + d{k}) / 2" for k in range(200)}
    result = solve(Case(define=define, **changed(uneven(8), problem__initial="d200")))
    np.testing.assert_allclose(result.u[0, 1:-1], result.x[1:-1])


def test_steady_parts_are_evaluated_once_on_their_own_axes():
    shapes = []
    spy = expression.combine(lambda x: shapes.append(x.shape) or x, expression.variable("x"))
    root = expression.parse("t * y * spy", {"spy": spy})
    evaluate = Evaluator(root, {"x": np.ones((1, 5)), "y": np.ones((4, 1))})
    assert [evaluate(t=t).sum() for t in (1.0, 2.0)] == [20, 40] and shapes == [(1, 5)]


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"x__cels": 4}, r"x\.cels: unknown key; did you mean cells"),
        ({"x__Alpha": 1.5}, "did you mean alpha"),
        ({"Time__end": 1}, "did you mean time"),
        ({"x__alpha": 1}, r"x\.alpha: must be above 1"),
        ({"x__cells": 2.5}, r"x\.cells: expected a whole number"),
        ({"x__cells": True}, r"x\.cells: expected a number"),
        ({"y__range": [1, 0]}, r"y\.range"),
        ({"x__left": "x - 1"}, r"x\.left: is negative .* at x = 0\.1875"),
        ({"y__right": "1 / (x - 0.75)**2"}, r"y\.right: is not finite .* at x = 0\.75"),
        ({"x__left": "0.05 - t"}, r"x\.left: is negative .* t = 0\.0"),
        ({"x__riesz": 1}, "replaces left and right"),
        ({"problem__initial": "z"}, "depends on z"),
        ({"problem__source": "u"}, "depends on u"),
        ({"problem__source": "sine(x)"}, "did you mean sin"),
        ({"problem__releases": [{"at": [9, 1], "mass": 1}]}, "x = 9 lies outside"),
        ({"output__probes": [[1]]}, r"output\.probes: expected a list of 2"),
        ({"output__times": [5]}, "outside the run"),
        ({"solver__guess": "prev"}, "did you mean previous"),
        ({"time__order": 3}, "2 or 4"),
        ({"scheme__shifts": [1, 0]}, r"unstable.*\[1, 2\] work"),
        ({"scheme__shifts": [0], "scheme__order": 1}, "unshifted"),
        ({"scheme__shifts": [1, 2, 1, 2]}, "degenerate"),
        ({"scheme__shifts": [1, 2, -2]}, "give the order too"),
        ({"x__cells": 10**7, "y__cells": 10**7}, "too big for memory"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        solve(Case(**changed(PLANE, **settings)))


def test_only_interior_nodes_are_checked():
    assert solve(Case(**changed(uneven(8), x__left="1 / x"))).status == "finished"


def test_the_stored_case_is_complete_and_gives_itself():
    stored = Case(**changed(PLANE, scheme__shifts=[1, 2, 1, -2], x__cells=1e1)).to_toml()
    tables = tomli.loads(stored)
    assert tables["scheme"]["order"] == 3 and tables["solver"]["rtol"] == 1e-10
    assert "cells = 10\n" in stored and Case(**tables).to_toml() == stored


@pytest.mark.parametrize(
    "output, times",
    [
        ({}, [0, 1, 2, 3, 4, 5]),
        ({"snapshots": 2}, [0, 3, 5]),
        ({"times": [0.05, 0.021, 0.02]}, [0, 1, 3, 5]),
    ],
)
def test_snapshot_times(output, times):
    np.testing.assert_allclose(solve(Case(**PLANE, output=output)).t, 0.02 * np.array(times))


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        f"# Größe in µm\n{TEXT}".encode("cp1252"),
        TEXT.replace(" - ", " − ").replace(" * ", " × ").encode(),
    ],
)
def test_files_as_editors_save_them(data):
    Path("case.toml").write_bytes(data)
    np.testing.assert_array_equal(solve(Case.load("case.toml")).u[:], solve(Case(**PLANE)).u[:])


@pytest.mark.parametrize(
    "text, message",
    [
        (TEXT.replace("0.25", "−0.25"), "minus sign"),
        (TEXT.replace("1.3", "1,3"), "decimals are written"),
        ("#" * (2 << 20), "too large"),
        ("a" + ".a" * 50_000 + " = 1", "nested too deeply"),
        ("a = " + "[" * 50_000, "nested"),
    ],
    ids=range(5),
)
def test_a_file_that_is_no_toml_is_explained(text, message):
    Path("case.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        Case.load("case.toml")


def test_settings_are_toml_or_else_text():
    words = ["a=512", "b=2*x", "c=[0, 1]", 'd="1"', "e=1\nf=2", "g=x<=1"]
    assert [*parse_settings(words).values()] == [512, "2*x", [0, 1], "1", "1\nf=2", "x<=1"]


def test_durations():
    texts = ["90s", "20m", "1:30:00", "1h30m", "2-00:00:01", "0.5s"]
    assert [*map(parse_duration, texts)] == [90, 1200, 5400, 5400, 172801, 0.5]
    with pytest.raises(InputError, match="unit"):
        parse_duration("90")


def gives_a_case_or_an_input_error(make):
    try:
        assert "[solver]" in make().to_toml()
    except InputError as error:
        assert str(error)


WORDS = st.sampled_from([*"xyt1.e+-*/^(),<=! ", "**", "sin", "max", "where", "1e999", "_", "é"])
FORMULAS = st.lists(WORDS, max_size=12).map("".join) | st.text(max_size=20)
VALUES = st.recursive(
    FORMULAS | st.integers() | st.floats() | st.booleans() | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from(["file", "at", "mass", "dataset"]), inner, max_size=2)
    ),
    max_leaves=6,
)


@MANY
@given(FORMULAS)
def test_any_expression(text):
    gives_a_case_or_an_input_error(lambda: Case(**changed(PLANE, problem__source=text)))


@MANY
@given(st.sampled_from([f"{t}__{key}" for t, keys in KEYS.items() for key in keys]), VALUES)
def test_any_value(key, given_value):
    gives_a_case_or_an_input_error(lambda: Case(**changed(PLANE, **{key: given_value})))


@MANY
@given(
    st.integers(0, len(TEXT)), st.integers(0, 9), st.binary(max_size=6) | FORMULAS.map(str.encode)
)
def test_any_edit_of_a_file(place, removed, added):
    Path("case.toml").write_bytes(TEXT[:place].encode() + added + TEXT[place + removed :].encode())
    gives_a_case_or_an_input_error(lambda: Case.load("case.toml"))


def test_a_printed_case_has_a_line_for_each_key_and_keeps_the_order_of_its_names():
    name = "a long name " * 10 + ".npy"
    np.save(name, np.ones(9))
    tables = changed(uneven(8), x__left="D", output__probes=[[k / 37] for k in range(30)])
    tables["define"] = {"κ": {"file": name}, "D": "2 * κ"}
    text = Case(**tables).to_toml()
    assert Case(**tomli.loads(text)).to_toml() == text
    assert "range = [0.0, 1.5]\n" in text and len(text.splitlines()) < 55
