"""The commands around a run, on cases with several species."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import xarray
from commands import ROOT, execute, python, run, the_error, write_case, wsld
from PIL import Image
from problems import distance

import wsld_mpi
from wsld_mpi.figures import fields
from wsld_mpi.studies.fitting.measurements import Measurements

KEPT = ROOT / "tests/format-2"
FINISHED = KEPT / "species-finished.h5"
PROBES = [1.0, 2.5]


def table(path):
    return pandas.read_csv(path, float_precision="round_trip")


def chain(**define):
    """a decays into b, which is counted in units a million times as large."""
    return {
        "define": {"k": 0.5, "m": 0.2} | define,
        "x": {"range": [-12, 12], "cells": 96, "alpha": 2, "left": 0.25, "far_ends": False},
        "species": {
            "a": {"initial": "exp(-x**2)", "reaction": "-k * a"},
            "b": {"reaction": "1e-6 * k * a - m * b"},
        },
        "time": {"end": 4, "steps": 32},
        "output": {"probes": [[x] for x in PROBES]},
        "solver": {"method": "direct"},
    }


def exact(t, x):
    """Bateman's solution, for k = 0.5 and m = 0.2."""
    spread = np.exp(-(x**2) / (1 + t)) / np.sqrt(1 + t)
    return spread * np.exp(-0.5 * t), 1e-6 * spread * (np.exp(-0.2 * t) - np.exp(-0.5 * t)) * 5 / 3


def test_a_checkpoint_with_species_resumes_on_other_ranks():
    shutil.copytree(KEPT, ".", dirs_exist_ok=True)
    done = run("species.toml", "--output", "species-stopped.h5", "--resume", ranks=3)
    assert "resumed from step 2" in done.stdout
    with wsld_mpi.open_result("species-stopped.h5") as found, wsld_mpi.open_result(FINISHED) as to:
        for name in "as":
            assert distance(found[name][:], to[name][:]) < 1e-8
        assert distance(found.probes.u, to.probes.u) < 1e-8
        assert distance(found.diagnostics["a/stored"], to.diagnostics["a/stored"]) < 1e-8
    assert wsld("info", "species-stopped.h5").stdout.count("\nspecies ") == 2


def test_tables_have_columns_for_each_species():
    wsld("export", FINISHED, "--output", "field.csv")
    wsld("export", FINISHED, "--probes", "--species", "s", "--species", "a", "--output", "p.csv")
    wsld("export", FINISHED, "--fluxes", "--species", "a", "--output", "f.csv")
    with h5py.File(FINISHED) as file:
        assert [*table("field.csv")] == ["x", "a", "s"]
        assert (table("field.csv").s == file["s"][-1]).all()
        assert [*table("p.csv")][1:4] == ["s at x=0.3", "s at x=0.8", "a at x=0.3"]
        assert (table("p.csv")["a at x=0.8"] == file["probes/a"][:, 1]).all()
        assert (
            table("f.csv")["inflow of a at x=1"] == file["diagnostics/a/end_flux"][:, 0, 1]
        ).all()
    assert "only a, s" in the_error(wsld("export", FINISHED, "--species", "b", code=2))


@pytest.mark.parametrize("has_index", [False, True])
def test_vtk_reads_each_species(has_index):
    shutil.copy(FINISHED, "r.h5")
    with h5py.File("r.h5", "r+") as file:
        expected = {name: file[name][-1] for name in "as"}
        if has_index:
            file.create_dataset("s", data=file.pop("s")[:], compression="gzip")
    wsld("export", "r.h5")
    assert Path("r.xdmf.h5").exists() == has_index
    execute(python(ROOT / "tests/vtk_dump.py", "r.xdmf", 0.4))
    assert all((np.load("seen.npz")[name] == expected[name]).all() for name in "as")


def test_xarray_reads_each_species():
    with wsld_mpi.open_result(FINISHED) as result:
        data, s, probes = result.to_xarray(), result["s"][:], result.of("s").probes.u
        mass = result.diagnostics["s/mass"]
    assert (data.s == s).all() and (data.probes.sel(species="s") == probes).all()
    assert (data.mass.sel(species="s") == mass).all() and data.iterations.dims == ("step",)
    assert data.stored.isnull().all("t").values.tolist() == [False, True]
    with xarray.open_dataset(FINISHED) as own:
        assert own.s.dims == ("t", "x") and (own.s == s).all()
    with xarray.open_dataset(FINISHED, group="diagnostics/s") as own:
        assert own.mass.dims == ("t",) and (own.mass == mass).all()


