import os
import pty
import subprocess
from pathlib import Path

import pytest
import tomli
from commands import (
    ROOT,
    execute,
    finish,
    launch,
    python,
    read,
    started,
    the_error,
    write_case,
    wsld,
)
from problems import changed, manufactured, pulse, uneven

from wsld_mpi import examples


def test_the_run_script_solves_the_papers_example_from_any_folder():
    out = execute([ROOT / "scripts/run", "-n", "2"]).stdout
    for words in (
        "step 200/200",
        "80 x 80 cells on 2 ranks",
        "iterations",
        "max error",
        "paper-2d.h5",
    ):
        assert words in out
    assert "\r" not in out and read("paper-2d.h5", "diagnostics/max_error")[-1] < 1e-4


def test_a_terminal_gets_a_bar():
    screen, terminal = pty.openpty()
    command = python("-m", "wsld_mpi", write_case(uneven(8)), ranks=2)
    with started(command, stderr=terminal, stdout=subprocess.PIPE) as process:
        assert "step 1/5" not in finish(process).stdout
    assert b"0/5 [" in os.read(screen, 10_000)
    os.close(screen)
    os.close(terminal)


def test_outputs_are_numbered_refused_or_replaced():
    case = write_case(uneven(8))
    done = wsld(case, "--quiet", "--no-estimate")
    assert done.stdout == done.stderr == ""
    wsld("run", case)
    assert "--force" in the_error(wsld(case, "--output", "case.h5", code=2))
    wsld(case, "--output", "case.h5", "--force", "--set", "x.cells=4")
    assert sorted(os.listdir()) == ["case-2.h5", "case.h5", "case.toml"]
    assert len(read("case.h5", "x")) == 5 and len(read("case-2.h5", "x")) == 9


def test_the_summary_recommends_direct_only_where_it_would_pay():
    words = "aquifer", "--set", "time.steps=100000", "--wall-time", "0s"
    assert '"direct" would save' in wsld(*words, code=75).stdout
    assert '"direct"' not in wsld(*words, "--set", "scheme.splitting=none", code=75).stdout
    assert '"direct"' not in wsld(write_case(uneven(20, 20)), "--no-estimate").stdout


def test_the_summary_says_that_direct_leaves_ranks_idle_in_1d():
    case = write_case(changed(uneven(20), solver__method="direct"))
    assert "one rank only" in wsld(case, ranks=2).stdout
    assert "one rank only" not in wsld(case).stdout


@pytest.mark.parametrize(
    "words, useful",
    [("paper-1d", 1), ("paper-2d", 3), ("paper-2d --set solver.method=direct", 1), ("puff-3d", 96)],
)
@pytest.mark.usually(first=2)
def test_the_run_script_picks_ranks_by_the_size_of_the_case(words, useful, all_cores):
    out = execute([ROOT / "scripts/run", "check", *words.split()]).stdout
    assert f"on {min(useful, all_cores)} rank(s)" in out


def test_examples_are_listed_and_printed_once():
    assert [
        line.split()[0] for line in wsld("examples", ranks=2).stdout.splitlines()
    ] == examples.names()
    assert wsld("examples", "paper-1d").stdout == examples.text("paper-1d")


def test_check_prints_the_resolved_case_and_estimates():
    out = wsld("check", "paper-2d", "--set", "x.cells=1e3", "--ranks", "8").stdout
    assert tomli.loads(out)["x"]["cells"] == 1000 and os.listdir() == []
    assert "Memory per rank" in out and "File size: 7.17 MB" in out


@pytest.mark.parametrize(
    "words, verdict",
    [
        ("--shifts 1,-2", "\nstable for alpha = 1.0001 to 2"),
        ("--order 4 --shifts -4,-1,1,2 --alpha 1.5", "\nstable for alpha = 1.5\n"),
        ("--shifts 1,0 --alpha 1.2 1.8 --output f.png", "unstable for alpha = 1.2 to 1.8"),
        ("--shifts 0", "unstable"),
        ("--order 5 --alpha 1.02 --tempering 0.1", "\nstable for alpha = 1.02\n"),
        ("--order 5 --alpha 1.02 --tempering 0.48", "unstable for alpha = 1.02\n"),
    ],
)
def test_stability(words, verdict):
    command = launch if "f.png" in words else wsld
    assert verdict in command("stability", *words.split()).stdout
    assert Path("f.png").exists() == ("f.png" in words)


SMOOTH = manufactured([1.5], 20, 10)


def without_exact(tables):
    return tables | {"problem": {k: v for k, v in tables["problem"].items() if k != "exact"}}


@pytest.mark.parametrize(
    "tables", [manufactured([1.5], 20, 2), without_exact(manufactured([1.5, 1.3], 28, 4))]
)
@pytest.mark.usually(first=1)
def test_converge_finds_the_order(tables):
    outputs = "--output", "orders.csv", "--output", "orders.png"
    assert "meets the scheme's 4" in wsld("converge", write_case(tables), *outputs, ranks=3).stdout
    assert 3.7 < float(Path("orders.csv").read_text().split(",")[-1]) < 4.4
    assert Path("orders.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "tables, options, cause",
    [
        (SMOOTH, "--refine space", "time error"),
        (changed(SMOOTH, solver__rtol=1e-3, solver__guess="zero"), "", "solver's tolerance"),
        (
            changed(pulse(1.5, 0.5), x__cells=32, time__steps=20),
            "--levels 3",
            'walls = "corrected"',
        ),
        (manufactured([1.5], 20, 10, power=2), "", "not smooth at the ends"),
    ],
)
@pytest.mark.usually(first=2)
def test_converge_names_the_cause_of_a_low_order(tables, options, cause):
    out = " ".join(wsld("converge", write_case(tables), *options.split()).stdout.split())
    assert "is below the scheme's 4" in out and cause in out


@pytest.mark.parametrize(
    "settings, refine, cause, no_cause",
    [
        ({"time__steps": 3}, "space", 'scheme.walls = "corrected"', "time error"),
        (
            {
                "time__steps": 20,
                "time__order": 4,
                "problem__source": "cos(3 * t) * exp(-((x - 0.5) / 0.12)**2)",
            },
            "time",
            "time.damped_steps = 0",
            "cells.",
        ),
        ({"time__steps": 20, "problem__exact": 0}, "time", "error in space", "damped"),
    ],
)
def test_converge_names_only_what_its_runs_show(settings, refine, cause, no_cause):
    case = write_case(changed(pulse(1.5, 0.5, cells=32), **settings))
    command = launch if refine == "space" else wsld  # one of them, in a fresh process
    out = " ".join(command("converge", case, "--refine", refine).stdout.split())
    assert cause in out and no_cause not in out
