"""Evaluate an expression on arrays, computing what does not change only once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wsld_mpi.case.expression import COMPARISONS, Node
from wsld_mpi.grid import Array


class Evaluator:
    """An expression with some variables fixed; a call supplies the others.

    Broadcasting keeps each part on as few axes as it depends on.
    """

    def __init__(self, root: Node, fixed: Mapping[str, Any]) -> None:
        nodes = children_first(root)
        self._root = root
        self._changing = [node for node in nodes if not node.variables <= fixed.keys()]
        needed = {root}.union(*(node.arguments for node in self._changing))
        steady = [node for node in nodes if node.variables <= fixed.keys()]
        self._steady = _run(steady, {}, fixed, _last_uses(steady, keep=needed))
        self._releases = _last_uses(self._changing, keep={root})

    def __call__(self, **variables: Any) -> Array:
        values = _run(self._changing, dict(self._steady), variables, self._releases)
        return np.asarray(values[self._root], dtype=float)


def children_first(root: Node) -> list[Node]:
    ordered: dict[Node, None] = {}
    stack = [(root, False)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            ordered[node] = None
        elif node not in ordered:
            stack.append((node, True))
            stack.extend((argument, False) for argument in reversed(node.arguments))
    return list(ordered)


def _last_uses(nodes: list[Node], keep: set[Node]) -> dict[Node, list[Node]]:
    """For each node, the values that can be freed once it is computed."""
    last_reader = {argument: node for node in nodes for argument in node.arguments}
    releases: dict[Node, list[Node]] = {node: [] for node in nodes}
    for argument, reader in last_reader.items():
        if argument not in keep:
            releases[reader].append(argument)
    return releases


def _tested_data(node: Node) -> list[Node]:
    """A test of NaN gives an answer, which would turn missing data into a number."""
    count = 1 if node.operation is np.where else 2 * (node.operation in COMPARISONS.values())
    return [argument for argument in node.arguments[:count] if argument.data]


def _run(
    nodes: list[Node],
    values: dict[Node, Any],
    variables: Mapping[str, Any],
    releases: dict[Node, list[Node]],
) -> dict[Node, Any]:
    # A branch that `where` discards may be undefined; callers check the final values.
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.operation is not None:
                values[node] = node.operation(*(values[argument] for argument in node.arguments))
                for tested in _tested_data(node) if node.data else ():
                    values[node] = np.where(np.isnan(values[tested]), np.nan, values[node])
            elif node.variables:
                (name,) = node.variables
                values[node] = variables[name]
            else:
                values[node] = np.float64(node.value)
            for finished in releases[node]:
                del values[finished]
    return values
