"""`export`: write a result as XDMF, CSV or a raster."""

import argparse
import os
from pathlib import Path

from wsld_mpi.cli.outputs import choose_output, chosen_members, save_table, saving
from wsld_mpi.errors import InputError
from wsld_mpi.results import rasters, tables, xdmf
from wsld_mpi.results.paths import beside
from wsld_mpi.results.reader import Result, open_result, place_text, snapshot_at

_OVER_TIME = {
    "probes": tables.of_probes,
    "fluxes": tables.of_fluxes,
    "effluent": tables.of_effluents,
    "peaks": tables.of_peaks,
    "moments": tables.of_moments,
}
_RASTERS = {
    ".tif": rasters.write_geotiff,
    ".tiff": rasters.write_geotiff,
    ".asc": rasters.write_ascii,
}


def main(options: argparse.Namespace) -> int:
    kind = next((name for name in _OVER_TIME if getattr(options, name)), None)
    suffixes = [".csv"] if kind else [".csv", *_RASTERS]
    if not kind and options.time is None:
        suffixes = [".xdmf", ".xmf", *suffixes]
    with open_result(options.file) as result:
        default = options.file.stem + suffixes[0]
        output = choose_output(options.output, default, suffixes, options.force)
        members = chosen_members(result, options)
        if kind:
            save_table(output, *_OVER_TIME[kind](members))
            return 0
        snapshot, suffix = snapshot_at(result, options.time), output.suffix.lower()
        if suffix == ".csv":
            save_table(output, *tables.of_snapshot(members, snapshot))
        elif suffix in _RASTERS:
            with saving(output) as partial:
                _RASTERS[suffix](partial, members, snapshot)
        else:
            _save_xdmf(output, options.file, members, options.force)
            return 0
        print(f"it holds the snapshot at {place_text(result, {'t': result.t[snapshot]})}")
        if suffix == ".asc" and not rasters.has_square_cells(result):
            print("its cells are not square: GDAL and QGIS read that, but ArcGIS needs a .tif")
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
