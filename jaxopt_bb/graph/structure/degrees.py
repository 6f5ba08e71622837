"""The degrees of a graph's outputs as polynomials."""

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.forms.twins import TWIN
from jaxopt_bb.graph.groups import grouped
from jaxopt_bb.graph.loops import RESULT
from jaxopt_bb.graph.nodes import VARIES, Graph, Nodes

_LINEAR = (ops.ADD, ops.SUB, ops.SUM, ops.NEG, ops.NAMED, ops.cast(np.dtype(np.float32)))


def affine_outputs(outputs: Outputs) -> np.ndarray:
    """Which outputs are affine in the variables, as their formulas show."""

    def build() -> np.ndarray:
        graph = outputs.graph
        varies = graph.traits[: graph.size] & VARIES > 0
        is_affine = graph.code[: graph.size] != graph.code_of(RESULT)
        for nodes in grouped(graph, outputs.nodes).groups:
            operation, table = graph.operations[graph.code[nodes[0]]], graph.operands_of(nodes)
            keeps = np.full(nodes.size, operation in _LINEAR or operation is TWIN)
            if operation is ops.MUL:
                keeps = ~varies[table].all(axis=1)
            elif operation is ops.DIV:
                keeps = ~varies[table[:, 1]]
            read = table[:, :1] if operation is TWIN else table
            is_affine[nodes] = ~varies[nodes] | (keeps & is_affine[read].all(axis=1))
        return is_affine[outputs.nodes]

    return outputs.derived("affine outputs", build)


def highest_degree(graph: Graph, outputs: Nodes) -> float:
    """The most factors, given numbers included, in any product that the outputs multiply out to."""
    degrees = np.ones(graph.size)
    for nodes in grouped(graph, outputs).groups:
        operation = graph.operations[graph.code[nodes[0]]]
        of_operands = degrees[graph.operands_of(nodes)]
        if operation in (ops.MUL, ops.DIV):
            degrees[nodes] = of_operands.sum(axis=1)
        else:
            power = 2 if operation is ops.POW else abs(getattr(operation, "exponent", None) or 1)
            degrees[nodes] = power * of_operands.max(axis=1)
    return float(degrees.max())
