"""Which rank owns which nodes. Plain arithmetic: no MPI."""

import math

from scipy.fft import next_fast_len

from wsld_mpi.grid import Block


def share(items: range, parts: int, index: int) -> range:
    """An even share; the first parts take the remainder, so rank 0 is never idle."""
    each, remainder = divmod(len(items), parts)
    start = index * each + min(index, remainder)
    return items[start : start + each + (index < remainder)]


def slabs(block: Block, ranks: int) -> list[Block]:
    """Cut along the slowest axis, so that each part is contiguous."""
    axis = block.order[0]
    return [block.with_nodes(axis, share(block.nodes[axis], ranks, r)) for r in range(ranks)]


def whole_lines(nodes: tuple[range, ...], axis: int, ranks: int) -> list[Block]:
    """Give each rank whole lines along `axis`, each contiguous in memory."""
    others = [other for other in reversed(range(len(nodes))) if other != axis]
    block = Block(nodes, (*others, axis))
    if len(others) == 1:
        return slabs(block, ranks)
    outer, inner = (nodes[other] for other in others)

    def most_lines(cuts: int) -> float:
        # Slabs are preferred: one of their two changes of axis needs no message.
        lines = math.ceil(len(outer) / (ranks // cuts)) * math.ceil(len(inner) / cuts)
        return lines * (1 if cuts == 1 else 1.1)

    cuts = min((cuts for cuts in range(1, ranks + 1) if ranks % cuts == 0), key=most_lines)
    return [
        slab.with_nodes(others[1], share(inner, cuts, cut))
        for slab in slabs(block, ranks // cuts)
        for cut in range(cuts)
    ]


def fold(points: int, is_periodic: bool = False) -> tuple[int, int]:
    """The width and height of the near-square table that holds one line, row after row.

    A periodic line with a fast FFT fills it. Any other leaves room.
    """
    if is_periodic and next_fast_len(points) == points:
        width = max(k for k in range(1, math.isqrt(points) + 1) if points % k == 0)
        return width, points // width
    width = 1 << ((points + 1).bit_length() // 2)
    return width, next_fast_len(math.ceil((points + 1) / width), real=True)


def line_parts(points: range, ranks: int, is_periodic: bool = False) -> list[Block]:
    """Split the points of a single line between rows of its folded table."""
    width, height = fold(len(points), is_periodic)
    rows = (share(range(height), ranks, rank) for rank in range(ranks))
    return [Block((points[r.start * width : r.stop * width],), (0,)) for r in rows]
