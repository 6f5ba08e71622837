"""A long loop, which stays a loop so that its cost in Python and in XLA is that of one step.

Its body lies in the same graph, and starts from input nodes of the loop's depth. What does not
depend on those is outside the loop, and is computed once. The loop itself is one node, with all
that it reads as its operands, and the nodes right after that one are its results.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxopt_bb.graph.nodes import ANY_TRAIT, ZERO, Graph, Leaf, Nodes

RESULT = "result of a loop or of a dense node"

# In a graph of up to this many nodes, Python visits them sooner than NumPy visits the levels.
_MOST_WALKED_SINGLY = 600


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    depth: int
    length: int
    carry: Nodes  # the inputs that the last step hands over
    start: Nodes  # their values in the first step
    following: Nodes  # and in the next
    sliced: tuple[tuple[Nodes, Nodes], ...]  # other inputs, with their values as [step, input]
    emitted: Nodes  # the values that are kept from every step

    @property
    def result_count(self) -> int:
        return self.carry.size + self.length * self.emitted.size

    def captured(self, graph: Graph) -> Nodes:
        """The nodes outside the loop that its body reads."""
        outputs = np.concatenate([self.following, self.emitted])
        return np.concatenate(
            [
                nodes[graph.depth[nodes] < self.depth]
                for nodes in reached(graph, outputs, self.depth)
            ]
            or [outputs]
        )

    def add_to(self, graph: Graph) -> tuple[Nodes, Nodes]:
        """The nodes of the carry after the last step, and of what is emitted as [step, value]."""
        sources = [values.ravel() for _, values in self.sliced]
        # The zero gives even a loop that reads nothing an operand.
        operands = np.concatenate([[ZERO], self.start, *sources, self.captured(graph)])
        own = graph.computed(self, operands[None].astype(np.int32))
        graph.check_room(self.result_count)
        results = graph.computed(RESULT, np.broadcast_to(own, (self.result_count, 1)))
        graph.traits[results] = ANY_TRAIT
        final, emitted = np.split(results, [self.carry.size])
        return final, emitted.reshape(self.length, self.emitted.size)


def carried_inputs(graph: Graph, shape: tuple[int, ...], depth: int) -> Nodes:
    """Inputs for a loop's body, about which nothing is known."""
    return graph.leaves(Leaf.INPUT, shape, ANY_TRAIT, depth)


def reached(graph: Graph, outputs: Nodes, depth: int) -> Iterator[Nodes]:
    """The outputs and what they depend on, each once. The walk stops at a node of less depth."""
    if graph.size <= _MOST_WALKED_SINGLY and outputs.size:
        yield _reached_singly(graph, outputs, depth)
        return
    seen, front = np.zeros(graph.size, bool), outputs.ravel()
    while (front := _distinct(front[~seen[front]])).size:
        seen[front] = True
        yield front
        front = graph.all_operands(front[graph.depth[front] >= depth])


def _reached_singly(graph: Graph, outputs: Nodes, depth: int) -> Nodes:
    first, count, depths = (
        c[: graph.size].tolist() for c in (graph.first, graph.count, graph.depth)
    )
    operands, seen = graph.operands.tolist(), set(outputs.ravel().tolist())
    for node in range(max(seen), -1, -1):
        if node in seen and depths[node] >= depth:
            seen.update(operands[first[node] : first[node] + count[node]])
    return np.array(sorted(seen), outputs.dtype)


def _distinct(nodes: Nodes) -> Nodes:
    ordered = np.sort(nodes)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if ordered.size > 1 else ordered
