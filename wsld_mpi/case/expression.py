"""Parse a user's formula into a graph of known operations. The text is never run as code."""

import ast
import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from wsld_mpi.errors import InputError

if TYPE_CHECKING:
    from wsld_mpi.case.data.dataset import Data

MAX_LENGTH = 20_000
MAX_NESTING = 100
MAX_DEPTH = 1_000
VARIABLES = ("x", "y", "z", "t", "u")
CONSTANTS = {"pi": math.pi, "e": math.e}

Operation = Callable[..., Any]


def _as_number(comparison: np.ufunc) -> Operation:
    # NumPy's booleans would add as "or" and refuse to subtract.
    return lambda a, b: comparison(a, b).astype(float)


# Name → (operation, number of arguments); min and max also take more than two.
FUNCTIONS: dict[str, tuple[Operation, int]] = {
    **{
        name: (getattr(np, name), 1)
        for name in (
            *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
            *("exp", "log", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
        )
    },
    **{name: (getattr(special, name), 1) for name in ("gamma", "erf", "erfc")},
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
COMPARISONS: dict[type, Operation] = {
    ast.Lt: _as_number(np.less),
    ast.LtE: _as_number(np.less_equal),
    ast.Gt: _as_number(np.greater),
    ast.GtE: _as_number(np.greater_equal),
    ast.Eq: _as_number(np.equal),
    ast.NotEq: _as_number(np.not_equal),
}
_OPERATORS: dict[type, Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    **COMPARISONS,
}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">=", "^": "**"}
)
NAME = re.compile(r"[^\W\d]\w*")
_ATOM = re.compile(rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|{NAME.pattern}")


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A constant, a variable, or an operation. Formulas share the nodes of a definition."""

    variables: frozenset[str] = frozenset()
    operation: Operation | None = None
    arguments: tuple["Node", ...] = ()
    value: float = math.nan
    data: tuple["Data", ...] = ()  # all that it uses

    @property
    def is_lookup(self) -> bool:
        """Whether it reads data at the positions or the times that its arguments give."""
        return bool(self.data) and not any(argument.data for argument in self.arguments)


def constant(value: float) -> Node:
    return Node(value=value)


def variable(name: str) -> Node:
    return Node(frozenset({name}))


def combine(operation: Operation, *arguments: Node) -> Node:
    """An operation on nodes, folded at once if they are all constant."""
    variables = frozenset().union(*(argument.variables for argument in arguments))
    if variables:
        data = dict.fromkeys(each for argument in arguments for each in argument.data)
        return Node(variables, operation, arguments, data=tuple(data))
    with np.errstate(all="ignore"):
        return constant(float(operation(*(np.float64(node.value) for node in arguments))))


def suggestion(word: str, known: Iterable[str]) -> str:
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.strip().lower(), by_lower_case, n=1)
    return f"; did you mean {by_lower_case[close[0]]}?" if close else ""


def parse(text: str, definitions: Mapping[str, Node]) -> Node:
    source, atoms = _mask_atoms(text)
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        raise InputError(
            f"cannot read {_quote(text)}: look for a missing operator (write 2*x, not 2x), "
            "operand or parenthesis"
        ) from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    # Parents come before their children here, so the reverse needs no recursion.
    pending = [(tree, 1)]
    for syntax, depth in pending:
        if depth > MAX_DEPTH:
            raise _too_deep()
        pending.extend((child, depth + 1) for child in _operands(syntax, text))
    nodes: dict[ast.expr, Node] = {}
    for syntax, _ in reversed(pending):
        operands = [nodes[child] for child in _operands(syntax, text)]
        nodes[syntax] = _convert(syntax, operands, atoms, definitions)
    return nodes[tree]


def _mask_atoms(text: str) -> tuple[str, dict[str, str]]:
    """Swap names and numbers for placeholders, so that Python's parser sees only arithmetic.

    That also frees words such as `lambda` for use as names.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is too long: the limit is {MAX_LENGTH:,} characters")
    if not text.strip():
        raise InputError("the expression is empty")
    atoms: dict[str, str] = {}

    def mask(match: re.Match[str]) -> str:
        placeholder = f"a{len(atoms)}"
        atoms[placeholder] = match.group()
        return f" {placeholder} "

    source = " ".join(_ATOM.sub(mask, text.translate(_TYPOGRAPHY)).split())
    if stray := re.search(r"[^a0-9 +\-*/(),<>=!]", source):
        name = unicodedata.name(stray.group(), "a control character").lower()
        raise InputError(f"{stray.group()!r} ({name}) is not allowed in {_quote(text)}")
    nesting = np.cumsum([(character == "(") - (character == ")") for character in source])
    if nesting.max() > MAX_NESTING:
        raise _too_deep()
    return source, atoms


def _operands(syntax: ast.expr, text: str) -> list[ast.expr]:
    match syntax:
        case ast.Name():
            return []
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return [left, right]
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return [operand]
        case ast.Compare(left, _, comparators):
            return [left, *comparators]
        case ast.Call(ast.Name(), arguments, []):
            return list(arguments)
        case ast.Tuple():
            raise InputError(f"{_quote(text)} has a stray comma; decimals are written 1.5")
    raise InputError(f"{_quote(text)} is not made of + - * / **, comparisons and known functions")


def _convert(
    syntax: ast.expr, operands: list[Node], atoms: dict[str, str], definitions: Mapping[str, Node]
) -> Node:
    match syntax:
        case ast.Name(placeholder):
            return _atom(atoms[placeholder], definitions)
        case ast.BinOp() | ast.UnaryOp():
            return combine(_OPERATORS[type(syntax.op)], *operands)
        case ast.Compare(ops=operators):
            links = zip(operators, operands, operands[1:], strict=False)
            tests = [combine(_OPERATORS[type(op)], a, b) for op, a, b in links]
            return reduce(partial(combine, np.multiply), tests)
        case ast.Call(ast.Name(placeholder)):
            return _call(atoms[placeholder], operands)
    raise TypeError(syntax)


def _atom(word: str, definitions: Mapping[str, Node]) -> Node:
    if not NAME.fullmatch(word):
        return constant(float(word))
    if word in definitions:
        return definitions[word]
    if word in VARIABLES:
        return variable(word)
    if word in CONSTANTS or word == "π":
        return constant(CONSTANTS.get(word, math.pi))
    if word in FUNCTIONS:
        raise InputError(f"{word} is a function: write {word}(…)")
    known = [*definitions, *VARIABLES, *CONSTANTS]
    hint = suggestion(word, known) or "; [define] must give it a value before it is used"
    raise InputError(f"unknown name {_quote(word)}{hint}")


def _call(name: str, arguments: list[Node]) -> Node:
    if name not in FUNCTIONS:
        hint = suggestion(name, FUNCTIONS) or "; a product needs its *"
        raise InputError(f"unknown function {_quote(name)}{hint}")
    operation, count = FUNCTIONS[name]
    if count == 2 and len(arguments) >= 2:
        return reduce(partial(combine, operation), arguments)
    if len(arguments) != count:
        raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
    return combine(operation, *arguments)


def _too_deep() -> InputError:
    return InputError(
        f"the expression is too deep: the limits are {MAX_NESTING} nested parentheses and "
        f"{MAX_DEPTH:,} chained operations"
    )


def _quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
