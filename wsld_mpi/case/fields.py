"""Fields: values on a block of nodes at a time t."""

import hashlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.data.interpolation import find_gap
from wsld_mpi.case.evaluation import Evaluator
from wsld_mpi.case.expression import Node, combine
from wsld_mpi.case.structure import with_multiples_of_u, with_variable_shifted
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array, Block, Grid, magnitude
from wsld_mpi.units import position_text

# Called with t=…, and with u=… for a reaction. The result broadcasts over the block and is
# not to be written to.
Sampler = Callable[..., Array]

# A t or u at which a formula is unlikely to vanish. Stored fingerprints depend on it.
UNROUND = 0.37


@dataclass(frozen=True, eq=False)
class Field(ABC):
    key: str  # in the case file, for messages
    variables: frozenset[str]
    _: KW_ONLY
    origin: float = 0.0  # the time on the case's clock at which its t is 0

    @abstractmethod
    def shifted(self, name: str, offset: float) -> "Field":
        """With name + offset in place of that variable."""

    @abstractmethod
    def of_u(self, factors: Mapping[str, float]) -> "Field":
        """With factor × u in place of each of those variables."""

    @abstractmethod
    def at_points(self, coordinates: Mapping[str, Array]) -> Sampler:
        """`coordinates` broadcast against each other, and have as many axes as the grid."""

    def when(self, t: float) -> str:
        """For a message."""
        return f"t = {position_text(self.origin + t, self.origin)}"

    def sampler(self, grid: Grid, block: Block) -> Sampler:
        return self.at_points(grid.coordinates(block))

    @property
    def data(self) -> tuple[Data, ...]:
        return ()

    @property
    def is_gridded(self) -> bool:
        """Whether it uses data that varies in space."""
        return any(each.space for each in self.data)

    @property
    def is_zero(self) -> bool:
        """Whether the field is known to vanish without sampling it."""
        return False

    @property
    def lenient(self) -> "Field":
        """The same, but NaN where it fails: it need only work where and when a run uses it."""
        return self

    def fingerprint(self, grid: Grid) -> str | None:
        """A digest of whatever the case's text does not show, to compare on resuming."""
        return None


@dataclass(frozen=True, eq=False)
class Formula(Field):
    """A number, data, or an expression of both."""

    node: Node

    @property
    def is_zero(self) -> bool:
        return self.node.value == 0

    @property
    def data(self) -> tuple[Data, ...]:
        return self.node.data

    def shifted(self, name: str, offset: float) -> Field:
        return replace(self, node=with_variable_shifted(self.node, name, offset))

    def of_u(self, factors: Mapping[str, float]) -> Field:
        node = with_multiples_of_u(self.node, factors)
        return replace(self, variables=node.variables, node=node)

    def fingerprint(self, grid: Grid) -> str:
        return "".join(each.fingerprint for each in self.data)

    def at_points(self, coordinates: Mapping[str, Array]) -> Sampler:
        evaluate, dimension = Evaluator(self.node, coordinates), len(coordinates)

        def sample(**variables: Any) -> Array:
            values = evaluate(**variables)
            return values if values.ndim else values.reshape((1,) * dimension)

        return sample


