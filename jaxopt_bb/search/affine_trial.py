"""Whether affine forms pay on a function that is no fit.

They cost several times as much as the other bounds, and keep a search from being compiled. They
pay where terms cancel by many digits, as in a factorization or with an inverse kernel matrix.
"""

import numpy as np

from jaxopt_bb.bounding.affine_bounds import AffineBounds
from jaxopt_bb.bounding.assessment import assess
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.forms.fit import without_squares
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.boxes.state import BoxState
from jaxopt_bb.search.boxes.step import BoxSearch

_SAMPLE = 32
# Affine forms pay if they leave at most this share of the gap, on at least this share of the boxes.
_SHARE_OF_GAP, _SHARE_OF_BOXES = 0.05, 0.5
# One term that may jump costs a sum its mean-value form, whose advantage grows as boxes shrink.
_SHARE_BESIDE_A_JUMP = 0.4


def paying_forms(problem: Problem, parts: BoxSearch, state: BoxState) -> AffineBounds | None:
    """Tried on the boxes that are next in turn."""
    assert isinstance(state.pool, Stack)
    boxes, best = state.pool.boxes(problem), state.tally.fun
    (places,) = np.nonzero(~parts.goal.is_rejected(boxes.bound, best))
    if not places.size or not np.isfinite(best):
        return None
    places = places[-_SAMPLE * 2 :: 2] if places.size > _SAMPLE else places
    sample = Boxes(*(field[..., places] for field in boxes))
    sample = sample._replace(bound=np.full_like(sample.bound, -np.inf))
    forms = AffineBounds(without_squares(parts.model.objective.outputs))
    unlimited = np.asarray(np.inf, problem.dtype)
    tight = forms.narrowed(parts.model.objective, problem.domain, sample, unlimited).bound
    found = assess(problem, parts.model, sample, best)
    centre = found.at_centre.high
    is_tighter = centre - tight < np.where(
        found.continuous, _SHARE_OF_GAP, _SHARE_BESIDE_A_JUMP
    ) * (centre - found.boxes.bound)
    return forms if is_tighter.mean() >= _SHARE_OF_BOXES else None
