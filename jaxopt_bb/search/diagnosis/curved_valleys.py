"""Follow a valley that no line fits, such as that of (x y - 1)² + x², towards an open side.

The variable that is furthest out is moved on in steps, and a local search finds the others again.
This needs the host. Like the rest of `far_out`, it can only take a certificate away.
"""

import dataclasses

import numpy as np

from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.interval import MAY_JUMP
from jaxopt_bb.local.finders import searched_once
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.points.feasibility.restoration import PROVED, restored

# Each short step must gain on the one before, which no plateau does. After those, rounding may
# hide what is left to gain.
_SHORT_STEPS = 3
_RATIOS = (1.2,) * _SHORT_STEPS + (4,) * 7
_NEAREST = 4  # a variable below this size is not far out
_EVALUATIONS_OF_A_STEP, _MOST_VARIABLES, _MOST_WORK = 100, 30, 2**16
# A step must beat all points at which the other variables differ by this share. So it is no gain
# that a local search has merely come nearer to the floor of a level valley.
_ACROSS = 0.02


def _section(problem: Problem, x: np.ndarray, leader: int, share: float) -> Problem:
    """The problem with the leader fixed, and the others within this share of their values."""
    reach = np.where(np.arange(x.size) == leader, 0, share * abs(x))
    ends = (problem.domain.rounded(x + side) for side in (-reach, reach))
    lower, upper = (np.clip(end, problem.lower, problem.upper) for end in ends)
    return dataclasses.replace(problem, lower=lower, upper=upper)


def _settled(
    problem: Problem, model: Model, x: np.ndarray, leader: int, place: float
) -> np.ndarray | None:
    """The feasible point that a local search finds, once the leader is moved to this place."""
    ratio = max(place / x[leader], x[leader] / place)
    x = problem.domain.rounded(np.where(np.arange(x.size) == leader, place, x).astype(x.dtype))
    # A local search measures each variable by its width, and one may be dying away.
    section = _section(problem, x, leader, ratio**2)
    x, value, _ = searched_once(section, model, x, _EVALUATIONS_OF_A_STEP)
    if value == np.inf or problem.constraints is None:
        return x if value < np.inf else None
    found = restored(section, model.constraints, x)
    return found.x if found.standing >= PROVED else None


def goes_on_falling(problem: Problem, model: Model, x: np.ndarray) -> bool:
    """Whether the function is lower than around `x` at every step outward."""
    is_open = np.where(x > 0, problem.upper == np.inf, problem.lower == -np.inf)
    leader = int(np.where(is_open, abs(x), 0).argmax())
    is_small = 1 < x.size <= _MOST_VARIABLES and model.work <= _MOST_WORK
    if not (is_small and is_open[leader] and abs(x[leader]) > _NEAREST):
        return False

    def least_across(point: np.ndarray) -> float:
        box = _section(problem, point, leader, _ACROSS)
        return float(model.objective.values(box.lower[:, None], box.upper[:, None]).low[0])

    first = least_across(x)
    for step, ratio in enumerate(_RATIOS):
        if (ahead := _settled(problem, model, x, leader, ratio * x[leader])) is None:
            return False
        value, to_beat = model.objective.values(ahead[:, None], ahead[:, None]), first
        if step < _SHORT_STEPS and value.high[0] < first:
            # The gain must be lost on the way back, or it came from searching longer.
            back = _settled(problem, model, ahead, leader, x[leader])
            to_beat = min(least_across(point) for point in (x, back) if point is not None)
        if not (value.high[0] < to_beat and value.flaws[0] <= MAY_JUMP):
            return False
        x = ahead
    return True