@dataclass(frozen=True, eq=False)
class Function(Field):
    """A Python function of arrays, whose parameters are named after the variables it uses."""

    function: Callable[..., Any]

    @classmethod
    def of(cls, key: str, function: Callable[..., Any], allowed: Sequence[str]) -> "Function":
        try:
            parameters = inspect.signature(function).parameters.values()
        except ValueError:
            raise InputError("wrap this function, as in lambda x: f(x)") from None
        for each in parameters:
            if each.name not in allowed and each.default is each.empty:
                raise InputError(
                    f"the function has a parameter {each.name}; it may have {', '.join(allowed)}"
                )
        return cls(key, frozenset(each.name for each in parameters) & {*allowed}, function)

    def at_points(self, coordinates: Mapping[str, Array]) -> Sampler:
        shape = np.broadcast_shapes(*(each.shape for each in coordinates.values()))

        def sample(**variables: Any) -> Array:
            known = {**coordinates, **variables}
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(**{name: known[name] for name in self.variables}))
            fits = values.ndim in (0, len(shape)) and all(
                found in (1, due) for found, due in zip(values.shape, shape, strict=False)
            )
            if not fits or values.dtype.kind not in "fiub":
                raise InputError(
                    f"{self.key}: the function gave {values.dtype} of shape {values.shape} for "
                    f"nodes of shape {shape}; it must work element by element"
                )
            return np.array(values, dtype=float, ndmin=len(shape))

        return sample

    def shifted(self, name: str, offset: float) -> Field:
        def function(**known: Any) -> Any:
            return self.function(**known | {name: known[name] + offset})

        return replace(self, function=function) if name in self.variables else self

    def of_u(self, factors: Mapping[str, float]) -> Field:
        used, others = self.variables & {*factors}, self.variables - {*factors}

        def function(**known: Any) -> Any:
            multiples = {name: factors[name] * known["u"] for name in used}
            return self.function(**{name: known[name] for name in others}, **multiples)

        return replace(self, variables=others | {"u"}, function=function) if used else self

    @property
    def lenient(self) -> Field:
        def or_nan(**variables: Any) -> Any:
            try:
                return self.function(**variables)
            except Exception:
                return np.nan

        return replace(self, function=or_nan)

    def fingerprint(self, grid: Grid) -> str:
        """Of a sample of its values, rounded since another machine may differ in the last bit."""
        middle = tuple(range(1, cells)[(cells - 1) // 3 :][:16] for cells in grid.cells)
        block = Block(middle, grid.whole.order)
        values = self.sampler(grid, block)(t=UNROUND, u=np.full(block.shape, UNROUND))
        return hashlib.sha256(" ".join(f"{v:.8g}" for v in values.flat).encode()).hexdigest()


def combined(key: str, operation: Callable[..., Any], *fields: Field) -> Field:
    """An operation on fields, such as np.add. Formulas stay formulas, whose structure is known."""
    variables = frozenset().union(*(field.variables for field in fields))
    origin = max((field.origin for field in fields), key=abs)
    nodes = [field.node for field in fields if isinstance(field, Formula)]
    if len(nodes) == len(fields):
        return Formula(key, variables, combine(operation, *nodes), origin=origin)

    def value(field: Field, known: Mapping[str, Any]) -> Any:
        if isinstance(field, Formula):
            return Evaluator(field.node, {})(**known)
        assert isinstance(field, Function)
        return field.function(**{name: known[name] for name in field.variables})

    def function(**known: Any) -> Any:
        return operation(*(value(field, known) for field in fields))

    return Function(key, variables, function, origin=origin)


def total(terms: Sequence[Field]) -> Field | None:
    """Their sum, or None if it is known to vanish."""
    terms = [term for term in terms if not term.is_zero]
    key = " + ".join(term.key for term in terms)
    return reduce(partial(combined, key, np.add), terms) if terms else None


def require_valid(
    field: Field, values: Array, grid: Grid, block: Block, t: float, nonnegative: bool = False
) -> None:
    """Refuse values that are not finite, or negative where that is forbidden, saying where."""
    wrong = ~np.isfinite(values)
    rule = "finite"
    if nonnegative and not wrong.any():
        wrong, rule = values < 0, "zero or positive"
    if block.size and wrong.any():
        when = f", {field.when(t)}" if "t" in field.variables else ""
        value = values[wrong].flat[0]
        for data in field.data if np.isnan(value) else ():
            if gap := find_gap(data, grid.first_point(block, wrong) | {"t": field.origin + t}):
                needed = data.describe_gap(gap, f"{grid.locate(block, wrong)}{when}")
                raise InputError(f"{field.key}: {needed}")
        found = f"negative ({value:.6g})" if np.isfinite(value) else f"not finite ({value})"
        raise InputError(
            f"{field.key}: is {found} at {grid.locate(block, wrong)}{when}; "
            f"it must be {rule} at every node where it is used"
        )


def check_field(
    field: Field, grid: Grid, block: Block, t: float, nonnegative: bool = False
) -> float:
    """Refuse wrong values, and return the largest magnitude."""
    largest = 0.0
    for slab in block.slabs():
        values = field.sampler(grid, slab)(t=t)
        require_valid(field, values, grid, slab, t, nonnegative)
        largest = max(largest, magnitude(values))
    return largest
