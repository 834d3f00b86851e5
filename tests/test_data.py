from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import read, run, write_case
from problems import changed, distance, solve, uneven

import wsld_mpi
from wsld_mpi import InputError

LINE, PLANE = uneven(6), uneven(6, 4)
X, Y = np.linspace(0, 1.5, 7), np.linspace(0.25, 2.5, 5)
ROWS = [(0, 1), (0.5, 2.5), (1, 0.125), (1.5, 3)]


def initial(tables, **data):
    return solve(tables, problem__initial=data).u[0]


def table(header="x,value", delimiter=",", decimal=".", rows=ROWS):
    lines = [delimiter.join(str(cell).replace(".", decimal) for cell in row) for row in rows]
    return "\n".join([header, *lines]) + "\n"


@pytest.mark.parametrize("ranks", [1, 3])
def test_arrays_equal_the_expressions_that_made_them(ranks, tmp_path):
    (tmp_path / "in").mkdir()
    left = 1 + X * Y[:, None] ** 2
    left[0, 0] = np.nan  # end nodes are not used
    np.save("in/left.npy", np.asfortranarray(left))
    with h5py.File("in/k.h5", "w") as file:
        file["fields/k"] = X + 2 * Y[:, None]
    k = {"file": "k.h5", "dataset": "/fields/k"}
    case = changed(PLANE, x__left={"file": "left.npy"}, y__right=k, problem__source=k)
    run(write_case(case, "in/case.toml"), ranks=ranks)
    same = {"x__left": "1 + x * y**2", "y__right": "x + 2 * y", "problem__source": "x + 2 * y"}
    assert distance(read("case.h5", "u"), solve(PLANE, **same).u[:]) < 1e-9


def test_an_array_of_the_wrong_shape_names_both():
    np.save("k.npy", np.ones((7, 5)))
    with pytest.raises(InputError, match=r"shape \(7, 5\).*needs \(5, 7\)"):
        initial(PLANE, file="k.npy")


def test_a_pickle_is_not_loaded():
    np.save("k.npy", np.array([{}] * 7), allow_pickle=True)
    with pytest.raises(InputError, match=r"k\.npy"):
        initial(LINE, file="k.npy")


def test_an_earlier_result_starts_a_run():
    with wsld_mpi.solve(wsld_mpi.Case(**PLANE), "old.h5") as old:
        assert distance(initial(PLANE, file="old.h5"), old.u[-1]) == 0
        assert distance(initial(PLANE, file="old.h5", dataset="/u", time=0.04), old.u[2]) == 0
        finer = initial(changed(PLANE, x__cells=12), file="old.h5", snapshot=1)
        assert distance(finer[:, 1::2], (old.u[1, :, 1:] + old.u[1, :, :-1]) / 2) < 1e-15
    with pytest.raises(InputError, match=r"covers x from 0 to 1\.5"):
        initial(changed(PLANE, x__range=[0, 2]), file="old.h5")
    with pytest.raises(InputError, match="is the input of"):
        wsld_mpi.solve(
            wsld_mpi.Case(**changed(PLANE, problem__initial={"file": "old.h5"})),
            "old.h5",
            force=True,
        )


def test_data_with_positions_is_interpolated():
    x, y = np.array([-1, 0.2, 0.3, 2]), np.array([3, 1, 0])
    with h5py.File("k.h5", "w") as file:
        file["x"], file["y"], file["k"] = x, y, (1 + x) * (2 + y[:, None])
    rows = [(b, (1 + a) * (2 + b), a) for a in x for b in y]
    Path("k.csv").write_text(table("Y (m);K;X (m)", ";", ",", rows))
    expected = ((1 + X) * (2 + Y[:, None]))[1:-1, 1:-1]
    for data in ({"file": "k.h5", "dataset": "k"}, {"file": "k.csv"}):
        assert distance(initial(PLANE, **data)[1:-1, 1:-1], expected) < 1e-14


@pytest.mark.parametrize(
    "data",
    [
        table().encode(),
        table("").encode("utf-8-sig"),
        table("Tiefe;Größe", ";", ",").replace("\n", "\r\n").encode("cp1252"),
        table("X\tVALUE", "\t", ",").encode("utf-16"),
        table("Survey 2024\n\n  x [m]   K [m/s]", "   ").encode(),
        table("# x value", " ", ",").encode(),
        table("well,x,value,note", rows=[("MW-1", *row, "checked") for row in ROWS]).encode(),
        table("x hydraulic conductivity", " ").encode(),
        table("2024,Site B\nx,k\nm,m/s").encode(),
        table("Well 7, north field,\nx,value\n,", rows=ROWS[::-1] + ROWS[:1]).encode(),
        table("sep=;\nvalue;x", ";", rows=[row[::-1] for row in ROWS]).encode(),
        table(",x,k", rows=[(n, *row) for n, row in enumerate(ROWS)]).encode(),
        b'"x","k"\n"0","1"\n"0,5","2,5"\n"1","1,25E-1"\n"1,5","3"',
    ],
)
def test_tables_as_people_save_them(data):
    Path("k.csv").write_bytes(data)
    assert (
        distance(initial(LINE, file="k.csv")[1:-1], np.interp(X, *zip(*ROWS, strict=True))[1:-1])
        < 1e-15
    )


@pytest.mark.parametrize(
    "text, message",
    [
        (table(rows=[*ROWS, (0.7, "")]), "line 6: has 1 value"),
        (table(rows=[(0.7, "n/a"), *ROWS]), "line 2: 'n/a'"),
        (table("", rows=[("?", 2), *ROWS]), "line 2: '\\?'"),
        (table(rows=[("n/a", "n/a"), *ROWS]), "line 2: 'n/a'"),
        (table(rows=[*ROWS, (0.7, "nan")]), "line 6: 'nan'"),
        (table(rows=[*ROWS, (0.5, 2)]), "line 6: repeats the position of line 3"),
        (table(decimal=","), r"line \d"),
        ("x;k\n0;1,000\n1;2,500\n2;7\n", "line 2: .*decimals or thousands"),
        ("x;k\n0;1,5\n1;2.5\n2;7,1\n", "line 3"),
        ("x,a,b\n0,1,2\n2,3,4\n", "line 1: has 3 columns"),
        (table(rows=ROWS[:3]), "covers x from 0 to 1"),
        (table("hydraulic conductivity x", " "), "line 1: names 3 columns"),
        (table(rows=[("#DIV/0!", 2), *ROWS]), "line 2: '#DIV/0!'"),
        (table(rows=[*ROWS, ("#N/A", 2)]), "line 6: '#N/A'"),
        ("", "no line holds"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(text, message):
    Path("k.csv").write_text(text)
    with pytest.raises(InputError, match=f"problem.initial: .*{message}"):
        initial(LINE, file="k.csv")


def test_a_gap_in_a_grid_is_named():
    Path("k.csv").write_text("x,y,k\n0,0,1\n2,0,1\n2,3,1\n")
    with pytest.raises(InputError, match="x = 0, y = 3 is missing, next to line 4"):
        initial(PLANE, file="k.csv")
