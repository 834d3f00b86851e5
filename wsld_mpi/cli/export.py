"""`export`: write a result as XDMF or CSV."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wsld_mpi.cli.outputs import choose_output, save_table, saving
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block
from wsld_mpi.results import xdmf
from wsld_mpi.results.budget import end_fluxes
from wsld_mpi.results.paths import beside
from wsld_mpi.results.reader import Result, members_of, open_result, place_text, snapshot_at


def main(options: argparse.Namespace) -> int:
    is_table = options.probes or options.fluxes or options.time is not None
    suffixes = (".csv",) if is_table else (".xdmf", ".xmf", ".csv")
    with open_result(options.file) as result:
        default = options.file.stem + suffixes[0]
        output = choose_output(options.output, default, suffixes, options.force)
        members = members_of(result, options.species)
        if options.probes:
            _save_probes(output, members)
            return 0
        if options.fluxes:
            _save_fluxes(output, members)
            return 0
        snapshot = snapshot_at(result, options.time)
        if output.suffix.lower() == ".csv":
            header = [*result.axes, *(each.quantity for each in members)]
            save_table(output, header, _snapshot_rows(members, snapshot))
            print(f"it holds the snapshot at {place_text(result, {'t': result.t[snapshot]})}")
        else:
            _save_xdmf(output, options.file, members, options.force)
    return 0


def _save_xdmf(output: Path, source: Path, members: list[Result], force: bool) -> None:
    reference = os.path.relpath(source.resolve(), output.parent.resolve())
    index = beside(output, "h5") if xdmf.needs_index(members) else None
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
            xdmf.write_index(members, reference, partial)
    with saving(output) as partial:
        tree = xdmf.describe(members, reference, index.name if index else None)
        tree.write(partial, encoding="utf-8", xml_declaration=True)


def _save_probes(output: Path, members: list[Result]) -> None:
    values, errors = [], []
    for result in members:
        probes, bands = result.probes, result.bands
        if probes is None:
            raise InputError(f"{result.path}: holds no probe values; output.probes records them")
        for number, point in enumerate(probes.at):
            at = " ".join(f"{a}={x:.12g}" for a, x in zip(result.axes, point, strict=True))
            values.append((f"{result.quantity} at {at}", probes.u[:, number]))
            if bands is not None:
                errors.append((f"sigma{_of(result)} at {at}", bands[:, number]))
        times = probes.t
    names, columns = zip(("t", times), *values, *errors, strict=True)
    # A running job may have written more rows of one species than of another.
    save_table(output, names, zip(*(column.tolist() for column in columns), strict=False))


def _save_fluxes(output: Path, members: list[Result]) -> None:
    columns: dict[str, Array] = {}
    for result in members:
        edges, by_end = end_fluxes(result)
        columns |= {"from t": edges[:-1], "to t": edges[1:]}
        columns |= {f"inflow{_of(result)} at {end}": flux for end, flux in by_end.items()}
    save_table(output, [*columns], (row.tolist() for row in np.column_stack([*columns.values()])))


def _of(result: Result) -> str:
    return f" of {result.name}" * bool(result.name)


def _snapshot_rows(members: list[Result], snapshot: int) -> Iterator[list[float]]:
    result, shape = members[0], members[0].shape
    whole = Block(tuple(map(range, shape)), tuple(range(len(shape))))
    for slab in whole.slabs():
        index = whole.index(slab)
        nodes = (
            result.nodes(a, part) for a, part in zip(reversed(result.axes), index, strict=True)
        )
        columns = [*reversed(np.meshgrid(*nodes, indexing="ij"))]
        columns += [each.u[(snapshot, *index)] for each in members]
        yield from np.column_stack([column.ravel() for column in columns]).tolist()
