"""Measure the solver beside its rivals, and print the figures as Markdown tables."""

import argparse
import json
import os
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from cases import (
    Tables,
    aquifer,
    cube,
    directly,
    disk,
    lasting_leak,
    layered,
    line,
    media,
    per_line,
    plume,
    real_cases,
    unsplit,
    walled_and_periodic,
)
from matplotlib.figure import Figure
from model import RANKS, Model

HERE = Path(__file__).parent
_LAUNCHER = runpy.run_path(str(HERE.parent / "scripts/launcher.py"))
_AGREEMENT = 1e-7


def measure(name: str, *arguments: Any, ranks: int = 1) -> dict[str, Any]:
    return _run_worker(name, json.dumps(arguments), ranks)


@cache
def _run_worker(name: str, arguments: str, ranks: int) -> dict[str, Any]:
    command = [*_LAUNCHER["mpiexec"](ranks), sys.executable, HERE / "worker.py", name, arguments]
    environment = _LAUNCHER["OPEN_MPI"] | dict(os.environ) | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, check=True, timeout=3600
    )
    return json.loads(done.stdout)


def require_agreement(*runs: dict[str, Any]) -> None:
    for run in runs[1:]:
        np.testing.assert_allclose(run["sums"], runs[0]["sums"], rtol=_AGREEMENT)


