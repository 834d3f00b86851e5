"""An XDMF description that points into a result, for ParaView and VisIt. No values are copied.

ParaView's Xdmf3 readers cannot take a part of an HDF5 dataset. So a snapshot is named by its byte
offset, or else by a virtual dataset of its own in a small index file.
"""

import math
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np

from wsld_mpi.grid import AXIS_NAMES
from wsld_mpi.hdf5 import open_unlocked
from wsld_mpi.results.reader import Result

_DOUBLE = {"NumberType": "Float", "Precision": "8"}
_LAST_OFFSET = 2**31 - 1  # Xdmf3 parses Seek with atoi


def needs_index(members: list[Result]) -> bool:
    """Also after h5repack has compressed the snapshots, which then have no offsets."""
    return any(
        each.u.offset is None or each.u.offset + 8 * math.prod(each.u.shape) > _LAST_OFFSET
        for each in members
    )


def write_index(members: list[Result], reference: str, path: Path) -> None:
    """`reference` leads from the index to the result."""
    with open_unlocked(path, "w") as file:
        for result in members:
            whole, name = (result.planned_snapshots, *result.shape), result.quantity
            source = h5py.VirtualSource(reference.replace("%", "%%"), name, whole, float)
            for number in range(len(result.t)):
                layout = h5py.VirtualLayout(_nodes(result), float)
                layout[...] = source[number]
                file.create_virtual_dataset(f"{name}_{number}", layout, fillvalue=np.nan)


def describe(members: list[Result], reference: str, index: str | None) -> ElementTree:
    """`reference` and `index` lead from the XDMF file to the result and to its index."""
    result = members[0]
    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
    )
    shape = _nodes(result)
    nodes = " ".join(map(str, shape))
    for number, t in enumerate(result.t):
        grid = SubElement(series, "Grid", Name="solution", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(t)))
        # The viewers disagree on the order of an origin and a spacing, but not on that of axes.
        SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=nodes)
        geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
        for axis, count in zip(AXIS_NAMES, reversed(shape), strict=True):
            text, kind = (f"{reference}:/{axis}", "HDF") if axis in result.axes else ("0", "XML")
            _item(geometry, text, Format=kind, Dimensions=str(count))
        for member in members:
            name = member.quantity
            field = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            if index:
                _item(field, f"{index}:/{name}_{number}", Format="HDF", Dimensions=nodes)
                continue
            seek = str((member.u.offset or 0) + 8 * number * math.prod(shape))
            _item(field, reference, Format="Binary", Endian="Little", Seek=seek, Dimensions=nodes)
    indent(root)
    return ElementTree(root)


def _nodes(result: Result) -> tuple[int, ...]:
    """Along z, y and x. A missing axis has one."""
    return (1, 1, *result.shape)[-3:]


def _item(parent: Element, text: str, **attributes: str) -> None:
    SubElement(parent, "DataItem", attributes | _DOUBLE).text = text
