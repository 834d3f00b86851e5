"""A figure with a part for each species."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

_WIDEST = 15  # inches: two parts of one panel each stand side by side


def new_sheet(sizes: Sequence[tuple[float, float]]) -> tuple[Figure, list[Any]]:
    """Each part has room for the largest of those widths and heights, in inches."""
    width, height = map(max, zip(*sizes, strict=True))
    columns = min(len(sizes), max(1, int(_WIDEST / width)))
    rows = math.ceil(len(sizes) / columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    if len(sizes) == 1:
        return figure, [figure]
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subfigure(grid[number]) for number in range(len(sizes))]
