"""One axis's part of a step: A = factor × diag(rows) × L on a rank's lines, and I − A."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from wsld_mpi.case.setup import Solver
from wsld_mpi.grid import Array
from wsld_mpi.linalg.methods import line_product
from wsld_mpi.linalg.product import LineProduct
from wsld_mpi.model.axis import AxisOperator
from wsld_mpi.model.ends import EndData
from wsld_mpi.operators.line import LineOperator
from wsld_mpi.parallel.faults import Faults


class SweptAxis(ABC):
    """Arrays are in the axis's layout. Every method is collective."""

    product: LineProduct  # of the matrix that this axis's solver inverts

    @property
    @abstractmethod
    def operator(self) -> LineOperator:
        """A on the nodes, for a solver of all axes at once."""

    @property
    @abstractmethod
    def peclet(self) -> float:
        """The largest cell Péclet number so far on this rank, if it changes with time."""

    @abstractmethod
    def update(self, t: float, factor: float, rows: Array | None) -> None:
        """The first call builds the axis."""

    @abstractmethod
    def times(self, values: Array, data: EndData | None = None) -> Array:
        """A × `values`, with what the ends' data add."""

    @abstractmethod
    def add_data(self, values: Array, data: EndData) -> None:
        """Add what A takes from the ends' data alone."""

    @abstractmethod
    def solve(self, invert: Callable[[Array], Array], rhs: Array, data: EndData) -> Array:
        """The x with x = rhs + A x, with the ends' data. `rhs` may be overwritten."""


class NodeAxis(SweptAxis):
    """The paper's form."""

    def __init__(self, source: AxisOperator, faults: Faults, settings: Solver) -> None:
        self._source, self._faults, self._settings = source, faults, settings
        self._is_built = False

    @property
    def operator(self) -> LineOperator:
        return self.product.operator

    @property
    def peclet(self) -> float:
        return self._source.peclet

    def update(self, t: float, factor: float, rows: Array | None) -> None:
        scale = factor if rows is None else factor * rows
        operator = self._source.at(t, scale, self._faults)
        if self._is_built:
            self.product.update(operator)
        else:
            self.product = line_product(
                self._settings, operator, lambda: self._source.lines.packing
            )
            self._is_built = True

    def times(self, values: Array, data: EndData | None = None) -> Array:
        result = self.product.times(values)
        self.add_data(result, data or {})
        return result

    def add_data(self, values: Array, data: EndData) -> None:
        for side, datum in data.items():
            if datum.any():
                values += self._source.end_response(self.operator, side, datum)

    def solve(self, invert: Callable[[Array], Array], rhs: Array, data: EndData) -> Array:
        self.add_data(rhs, data)
        return invert(rhs)