def test_each_species_is_drawn_on_its_own_scale():
    with wsld_mpi.open_result(FINISHED) as result:
        shown = [fields.choose_views(each, 1, None) for each in result.members]
        panels = fields.field_figure(shown, 1, log=False, history=False).axes
        for panel, name in zip(panels, "as", strict=True):
            assert panel.get_ylabel() == name
            assert 1 < panel.get_ylim()[1] / result[name][1].max() < 1.1
    for words in [], ["--fluxes"], ["--animate"]:
        wsld("plot", FINISHED, "--force", *words)
    assert Image.open("species-finished.gif").n_frames == 2


def test_the_lowest_order_decides_however_small_its_species():
    rough = {"initial": "1e-9 * (x > 0.3) * (x < 2.1)"}
    tables = chain() | {"time": {"end": 1, "steps": 4}}
    tables["species"] |= {"c": rough, "d": {"initial": 3, "mobile": False}}
    done = wsld("converge", write_case(tables), "--levels", 3, "--output=o.csv", "--output=o.png")
    assert " of c, the lowest of all species, is below" in done.stdout
    last = table("o.csv").groupby("species").last()
    assert last.order.a > 3.5 and last.order.b > 3.5
    assert last.error.c < 1e-9 and last.share.idxmax() == "c"


def test_a_fit_weighs_each_species_by_its_own_size_and_gives_bands():
    t = np.linspace(0.5, 4, 8)
    np.savetxt(
        "seen.csv", np.column_stack([t, *exact(t[:, None], np.array(PROBES))]), delimiter=","
    )
    case = write_case(chain(k=0.55, m=0.18))
    words = "--observed", "seen.csv", "--vary", "k", "m"
    assert "column(s)" in the_error(wsld("fit", case, *words, "--species", "b", code=2))
    assert "[fitted]" in the_error(wsld("check", case, "--set", "output.bands=true", code=2))
    wsld("fit", case, *words, "--output", "fitted.toml")
    found = wsld_mpi.Case.load("fitted.toml")._setup.document["define"]
    assert found == pytest.approx({"k": 0.5, "m": 0.2}, rel=5e-3)
    run("fitted.toml", "--bands")
    wsld("export", "fitted.h5", "--probes")
    with h5py.File("fitted.h5") as file:
        assert (table("fitted.csv")["sigma of b at x=1"] == file["probes/sigma/b"][:, 0]).all()
        assert 0 < file["probes/sigma/b"][-1, 0] < 1e-2 * file["probes/b"][-1, 0]


def test_samples_of_species_are_found_by_name():
    t, x = np.array([1, 2, 3, 4, 2.5]), np.array([0, 1, -1, 2, 0.3])
    a, b = exact(t, x)
    pandas.DataFrame({"t": t, "x": x, "b": b, "a": a * np.nan}).to_csv("s.csv", index=False)
    case = wsld_mpi.Case(**chain(m=0.18))
    (gauge,), _ = Measurements(profiles=np.c_[t, x, b], species=["b"]).read(case._setup)
    assert gauge.species == "b" and {*gauge.series[0].observed.u} == {*b}
    found = wsld_mpi.fit(case, vary=["m"], profiles="s.csv")
    assert found.values["m"] == pytest.approx(0.2, rel=1e-2)


def test_the_outflow_of_one_species_is_fitted():
    wsld("export", FINISHED, "--fluxes", "--output", "f.csv")
    rows = table("f.csv")
    observed = (rows["from t"] + rows["to t"]) / 2, -rows["inflow of a at x=1"]
    case = wsld_mpi.Case.load(KEPT / "species.toml").replace({"define.v": 0.7, "x.velocity": "v"})
    with pytest.warns(RuntimeWarning, match="coarse|wrong"):
        found = wsld_mpi.fit(case, observed, ["v"], flux="x=1", species="a")
    assert found.values["v"] == pytest.approx(0.5, rel=1e-4)
