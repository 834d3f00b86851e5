"""One measurement in a fresh process: worker.py NAME JSON-ARGUMENTS prints a line of JSON."""

import json
import os
import resource
import sys
import tempfile
import time
import timeit
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import rivals
from cases import TIMED_STEPS, Tables
from mpi4py import MPI

from wsld_mpi import kernels
from wsld_mpi.case.setup import Setup
from wsld_mpi.case.source import Source, load_source
from wsld_mpi.grid import Grid
from wsld_mpi.parallel import launch
from wsld_mpi.parallel.faults import Faults
from wsld_mpi.parallel.layouts import Layouts

launch.start_petsc(MPI.COMM_WORLD)

from wsld_mpi.linalg.fft import backend  # noqa: E402
from wsld_mpi.linalg.inverses import GridSolve  # noqa: E402
from wsld_mpi.linalg.krylov import Effort  # noqa: E402
from wsld_mpi.linalg.laplacian.product import LaplacianProduct  # noqa: E402
from wsld_mpi.planning.plan import make_plans  # noqa: E402
from wsld_mpi.planning.sizing import memory_per_rank  # noqa: E402
from wsld_mpi.results.stores import FileStore, lay_out  # noqa: E402
from wsld_mpi.running.recorder import Recorder  # noqa: E402
from wsld_mpi.running.simulation import Simulation  # noqa: E402
from wsld_mpi.studies.refinement import solve_to_end  # noqa: E402

for _name in kernels.__all__:  # loading counts with the interpreter, not as a case's set-up
    getattr(kernels, _name)

WORLD = MPI.COMM_WORLD
_STEADY = 1e12  # the factor times the fastest rate
Figures = dict[str, Any]


def _build(tables: Tables) -> Setup:
    return Source("benchmark", Path(), tables).build()


def _solution(simulation: Simulation) -> np.ndarray:
    """Of the first species."""
    return next(iter(simulation.tracks.values())).solution()


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _in_passes(seconds: Iterator[float], cells: int) -> Figures:
    """Steps and passes take turns, since a shared machine's speed drifts."""
    one_pass = rivals.pass_timer(cells)
    passes, times = [one_pass()], []
    for each in seconds:
        times.append(each)
        passes.append(one_pass())
    return {
        "step": np.median(times),
        "passes": np.median(times / np.minimum(passes[:-1], passes[1:])),
    }


def laplacian(cells: int) -> Figures:
    """A product with the fractional Laplacian on a square, and its set-up in products."""
    layouts = Layouts(Grid(((0, 1),) * 2, (cells, cells)), WORLD)
    x, began = np.random.default_rng(0).random(layouts.state.shape), time.perf_counter()
    product = LaplacianProduct(1.5, layouts, mirrors_walls=False)
    setup = time.perf_counter() - began
    found = _in_passes(
        (min(timeit.repeat(lambda: product.times(x), number=1)) for _ in range(7)), cells
    )
    return {"row": [found["step"], found["passes"], setup / found["step"]]}


