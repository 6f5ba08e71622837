"""Whether data that were rounded to float32 leave it to their last digit what is feasible.

Shares that add up to 1 in float32 do not in float64. Short decimals are mended by `retyped`. For
other data only a search in float32, which allows for their rounding, agrees with the caller.
"""

import contextlib
import dataclasses

import numpy as np

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.graph.nodes import Leaf
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.decimals import radii_in_float32
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.points.feasibility.basis import certain_slopes

_DEPENDENT = 1e-6  # a singular value below this may be the rounding of a zero
_MOST_ENTRIES = 250_000  # of a Jacobian whose rank is computed


def _with_float32_radii(rows: Enclosure) -> Enclosure | None:
    """None if the constraints hold no number that was rounded to float32."""
    graph = rows.outputs.graph
    leaves = graph.constants[: graph.given_count(Leaf.CONSTANT)], rows.numbers, rows.data
    radii = [radii_in_float32(values) for values in leaves]
    are_rounded = [
        own.radius is None and radii_in_float32(own.centre).any() for own in rows.matrices
    ]
    if not (any(map(np.any, radii)) or any(are_rounded)):
        return None
    nodes = np.concatenate(list(reached(graph, rows.outputs.nodes, 0)))
    for kind, of_kind in zip(Leaf, radii, strict=False):
        is_read = np.isin(np.arange(of_kind.size), graph.first[nodes[graph.code[nodes] == kind]])
        of_kind[~is_read] = 0
    operations = (graph.operations[code] for code in np.unique(graph.code[nodes]))
    read = {own.number for own in operations if isinstance(own, Dense) and are_rounded[own.number]}
    matrices = tuple(
        own._replace(radius=2 * radii_in_float32(own.centre)) if number in read else own
        for number, own in enumerate(rows.matrices)
    )
    coarse = dataclasses.replace(rows, radii=tuple(radii), matrices=matrices)
    return coarse if read or any(map(np.any, radii)) else None


def _can_tie(problem: Problem, rows: Enclosure) -> bool:
    """Whether some constraint cannot be met by a small step of a real variable."""
    constraints, points = problem.constraints, survey.points(problem.lower, problem.upper)[:4].T
    assert constraints is not None
    if rows.outputs.nodes.size * problem.size > _MOST_ENTRIES:
        return bool(problem.domain.integers)
    is_real = problem.domain.where_integer(False, problem.lower < problem.upper)
    slopes = certain_slopes(rows.slopes(points, points)[1])[:, is_real]
    sizes = abs(slopes).max(axis=(1, 2), initial=0)
    if not sizes.all():
        return True
    equations = (slopes[..., 0] / sizes[:, None])[constraints.lower == constraints.upper]
    return len(equations) > 1 and np.linalg.matrix_rank(equations, _DEPENDENT) < len(equations)


def needs_float32(problem: Problem) -> bool:
    """For a problem in float64 that is not traced."""
    if (constraints := problem.constraints) is None:
        return False
    with contextlib.suppress(UnsupportedError), on_host():
        rows = model_of(problem.functions).constraints
        in_bounds, as_stated, in_limits = (
            radii_in_float32(np.array(ends)).any()
            for ends in (
                (problem.lower, problem.upper),
                constraints.stated,
                (constraints.lower, constraints.upper),
            )
        )
        if (coarse := _with_float32_radii(rows)) is not None or in_limits:
            return problem.objective.program.may_jump or _can_tie(problem, coarse or rows)
        return bool(in_bounds and as_stated)
    return False
