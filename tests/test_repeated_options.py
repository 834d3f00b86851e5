"""No option that is given twice is dropped in silence."""

from pathlib import Path

import pytest
from commands import the_error, wsld

from wsld_mpi import InputError
from wsld_mpi.cli.arguments import parse


def test_two_outputs_are_refused_before_anything_is_written():
    done = wsld("paper-1d", "--output", "a.h5", "--output=b.h5", code=2)
    assert "--output: is given twice, as a.h5 and as b.h5" in the_error(done)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "line",
    [
        "fit c.toml --vary D --observed a.csv --marker -999 --marker 0",
        "run c.toml --wall-time 1m --wall-time 2m",
        "converge c.toml --refine both --refine time",  # the first is the default
        "plot r.h5 --time 0 --time 1",
        "stability --alpha 1.2 --alpha 1.8",
        "stability --shifts 1 2 --shifts -1,2",
    ],
)
def test_two_values_are_refused(line):
    with pytest.raises(InputError, match=f"{line.split()[-2]}: is given twice"):
        parse(line.split())


def test_the_same_value_and_a_flag_may_be_repeated():
    options, _ = parse(["c.toml", "--output", "a.h5", "--resume", "--output", "./a.h5", "--resume"])
    assert options.output == Path("a.h5") and options.resume


def test_one_dash_is_a_slip_on_our_options_and_right_on_petscs():
    with pytest.raises(InputError, match="-levels: our options start with two dashes"):
        parse(["converge", "c.toml", "-levels", "3"])
    options, petsc = parse(["c.toml", "--quiet", "-help", "-version"])
    assert options.quiet and petsc == ["-help", "-version"]


def test_lists_add_up():
    line = "fit c.toml --observed a.csv --vary D --set a=1 --vary v k --set a=2"
    options, _ = parse(line.split())
    assert options.vary == ["D", "v", "k"] and options.set == ["a=1", "a=2"]
