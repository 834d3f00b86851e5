import shutil

import dense
import h5py
import numpy as np
import pytest
import reference
from commands import assert_same_run, read, run, write_case, wsld
from field_cases import JUMP, LAYERED, SKEW_JUMP, filled_box, line
from problems import changed, distance, solve, tolerating, uneven

import wsld_mpi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("tables, peak", [(LAYERED, 0.0352), (JUMP, 0.0557)])
def test_layers_in_three_dimensions(tables, peak):
    u = solve(tables).u[-1]
    assert u.max() == pytest.approx(peak, rel=0.02) and u.min() >= 0


def test_check_and_info_say_what_was_chosen_and_the_printed_case_is_the_same():
    printed = wsld("check", write_case(LAYERED)).stdout
    run("case.toml", ranks=2)
    for text in (printed, wsld("info", "case.h5").stdout):
        assert "hundsdorfer-verwer, since x.riesz differs" in text
    with open("printed.toml", "w") as file:
        file.write(printed)
    again = wsld_mpi.solve(wsld_mpi.Case.load("printed.toml"))
    assert distance(again.u[:], read("case.h5", "u")) < 1e-9


def test_a_named_factored_form_runs_with_a_warning():
    with pytest.warns(RuntimeWarning, match="may be unstable in 3D"):
        solve(LAYERED, scheme__splitting="peaceman-rachford", time__steps=2, time__end=0.01)


@pytest.mark.parametrize("across", [0, 0.3])
def test_an_aquifer_with_flow_along_its_layers_stays_split(across):
    layer = "(1 + 9 * (abs(z - 0.5) < 0.2))"
    tables = {
        "x": line(0, 10, 40, 1.6, left=f"0.5 * {layer}", velocity=layer),
        "y": line(0, 4, 16, 1.8, riesz=f"0.1 * {layer}", velocity=f"{across} * {layer}"),
        "z": line(0, 1, 10, 2, riesz=f"0.01 * {layer}"),
        "problem": {"source": "exp(-(x - 2)**2 - (y - 2)**2)"},
        "time": {"end": 10, "steps": 50},
    }
    result = solve(tables)
    assert result.choices["splitting"].value == "hundsdorfer-verwer"
    unsplit = solve(tables, scheme__splitting="none", time__steps=20, time__damped_steps=20).u[-1]
    assert distance(result.u[-1], unsplit) < 0.01 * unsplit.max()


def test_a_steady_state_in_three_dimensions_does_not_depend_on_the_step():
    tables = filled_box(3, 8, 1.8, 1, 4, 60)
    assert distance(solve(tables).u[-1], solve(tables, time__steps=240).u[-1]) < 1e-6


# Each axis has a medium of its own, so no norm serves both.
MEDIA = np.exp(2.5 * np.random.default_rng(4).normal(size=(2, 13, 13)))
GROWING = {
    "x": line(0, 1, 12, 1.8, left=MEDIA[0], right=MEDIA[0]),
    "y": line(0, 1, 12, 1.8, left=MEDIA[1], right=MEDIA[1]),
    "problem": {"source": 1},
    "time": {"end": 2.5, "steps": 50},
    "output": {"probes": [[0.5, 0.5]], "snapshots": 50},
}


def test_a_splitting_that_grows_gives_way_to_the_unsplit_scheme():
    result = solve(GROWING)
    assert "grew unstable" in result.choices["splitting"].reason
    unsplit = solve(GROWING, scheme__splitting="none")
    assert distance(result.u[:], unsplit.u[:]) < 1e-8
    assert distance(result.probes.u, unsplit.probes.u) < 1e-8
    expected, _ = reference.Equation(GROWING).solve()
    assert reference.error(result, expected) < 0.02
    *_, last = wsld_mpi.states(wsld_mpi.Case(**GROWING))
    assert distance(last.u, unsplit.u[-1]) < 1e-8


@pytest.mark.usually(first=0)
def test_a_run_that_gave_its_splitting_up_resumes_unsplit():
    for name, medium in zip("xy", MEDIA, strict=True):
        np.save(f"{name}.npy", medium)
    files = {f"{n}__{side}": {"file": f"{n}.npy"} for n in "xy" for side in ("left", "right")}
    case = write_case(changed(GROWING, **files))
    assert "none, since the splitting grew" in run(case, ranks=2).stdout
    shutil.copy("case.h5", "whole.h5")
    with h5py.File("case.h5", "r+") as file:  # as if killed near the end
        file["t"][-3:] = np.nan
    assert "resumed from step 47" in run(case, "--resume", ranks=3).stdout
    assert_same_run("case.h5", "whole.h5")


def test_an_unstable_operator_is_named_and_its_cure_works():
    with pytest.warns(RuntimeWarning, match=r"operator in space.*scheme\.order = 1"):
        solve(SKEW_JUMP)
    assert solve(SKEW_JUMP, scheme__order=1).u[-1].max() == pytest.approx(0.119, rel=0.02)


@pytest.mark.parametrize(
    "splitting, cells",
    [
        ("douglas", (5, 4, 6)),
        ("hundsdorfer-verwer", (5, 4, 6)),
        ("hundsdorfer-verwer", (6, 7)),
        ("hundsdorfer-verwer", (9,)),
    ],
)
@tolerating("scheme.splitting = .douglas. may be unstable")
def test_a_named_splitting_follows_its_formula(splitting, cells):
    tables = changed(uneven(*cells), scheme__splitting=splitting, x__velocity="sin(9 * t) - x")
    assert reference.error(solve(tables), dense.solve(tables)) < 1e-8
