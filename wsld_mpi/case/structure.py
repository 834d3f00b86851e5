"""What can be told about a formula from its operations, without sampling it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wsld_mpi.case.data.dataset import Data
from wsld_mpi.case.evaluation import Evaluator, children_first
from wsld_mpi.case.expression import COMPARISONS, Node, Operation, combine, constant, variable

_MOST_TERMS = 16  # each keeps an array, and products of sums multiply them


@dataclass(frozen=True)
class Branching:
    """An operation that is smooth as long as it stays on one branch."""

    branch: Node  # a whole number
    gap: Node  # smooth, and zero where the branch changes
    jumps: bool  # or only its slope does


def branchings(root: Node) -> Iterator[Branching]:
    """Inner ones first."""
    for node in children_first(root):
        operation, arguments = node.operation, node.arguments
        if operation in (*COMPARISONS.values(), np.minimum, np.maximum):
            gap, jumps = combine(np.subtract, *arguments), operation in COMPARISONS.values()
            yield Branching(node if jumps else combine(np.sign, gap), gap, jumps)
        elif operation in (np.abs, np.sign, np.where):
            yield Branching(combine(np.sign, arguments[0]), arguments[0], operation is not np.abs)
        elif operation in (np.floor, np.ceil):
            yield Branching(node, constant(1), True)


def is_linear(root: Node, name: str) -> bool:
    """Whether the formula is a + b × that variable, with a and b free of it."""
    linear: dict[Node, bool] = {}
    for node in children_first(root):
        uses = [name in argument.variables for argument in node.arguments]
        linear[node] = not any(uses) or (
            all(linear[argument] for argument in node.arguments)
            and (
                node.operation in (np.add, np.subtract, np.negative, np.positive)
                or (node.operation is np.multiply and not all(uses))
                or (node.operation is np.divide and not uses[1])
                or (node.operation is np.where and not uses[0])
            )
        )
    return linear[root]


def with_data_shifted(root: Node, axis: str, offsets: Mapping[Data, float]) -> Node:
    """The formula with its data taken a little further along an axis, and all else in place."""
    new: dict[Node, Node] = {}
    for node in children_first(root):
        arguments = tuple(new[argument] for argument in node.arguments)
        if node.is_lookup and node.data[0] in offsets:
            offset = constant(offsets[node.data[0]])
            arguments = tuple(
                combine(np.add, each, offset) if axis in each.variables else each
                for each in arguments
            )
        new[node] = replace(node, arguments=arguments)
    return new[root]


def with_multiples_of_u(root: Node, factors: Mapping[str, float]) -> Node:
    """The formula with factor × u in place of each of those variables."""
    new: dict[Node, Node] = {}
    for node in children_first(root):
        new[node] = node
        if node.operation and node.variables & {*factors}:
            new[node] = combine(node.operation, *(new[argument] for argument in node.arguments))
        for name in () if node.operation else node.variables & {*factors}:
            u, factor = variable("u"), factors[name]
            new[node] = u if factor == 1 else combine(np.multiply, constant(factor), u)
    return new[root]


def with_variable_shifted(root: Node, name: str, offset: float) -> Node:
    """The formula with name + offset in place of that variable.

    A constant that is added to it or compared with it takes the offset up, so that t − 1.7e9 or
    u − 283.15 loses no digit.
    """
    bare, comparisons = variable(name), COMPARISONS.values()
    offsets: dict[Node, float] = {}  # of the nodes that are the variable plus a constant
    new: dict[Node, Node] = {}
    for node in children_first(root):
        operation, arguments = node.operation, [new[argument] for argument in node.arguments]
        shifts = [offsets[argument] for argument in node.arguments if argument in offsets]
        numbers = [argument.value for argument in node.arguments if not argument.variables]
        is_pair = len(arguments) == 2 and len(shifts) == len(numbers) == 1
        is_first = is_pair and node.arguments[0] in offsets
        if operation is None and node.variables == {name}:
            offsets[node] = offset
        elif is_pair and (operation is np.add or (operation is np.subtract and is_first)):
            offsets[node] = operation(shifts[0], numbers[0])
        elif is_pair and (operation is np.subtract or operation in comparisons):
            arguments = [bare, constant(numbers[0] - shifts[0])][:: 1 if is_first else -1]
        new[node] = replace(node, arguments=tuple(arguments))
        if node in offsets:
            new[node] = combine(np.add, bare, constant(offsets[node])) if offsets[node] else bare
    return new[root]


def constant_term(root: Node) -> float:
    """What a formula adds to its parts that vary."""
    terms: dict[Node, float] = {}
    for node in children_first(root):
        is_scaled = node.operation is np.multiply and not all(a.variables for a in node.arguments)
        if node.operation and (is_scaled or node.operation in (np.add, np.subtract, np.negative)):
            terms[node] = float(node.operation(*(terms[argument] for argument in node.arguments)))
        else:
            terms[node] = 0.0 if node.variables else node.value
    return terms[root]


def pattern(root: Node) -> Hashable:
    """Equal for formulas that differ only in their numbers."""
    places = {node: place for place, node in enumerate(children_first(root))}
    return tuple(
        (node.operation, node.variables, node.data, *(places[each] for each in node.arguments))
        for node in places
    )


def side_by_side(roots: Sequence[Node]) -> Evaluator:
    """Of formulas with one pattern. It gives a row for each, or one row for all."""
    new: dict[Node, Node] = {}
    columns: dict[str, np.ndarray] = {}
    for nodes in zip(*map(children_first, roots), strict=True):
        node = nodes[0]
        if node.operation:
            arguments = tuple(new[argument] for argument in node.arguments)
            variables = frozenset().union(*(argument.variables for argument in arguments))
            new[node] = replace(node, variables=variables, arguments=arguments)
        elif node.variables or all(each.value == node.value for each in nodes):
            new[node] = node
        else:
            name = str(len(columns))
            new[node], columns[name] = variable(name), np.array([[each.value] for each in nodes])
    return Evaluator(new[roots[0]], columns)


def separated(root: Node) -> list[tuple[Node, Node]] | None:
    """The formula as a short sum of products of a function of t and one of the rest, if it is."""
    one = constant(1)
    found: dict[Node, list[tuple[Node, Node]] | None] = {}
    for node in children_first(root):
        parts = [found[argument] for argument in node.arguments]
        terms = None
        if "t" not in node.variables:
            terms = [(one, node)]
        elif node.variables == {"t"}:
            terms = [(node, one)]
        elif all(parts):
            terms = _combine_terms(node.operation, parts[0] or [], parts[-1] or [])
        found[node] = terms if terms and len(terms) <= _MOST_TERMS else None
    return found[root]


def _combine_terms(
    operation: Operation | None, first: list[tuple[Node, Node]], last: list[tuple[Node, Node]]
) -> list[tuple[Node, Node]] | None:
    negated = [(combine(np.negative, signal), profile) for signal, profile in last]
    if operation is np.negative:
        return negated
    if operation in (np.add, np.subtract):
        return first + (last if operation is np.add else negated)
    if operation is np.multiply or (operation is np.divide and len(last) == 1):
        return [
            (combine(operation, a, b), combine(operation, c, d)) for a, c in first for b, d in last
        ]
    return None
