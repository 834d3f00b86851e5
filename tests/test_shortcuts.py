"""Each shortcut takes the same steps as the plain path."""

from dataclasses import replace

import numpy as np
import pytest
from problems import changed, distance, solve, uneven

from wsld_mpi.planning import method, plan

LINE, PLANE, BOX = uneven(12), uneven(6, 7), uneven(4, 5, 4)
FACTORED = {"scheme__splitting": "peaceman-rachford"}
ONE_SIDED = {"x__right": 0}  # the paper's form then takes a value at the upper end
VALUES = {"x__boundary": [0, "y"], **ONE_SIDED}
CLOSED = {"x__boundary": ["no-flux", "no-flux"]}
INLET = {"x__boundary": [{"flux": 1}, "outflow"], "x__velocity": 1}
DECAY = {"problem__reaction": "-30 * u"}
# A switch within a step changes the matrices, and so ends what a step carries to the next.
SWITCH = {"y__left": "1 + (t > 0.05)", "time__damped_steps": 1}

CASES = [
    ("CrankNicolson", changed(LINE, x__boundary=[0, "sin(20 * t)"], x__left="1 + t", **ONE_SIDED)),
    ("CrankNicolson", changed(LINE, time__order=4, **INLET)),
    ("CrankNicolson", changed(PLANE, scheme__splitting="none", **VALUES)),
    ("PeacemanRachford", changed(PLANE, **VALUES, **SWITCH)),
    ("PeacemanRachford", changed(PLANE, time__order=4, **CLOSED)),
    ("PeacemanRachford", changed(PLANE, time__tolerance=1e-2, problem__reaction="-u**2")),
    ("PeacemanRachford", changed(BOX, **FACTORED, **CLOSED, **SWITCH)),
    ("CrankNicolson UniformDecay", changed(LINE, **INLET, **DECAY)),
    ("PeacemanRachford UniformDecay", changed(PLANE, **VALUES, **DECAY, **SWITCH)),
    ("PeacemanRachford UniformDecay", changed(PLANE, **CLOSED, **DECAY)),
    ("PeacemanRachford", changed(BOX, **FACTORED, **DECAY)),
    ("UniformDecay", changed(PLANE, **INLET, **DECAY)),
    ("UniformDecay", changed(BOX, scheme__splitting="hundsdorfer-verwer", **CLOSED, **DECAY)),
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("shortcuts, tables", CASES)
def test_a_shortcut_changes_neither_the_solution_nor_the_budget(shortcuts, tables, monkeypatch):
    passed_over = set()

    def without_shortcuts(model, plain):
        fast = method.with_shortcuts(model, plain)
        names = {part: getattr(fast, part).__name__ for part in ("scheme", "stepper")}
        parts = [part for part, name in names.items() if name in shortcuts.split()]
        passed_over.update(names[part] for part in parts)
        return replace(fast, **{part: getattr(plain, part) for part in parts})

    found = solve(tables, solver__rtol=1e-13)
    monkeypatch.setattr(plan, "with_shortcuts", without_shortcuts)
    expected = solve(tables, solver__rtol=1e-13)
    assert passed_over == set(shortcuts.split())
    assert distance(found.u[:], expected.u[:]) < 1e-10
    for name in {"mass", "inflow", "added", "end_flux"} & {*expected.diagnostics}:
        np.testing.assert_allclose(
            found.diagnostics[name], expected.diagnostics[name], rtol=0, atol=1e-9
        )
