"""The constant term of a function, which has no bearing on where its minimum is."""

import numpy as np

from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.arrays.pytrees import is_traced, namespace
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.nodes import VARIES
from jaxopt_bb.graph.refusals import TooLargeError
from jaxopt_bb.graph.structure.terms import terms_of, without_twin


def _constant_terms(outputs: Outputs) -> tuple[int, ...]:
    graph = outputs.graph
    try:
        root = without_twin(graph, outputs.nodes.reshape(1))
        terms = terms_of(graph, root, graph.traits & VARIES != 0)
    except TooLargeError:
        return ()
    return tuple(terms[graph.traits[terms] & VARIES == 0].tolist())


def offset_of(function: Enclosure) -> Array:
    """The sum of the terms that do not depend on x, or 0 if that is not finite."""
    outputs = function.outputs
    if not (terms := outputs.derived("constant terms", lambda: _constant_terms(outputs))):
        return 0
    anywhere = np.zeros((outputs.variables.size, 1), function.data.dtype)
    with on_host(not is_traced(function)):
        total = function.of_nodes(terms).computed(anywhere).sum()
    xp = namespace(total)
    return xp.where(xp.isfinite(total), total, 0)