def table(title: str, header: str, rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for row in rows:
        cells = (
            f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def solver_rows(sizes: Sequence[int]) -> Iterable[Sequence[Any]]:
    for cells in sizes:
        runs = {
            "GMRES": measure("steps", plume(cells)),
            "direct": measure("steps", directly(plume(cells))),
            "dense inverse": measure("dense", plume(cells)),
        }
        require_agreement(*runs.values())
        runs["direct, a matrix per line"] = measure("steps", directly(per_line(cells)))
        if cells == 512:
            sample = runs["SciPy GMRES, from 6 lines"] = measure("scipy", plume(cells))
            assert sample["error"] < _AGREEMENT, sample
        for name, run in runs.items():
            memory = run["bytes"] / (cells - 1) ** 2 if "bytes" in run else ""
            times = run["step"], run["passes"]
            yield f"{cells}²", name, *times, run.get("iterations", ""), run.get("setup", ""), memory


def real_rows(cases: dict[str, Tables]) -> Iterable[Sequence[Any]]:
    for name, tables in cases.items():
        direct = measure("steps", directly(tables))
        row = [name, direct["passes"], direct["iterations"], "", ""]
        if not name.startswith("log-normal"):  # GMRES would take an hour, or stall
            gmres = measure("steps", tables)
            require_agreement(direct, gmres)
            row[3:] = gmres["passes"], gmres["iterations"]
        yield row


def steady_rows(sizes: Sequence[int], folder: Path) -> Iterable[Sequence[Any]]:
    grids = [media(cells, folder) for cells in sizes]
    for name in grids[0]:
        runs = [measure("steady", unsplit(cases[name]), name == "a disk") for cases in grids]
        yield name, *(run["iterations"] for run in runs), runs[-1]["passes"]


def leak_rows(cells: int) -> Iterable[Sequence[Any]]:
    marched, steady = lasting_leak(cells)
    found = measure("whole_run", steady)
    for name, tables in ("GMRES", marched), ("direct", directly(marched)):
        run = measure("whole_run", tables)
        gap = float(np.abs(np.divide(run["sums"], found["sums"]) - 1).max())
        yield name, run["seconds"], found["seconds"], run["seconds"] / found["seconds"], gap


def disk_rows(cells: int) -> Iterable[Sequence[Any]]:
    for alpha in 0.1, 0.5, 1, 1.5, 1.8, 1.95, 2:
        run = measure("steady", disk(cells, alpha), True)
        yield alpha, run["iterations"], run["passes"]


def unsplit_rows(cells: int) -> Iterable[Sequence[Any]]:
    cases = {"the plume": plume(cells), "the aquifer": aquifer(cells)}
    for name, tables in cases.items():
        runs = [measure("steps", unsplit(tables, k)) for k in ("auto", "multigrid", "circulant")]
        require_agreement(*runs)
        yield name, *(run[key] for run in runs for key in ("passes", "iterations"))


def rank_rows(cases: dict[str, Any]) -> Iterable[Sequence[Any]]:
    for name, tables in cases.items():
        run = measure("two_ranks", tables, ranks=2)
        require_agreement(run, measure("steps", tables))
        yield name, *run["row"]


def ratio_rows(pairs: dict[str, tuple[Any, Any]]) -> Iterable[Sequence[Any]]:
    for name, pair in pairs.items():
        yield name, *measure("in_turns", *pair)["row"]


def size_rows(cases: Iterable[tuple[str, Any, int]]) -> Iterable[Sequence[Any]]:
    for name, tables, ranks in cases:
        run = measure("steps", tables, ranks=ranks)
        megabytes = (run[key] / 1e6 for key in ("array_bytes_per_rank", "bytes", "estimate"))
        step = run["step"] if ranks <= (os.cpu_count() or 1) else ""
        yield name, ranks, step, run["iterations"], run["setup"], *megabytes


def accuracy_curves(quick: bool) -> dict[str, list[dict[str, Any]]]:
    """Each method on ever finer grids of the paper's 2D case."""
    fourth = {"time.order": 4, "solver.rtol": 1e-12}
    methods = {
        "order 4 in space and time, τ = h": (fourth, lambda n: n // 2, (40, 80, 160, 320, 640)),
        "the same, direct": (
            fourth | {"solver.method": "direct"},
            lambda n: n // 2,
            (40, 80, 160, 320, 640),
        ),
        "the paper: order 4, τ = h²": ({}, lambda n: n * n // 4, (20, 40, 80, 160)),
        "shifted Grünwald, τ = h": ({"scheme.order": 1}, lambda n: n // 2, (80, 160, 320, 640)),
    }
    return {
        name: [
            measure("accuracy", more | {"x.cells": n, "y.cells": n, "time.steps": steps(n)})
            for n in (sizes[:-2] if quick else sizes)
        ]
        for name, (more, steps, sizes) in methods.items()
    }


def time_to_reach(error: float, curve: list[dict[str, Any]]) -> str:
    """Along the log-log curve, or beyond it along its last piece."""
    x, y = -np.log([p["error"] for p in curve]), np.log([p["seconds"] for p in curve])
    beyond = -np.log(error) - x[-1]
    if beyond > 0:
        return f"{np.exp(y[-1] + beyond * (y[-1] - y[-2]) / (x[-1] - x[-2])):.1e} (extrapolated)"
    return f"{float(f'{np.exp(np.interp(-np.log(error), x, y)):.2g}'):g}"


def output_rows(sizes: Sequence[int]) -> Iterable[Sequence[Any]]:
    for cells in sizes:
        run = measure("output", directly(plume(cells, steps=7)) | {"output": {"snapshots": 7}})
        rate = run["bytes"] / run["snapshot"] / 1e6
        yield f"{cells}²", run["snapshot"], run["raw"], run["snapshot"] / run["raw"], rate


def traffic_rows(counts: Sequence[int]) -> Iterable[Sequence[Any]]:
    for ranks in counts:
        run = measure("traffic", plume(512, steps=2), ranks=ranks)
        yield ranks, run["all_to_alls"], run["reductions"], run["messages"], run["bytes"]


def model_rows(models: dict[str, Model]) -> Iterable[Sequence[Any]]:
    for name, model in models.items():
        for cells in (1024, 4096, 16384):
            speedups = (
                model.step(cells, 1) / model.step(cells, ranks) for ranks in (64, 512, 4096)
            )
            weak = model.weak_efficiency(cells // 4, RANKS[-1])
            yield (
                name,
                f"{cells}²",
                *speedups,
                model.best_ranks(cells),
                f"{cells // 4}²: {weak:.0%}",
            )


def draw(path: Path, curves: dict[str, list[dict[str, Any]]], models: dict[str, Model]) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, curve in curves.items():
        left.loglog([p["seconds"] for p in curve], [p["error"] for p in curve], "o-", label=name)
    left.set(
        xlabel="seconds on one core", ylabel="maximum error", title="The paper's 2D case, measured"
    )
    for (name, model), style in zip(models.items(), ("-", "--"), strict=True):
        for number, cells in enumerate((1024, 4096, 16384)):
            times = [model.step(cells, ranks) for ranks in RANKS]
            right.loglog(RANKS, times, f"C{number}{style}", label=f"{name}, {cells}²")
    right.set(xlabel="ranks", ylabel="seconds a step", title="Strong scaling, modelled")
    for panel in (left, right):
        panel.grid(alpha=0.3)
        panel.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small grids, in about 3 minutes")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw a picture")
    options = parser.parse_args()
    quick = options.quick
    sizes, power = ((256, 512), 17) if quick else ((256, 512, 1024, 2048, 4096), 20)

    header = "grid | solver | s a step | passes | iterations | set-up, s | bytes an unknown"
    table("The plume on one rank", header, solver_rows(sizes))
    cells = 256 if quick else 1024
    with tempfile.TemporaryDirectory() as folder:
        rows = real_rows(real_cases(cells, Path(folder)))
        table(f"Passes a step at {cells}²", "case | direct | iterations | GMRES | iterations", rows)
        cells = 256 if quick else 512
        header = f"medium | iterations at 128² | at {cells}² | passes"
        table("A steady solve of the whole grid", header, steady_rows((128, cells), Path(folder)))
    header = "marching by | s | steady, s | ratio | difference"
    table(f"The aquifer's steady state at {cells}²", header, leak_rows(cells))
    header = "case | auto | iterations | multigrid | iterations | circulant | iterations"
    table(f"Passes of an unsplit step at {cells}²", header, unsplit_rows(cells))
    rows = ([f"{n}²", *measure("laplacian", n)["row"]] for n in sizes[:3])
    table("A product with the fractional Laplacian", "grid | s | passes | set-up, products", rows)
    table(f"Its steady disk at {cells}²", "α | iterations | passes", disk_rows(cells))
    middle = sizes[1:2] if quick else sizes[2:4]
    cases = {f"GMRES, {n}²": plume(n) for n in middle}
    cases |= {f"direct, {n}²": directly(plume(n)) for n in middle}
    cases[f"direct, a matrix per line, {middle[0]}²"] = directly(per_line(middle[0]))
    cases[f"1D, 2^{power}"] = line(2**power)
    table("Two ranks against one", "case | one, s | two, s | speed-up | ceiling", rank_rows(cases))
    pairs = {
        f"1D, to 2^{power}": (line(2**power // 10), line(2**power)),
        **{f"2D, to {n}²": (plume(round(n / 10**0.5)), plume(n)) for n in middle},
    }
    pairs |= {f"{name}, direct": tuple(map(directly, pair)) for name, pair in pairs.items()}
    table("Ten times the unknowns", "case | small, s | large, s | ratio", ratio_rows(pairs))
    pairs = {
        f"{grid}, {name}": pair
        for grid, tables, prime in (("2D", plume(512), 509), ("1D", line(2**17), 2**17 - 1))
        for name, pair in walled_and_periodic(tables, prime).items()
    }
    pairs |= {f"{name}, direct": tuple(map(directly, pair)) for name, pair in pairs.items()}
    table("Periodic ends", "case | walls, s | periodic, s | ratio", ratio_rows(pairs))
    if find_spec("pyfftw"):
        rows = ([name, *measure("without_fftw", tables)["row"]] for name, tables in cases.items())
        table("SciPy's FFT against FFTW", "case | FFTW, s | SciPy, s | ratio", rows)
    large = [(f"1D, 2^{power}", line(2**power), ranks) for ranks in (1, 2, 4)]
    large.append((f"1D, 2^{power}, direct", directly(line(2**power)), 1))
    cells = 32 if quick else 128
    large.append((f"{cells}³, layered", layered(cells), 1))
    large.append((f"{cells}³, layered, direct", directly(layered(cells)), 1))
    for tables in line(2**power), layered(cells):
        require_agreement(measure("steps", tables), measure("steps", directly(tables)))
    if not quick:
        large.append(("256³, direct", directly(cube(256)), 2))
    header = "case | ranks | s a step | iterations | set-up, s | MB a rank | MB in all | estimate"
    table("Long lines and 3D", header, size_rows(large))
    curves = accuracy_curves(quick)
    rows = (
        [name, *(time_to_reach(e, c) for e in (1e-4, 1e-6, 1e-8))] for name, c in curves.items()
    )
    table("Seconds to reach an error on the paper's 2D case", "method | 1e-4 | 1e-6 | 1e-8", rows)
    table("A snapshot", "grid | s | raw write and sync, s | ratio | MB/s", output_rows(middle))
    header = "ranks | all-to-alls | reductions | messages | bytes"
    table("Sent by a rank in a step at 512²", header, traffic_rows((2, 4) if quick else RANKS[1:5]))
    largest = {"GMRES": plume(sizes[-1]), "direct": directly(plume(sizes[-1]))}
    models = {
        name: Model(measure("steps", tables)["step"] / (sizes[-1] - 1) ** 2)
        for name, tables in largest.items()
    }
    header = "solver | grid | speed-up on 64 | 512 | 4096 | best ranks | weak efficiency on 4096"
    table("A model of many ranks", header, model_rows(models))
    if options.plot:
        draw(options.plot, curves, models)


if __name__ == "__main__":
    main()
