"""The product and the system that each solver.method takes along lines."""

from collections.abc import Callable

from wsld_mpi.case.setup import Solver
from wsld_mpi.linalg.direct.product import RecurrentProduct
from wsld_mpi.linalg.direct.system import FactoredLines
from wsld_mpi.linalg.fft.packing import Packing
from wsld_mpi.linalg.product import LineProduct, Product
from wsld_mpi.linalg.systems import CirculantLines, System
from wsld_mpi.operators.line import LineOperator


def line_product(
    settings: Solver, operator: LineOperator, packing: Callable[[], Packing]
) -> LineProduct:
    if settings.method != "direct":
        return Product(operator, packing())
    return RecurrentProduct(operator)


def line_system(settings: Solver, product: LineProduct, flexible: bool) -> System:
    if isinstance(product, Product):
        return CirculantLines(product, settings.preconditioner, flexible)
    assert isinstance(product, RecurrentProduct)
    return FactoredLines(product, settings.rtol)
