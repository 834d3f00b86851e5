"""An XDMF description that points into a result, for ParaView and VisIt."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from wsld_mpi.results.reader import Result

_DOUBLE = {"NumberType": "Float", "Precision": "8"}


def describe(result: Result, reference: str) -> ElementTree:
    """`reference` leads from the XDMF file to the result. Missing axes get one node each."""
    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
    )
    shape = result.u.shape[1:]
    missing = [1] * (3 - len(shape))
    ends = [(result.nodes(axis, 0), result.nodes(axis, -1)) for axis in reversed(result.axes)]
    origin = [0.0] * len(missing) + [lower for lower, _ in ends]
    spacing = missing + [(b - a) / (n - 1) for (a, b), n in zip(ends, shape, strict=True)]
    nodes = _words([*missing, *shape])
    for number, t in enumerate(result.t):
        grid = SubElement(series, "Grid", Name="solution", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(t)))
        SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=nodes)
        geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        for vector in (origin, spacing):
            _item(geometry, _words(map(float, vector)), Format="XML", Dimensions="3", **_DOUBLE)
        field = SubElement(grid, "Attribute", Name="u", AttributeType="Scalar", Center="Node")
        part = _item(field, None, ItemType="HyperSlab", Dimensions=nodes, **_DOUBLE)
        rank = len(shape) + 1
        start_stride_count = [number, *[0] * len(shape), *[1] * rank, 1, *shape]
        _item(part, _words(start_stride_count), Format="XML", Dimensions=f"3 {rank}")
        whole = _words([result.planned_snapshots, *shape])
        _item(part, f"{reference}:/u", Format="HDF", Dimensions=whole, **_DOUBLE)
    indent(root)
    return ElementTree(root)


def _item(parent: Element, text: str | None, **attributes: str) -> Element:
    item = SubElement(parent, "DataItem", attributes)
    item.text = text
    return item


def _words(numbers: Iterable[float]) -> str:
    return " ".join(map(str, numbers))
