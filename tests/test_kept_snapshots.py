"""The snapshots that `solve` keeps in memory when it has no output."""

import pytest
from commands import on_ranks

import wsld_mpi


def test_snapshots_that_cannot_fit_are_refused_with_the_cure():
    case = wsld_mpi.Case(
        x={"range": [0, 1], "cells": 512, "alpha": 2, "riesz": 1},
        y={"range": [0, 1], "cells": 512, "alpha": 2, "riesz": 1},
        time={"end": 1, "steps": 10**6},
        output={"snapshots": 10**6},
    )
    with pytest.raises(wsld_mpi.InputError, match=r"2\.11 TB.*output file.*output\.snapshots"):
        wsld_mpi.solve(case)


@pytest.mark.parametrize("ranks", [3, 4])
@pytest.mark.usually(first=1)
def test_every_rank_gets_whole_snapshots(ranks):
    on_ranks("kept_snapshots.py", ranks)
