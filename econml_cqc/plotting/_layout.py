"""Places the nodes of a directed acyclic graph so that no edge crosses a node.

Causes lie to the left of their effects. Each node keeps its row free as far as its last child, so
its edges can run along that row and turn only in the gap before the child's column.
"""

from collections.abc import Hashable

import networkx as nx
import numpy as np


def lay_out(graph: nx.DiGraph, main: list) -> dict[Hashable, tuple[int, int]]:
    """The (column, row) of each node. The `main` nodes share a row where they can."""
    column = {
        node: k for k, nodes in enumerate(nx.topological_generations(graph)) for node in nodes
    }
    for node in graph:
        if graph.in_degree(node) == 0 and graph.out_degree(node):
            column[node] = min(column[child] for child in graph[node]) - 1
    last = {node: max([column[node], *(column[c] - 1 for c in graph[node])]) for node in graph}

    row: dict[Hashable, int] = {}
    kept_until: dict[int, int] = {}
    for node in sorted(graph, key=lambda n: (column[n], n not in main, -last[n], str(n))):
        near = [row[n] for n in main if n in row] if node in main else []
        near = near or [row[parent] for parent in graph.predecessors(node)] or [0]
        # Nodes with no parent stack downwards; the others may also go above.
        start = -len(graph) if graph.in_degree(node) else 0
        free = [r for r in range(start, len(graph)) if kept_until.get(r, -1) < column[node]]
        wanted = float(np.mean(near))
        row[node] = min(free, key=lambda r: (abs(r - wanted), -r))
        kept_until[row[node]] = last[node]
    top = min(row.values())
    return {node: (column[node], row[node] - top) for node in graph}
