"""`export`: write a result as XDMF or CSV."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wsld_mpi.cli.outputs import choose_output, save_table, saving
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Block
from wsld_mpi.results import xdmf
from wsld_mpi.results.budget import end_fluxes
from wsld_mpi.results.paths import beside
from wsld_mpi.results.reader import Result, open_result, place_text, snapshot_at


def main(options: argparse.Namespace) -> int:
    is_table = options.probes or options.fluxes or options.time is not None
    suffixes = (".csv",) if is_table else (".xdmf", ".xmf", ".csv")
    with open_result(options.file) as result:
        default = options.file.stem + suffixes[0]
        output = choose_output(options.output, default, suffixes, options.force)
        if options.probes:
            _save_probes(output, result)
            return 0
        if options.fluxes:
            _save_fluxes(output, result)
            return 0
        snapshot = snapshot_at(result, options.time)
        if output.suffix.lower() == ".csv":
            save_table(output, [*result.axes, "u"], _snapshot_rows(result, snapshot))
            print(f"it holds the snapshot at {place_text(result, {'t': result.t[snapshot]})}")
        else:
            _save_xdmf(output, options.file, result, options.force)
    return 0


def _save_xdmf(output: Path, source: Path, result: Result, force: bool) -> None:
    reference = os.path.relpath(source.resolve(), output.parent.resolve())
    index = beside(output, "h5") if xdmf.needs_index(result) else None
    for name in (reference, index.name if index else ""):
        if {*name} & {*":|"} or not name.isprintable() or name != name.strip():
            raise InputError(
                f"{name!r}: XDMF cannot point to a name with :, |, a control character or an outer "
                "space"
            )
    if index:
        if index.resolve() == source.resolve():
            raise InputError(f"--output {output}: its index would replace the result")
        with saving(choose_output(index, "", (".h5",), force)) as partial:
            xdmf.write_index(result, reference, partial)
    with saving(output) as partial:
        tree = xdmf.describe(result, reference, index.name if index else None)
        tree.write(partial, encoding="utf-8", xml_declaration=True)


def _save_probes(output: Path, result: Result) -> None:
    probes = result.probes
    if probes is None:
        raise InputError(f"{result.path}: holds no probe values; output.probes records them")
    names = [
        " ".join(["u at", *(f"{a}={x:.12g}" for a, x in zip(result.axes, point, strict=True))])
        for point in probes.at
    ]
    rows = np.c_[probes.t, probes.u]
    if (bands := result.bands) is not None:
        names, rows = [*names, *(f"sigma{name[1:]}" for name in names)], np.c_[rows, bands]
    save_table(output, ["t", *names], (row.tolist() for row in rows))


def _save_fluxes(output: Path, result: Result) -> None:
    edges, by_end = end_fluxes(result)
    rows = np.column_stack([edges[:-1], edges[1:], *by_end.values()])
    names = [f"inflow at {end}" for end in by_end]
    save_table(output, ["from t", "to t", *names], (row.tolist() for row in rows))


def _snapshot_rows(result: Result, snapshot: int) -> Iterator[list[float]]:
    shape = result.u.shape[1:]
    whole = Block(tuple(map(range, shape)), tuple(range(len(shape))))
    for slab in whole.slabs():
        index = whole.index(slab)
        nodes = (
            result.nodes(a, part) for a, part in zip(reversed(result.axes), index, strict=True)
        )
        columns = [*reversed(np.meshgrid(*nodes, indexing="ij")), result.u[(snapshot, *index)]]
        yield from np.column_stack([column.ravel() for column in columns]).tolist()