def steps(tables: Tables) -> Figures:
    setup, interpreter, began = _build(tables), _peak_bytes(), time.perf_counter()
    simulation, taken = Simulation(setup, WORLD), []

    def advance_to(last: int) -> Iterator[float]:
        while simulation.step < last:
            taken.append(simulation.advance())
            yield taken[-1].seconds

    with simulation.running():
        ready = time.perf_counter() - began
        first, *_ = advance_to(min(TIMED_STEPS.start, setup.time.steps // 2 + 2))
        peak, untimed, rest = _peak_bytes(), len(taken), advance_to(setup.time.steps)
        is_plane = setup.grid.dimension == 2
        times = _in_passes(rest, setup.grid.cells[0]) if is_plane else {"step": np.median([*rest])}
        u = _solution(simulation)
    return (
        times
        | {
            "setup": ready + max(0, first - times["step"]),  # the first step also factors
            "iterations": np.mean([step.iterations for step in taken[untimed:]]),
            "bytes": WORLD.allreduce(peak),
            "array_bytes_per_rank": WORLD.allreduce(peak - interpreter, op=MPI.MAX),
            "estimate": memory_per_rank(
                setup, next(iter(simulation.plans.values())).method.solver, WORLD.size
            )
            * WORLD.size,
            "sums": [WORLD.allreduce(float(np.sum(u**power))) for power in (1, 2)],
        }
    )


def whole_run(tables: Tables) -> Figures:
    """With its planning, in processor time."""
    began = time.process_time()
    u = solve_to_end(_build(tables), WORLD).values
    return {"seconds": time.process_time() - began, "sums": [np.sum(u), np.sum(u**2)]}


def steady(tables: Tables, is_disk: bool) -> Figures:
    """One solve in which the identity is negligible, for a random source, with its set-up."""
    (plan,), faults = make_plans(_build(tables), WORLD, measures=False).values(), Faults(WORLD)
    grid, block = plan.model.setup.grid, plan.model.layouts.state
    b, rows = _STEADY * np.random.default_rng(0).random(block.shape), None
    if is_disk:
        rows = 1.0 * (sum(each**2 for each in grid.coordinates(block).values()) < 1)
        b *= rows
    effort = Effort()

    def seconds() -> Iterator[float]:
        began = time.perf_counter()
        operator = plan.model.transport(1.0, plan.method.solver, faults)
        operator.prepare(0.0, _STEADY / operator.fastest_rate, rows)
        with closing(GridSolve(operator, plan.method.solver, faults)) as inverse:
            inverse.effort = effort
            inverse.solve(operator.vector(b))
        faults.agree()
        yield time.perf_counter() - began

    return _in_passes(seconds(), grid.cells[0]) | {"iterations": effort.iterations}


def two_ranks(tables: Tables) -> Figures:
    """Steps take turns on one rank, on two, and on each alone at once: the machine's ceiling."""
    setup, times = _build(tables), []
    alone, shared, twin = (
        Simulation(setup, comm) for comm in (MPI.COMM_SELF, WORLD, MPI.COMM_SELF)
    )
    with alone.running(), shared.running(), twin.running():
        for _ in range(setup.time.steps):
            one = alone.advance().seconds if WORLD.rank == 0 else 0.0
            arrived = WORLD.Ibarrier()
            while not arrived.Test():  # a blocking wait would keep the other core busy
                time.sleep(1e-4 if WORLD.rank else 0)
            two = shared.advance().seconds
            times.append((one, two, WORLD.allreduce(twin.advance().seconds, op=MPI.MAX)))
        sums = [WORLD.allreduce(float(np.sum(_solution(shared) ** power))) for power in (1, 2)]
    ones, twos, twins = np.transpose(times[TIMED_STEPS])
    ratios = np.median(ones / twos), 2 * np.median(ones / twins)
    return {"row": [np.median(ones), np.median(twos), *ratios], "sums": sums}


def in_turns(*cases: Tables) -> Figures:
    """Steps of two cases take turns. The ratio is the second's time over the first's."""
    first, second = (Simulation(_build(tables), WORLD) for tables in cases)
    with first.running(), second.running():
        steps = range(min(each.setup.time.steps for each in (first, second)))
        times = [(first.advance().seconds, second.advance().seconds) for _ in steps]
    firsts, seconds = np.transpose(times[TIMED_STEPS])
    return {"row": [np.median(firsts), np.median(seconds), np.median(seconds / firsts)]}


def without_fftw(tables: Tables) -> Figures:
    """Steps with FFTW and with SciPy's FFT take turns."""

    def seconds() -> Iterator[float]:
        simulation = Simulation(_build(tables), WORLD)
        with simulation.running():
            for _ in range(tables["time"]["steps"]):
                yield simulation.advance().seconds

    def step(run: Iterator[float], library: Any) -> float:
        backend.pyfftw = library  # a run makes its plans when it first needs them
        return next(run)

    fftw, first, second = backend.pyfftw, seconds(), seconds()
    times = [(step(first, fftw), step(second, None)) for _ in range(tables["time"]["steps"])]
    fast, slow = np.transpose(times[TIMED_STEPS])
    return {"row": [np.median(fast), np.median(slow), np.median(slow / fast)]}


def dense(plume: Tables) -> Figures:
    cells, sums = plume["x"]["cells"], []

    def seconds() -> Iterator[float]:
        for taken, u in rivals.dense_inverse(cells, plume["time"]["steps"]):
            sums[:] = (np.sum(u**power) for power in (1, 2))
            yield taken

    setup = next(times := seconds())
    return _in_passes(islice(times, TIMED_STEPS.start, None), cells) | {
        "setup": setup,
        "sums": sums,
    }


def scipy(plume: Tables) -> Figures:
    cells = plume["x"]["cells"]
    step, iterations, error = rivals.scipy_gmres(cells, sampled=3)
    return _in_passes(iter([step]), cells) | {"iterations": iterations, "error": error}


def accuracy(settings: dict[str, Any]) -> Figures:
    began = time.perf_counter()
    error = solve_to_end(load_source("paper-2d").override(settings).build(), WORLD).error
    return {"seconds": time.perf_counter() - began, "error": error}


def output(tables: Tables) -> Figures:
    """Snapshots and raw writes take turns, in the working folder."""
    setup, ours, raw = _build(tables), [], []
    simulation = Simulation(setup, WORLD)
    with tempfile.TemporaryDirectory(dir=".") as folder, simulation.running():
        path = Path(folder, "result.h5")
        lay_out(path, setup, "")
        recorder = Recorder(simulation, FileStore(path, WORLD, through_root=False), 0)
        values = _solution(simulation)
        for step in range(setup.time.steps):
            began = time.perf_counter()
            recorder.snapshot_if_due()
            ours.append(time.perf_counter() - began)
            with Path(folder, f"raw-{step}").open("wb") as file:
                file.write(values.data)
                file.flush()
                os.fsync(file.fileno())
            raw.append(time.perf_counter() - began - ours[-1])
            recorder.after_step(simulation.advance())
    return {"snapshot": np.median(ours), "raw": np.median(raw), "bytes": values.nbytes}


class _CountingComm(MPI.Intracomm):
    """The real communicator, noting what passes through it."""

    counts: Counter[str] = Counter()  # noqa: RUF012

    def Alltoallw(self, send: Any, receive: Any) -> None:
        _, (counts, _), types = send
        sizes = [kind.size for rank, kind in enumerate(types) if counts[rank] and rank != self.rank]
        self.counts.update(all_to_alls=1, messages=len(sizes), bytes=sum(sizes))
        super().Alltoallw(send, receive)

    def Allreduce(self, *arguments: Any, **options: Any) -> None:
        self.counts.update(reductions=1)
        super().Allreduce(*arguments, **options)


def traffic(tables: Tables) -> Figures:
    """Of the last step, on the rank that sends most."""
    setup = _build(tables)
    simulation = Simulation(setup, _CountingComm(WORLD))
    with simulation.running():
        for _ in range(setup.time.steps):
            _CountingComm.counts.clear()
            simulation.advance()
        counts = dict(_CountingComm.counts)
    return max(WORLD.allgather(counts), key=lambda each: each["bytes"])


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(figures))
