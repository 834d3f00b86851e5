import numpy as np
import pytest
from commands import on_ranks, read, run, write_case
from problems import changed, distance, uneven

from wsld_mpi.grid import Grid
from wsld_mpi.parallel import ownership


@pytest.mark.parametrize("ranks", [3, 1, 2, 7])
@pytest.mark.usually(first=2)
def test_every_path_agrees_with_the_dense_solver(ranks):
    assert on_ranks("agreement.py", ranks).stdout.count("checked") == ranks


def test_library_on_several_ranks():
    assert on_ranks("library.py", 3).stdout.count("checked") == 3


@pytest.mark.parametrize("cells", [(70,), (60, 700)])
@pytest.mark.usually(first=1)
def test_batches_agree_with_the_distributed_matrix(cells):
    case = write_case(changed(uneven(*cells), solver__rtol=1e-12))
    run(case, "--output", "batches.h5", ranks=2)
    view = run(case, "--output", "one.h5", "-wsld_distributed", "-ksp_view", ranks=3).stdout
    assert (
        "KSP Object: 3 MPI processes" in view and f"rows={np.prod(np.subtract(cells, 1))}" in view
    )
    assert distance(read("one.h5", "u"), read("batches.h5", "u")) < 1e-8


@pytest.mark.parametrize("option", [[], ["--single-writer"]])
@pytest.mark.usually(first=1)
def test_ranks_without_data_write_the_same_file(option):
    case = write_case(uneven(4, 2))
    run(case, "--output", "one.h5")
    run(case, "--output", "four.h5", *option, ranks=4)
    assert np.abs(read("one.h5", "u")).max() > 0.1
    assert distance(read("one.h5", "u"), read("four.h5", "u")) < 1e-9


@pytest.mark.parametrize("ranks", [1, 6, 7, 64])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_each_node_has_one_owner_and_no_rank_has_much(ranks, axis):
    interior = Grid(((0, 1),) * 3, (8, 9, 10)).interior
    blocks = ownership.whole_lines(interior.nodes, axis, ranks)
    owners = np.zeros(interior.shape, int)
    for block in blocks:
        owners[interior.index(block)] += 1
        assert block.nodes[axis] == interior.nodes[axis]
    assert (owners == 1).all()
    assert max(block.size for block in blocks) <= 2.3 * interior.size / ranks
