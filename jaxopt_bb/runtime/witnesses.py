"""Recognise a black box by its values.

No digest can cover all that a black box reads: bound arguments, globals, attributes or files. So
before a search resumes, the black box is asked again at a point where its value is known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_bb.problem import survey
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tracing import Trace

_SHARED_DIGITS = 0.75  # of two values that count as the same
# A value that differs may be noisy, or sensitive to rounding. So it is tried up to this often, a
# few roundings apart, and may miss by this many times the spread of those tries. That is generous,
# because the best of many noisy values lies far out among them.
_MOST_TRIES, _ROUNDINGS_APART, _SPREADS = 8, 2, 8
# The methods accept a point that misses a large constraint by more than the tolerance.
_SLACK_OF_LIMITS = 1e-4


class Witness(NamedTuple):
    """At `x`, the values of the function with this number lie between `low` and `high`."""

    number: int  # 0 for the objective, and then the constraints
    x: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _values(trace: Trace, x: np.ndarray) -> np.ndarray:
    return np.ravel(survey.values(trace, x[None]))


def _black_constraints(traces: Sequence[Trace]) -> list[int]:
    return [n for n, trace in enumerate(traces) if n and trace.function.program.blackboxes]


def generic_point(problem: Problem) -> np.ndarray:
    """A point of the box that is special to no function."""
    first = survey.points(np.asarray(problem.lower), np.asarray(problem.upper))[0]
    return np.asarray(problem.domain.rounded(first))


def sampled_constraints(problem: Problem, traces: Sequence[Trace]) -> dict[str, np.ndarray]:
    """Points and values of the constraints that have black boxes, as a checkpoint holds them."""
    samples: dict[str, np.ndarray] = {}
    for number in _black_constraints(traces):
        x = generic_point(problem)
        samples |= {f"x {number}": x, f"values {number}": _values(traces[number], x)}
    return samples


def of_samples(samples: dict[str, np.ndarray], numbers: range) -> list[Witness]:
    found = [(n, samples[f"x {n}"], samples[f"values {n}"]) for n in numbers if f"x {n}" in samples]
    return [Witness(number, x, values, values) for number, x, values in found]


def of_best_point(
    problem: Problem, traces: Sequence[Trace], x: np.ndarray, fun: np.ndarray
) -> list[Witness]:
    """The best point has its value, and is feasible."""
    x = np.asarray(problem.domain.rounded(x))
    found = [Witness(0, x, fun, fun)] if traces[0].function.program.blackboxes else []
    if (constraints := problem.constraints) is None:
        return found
    lower, upper = np.asarray(constraints.lower), np.asarray(constraints.upper)
    slack = 0 if constraints.given_tolerance is None else np.asarray(constraints.given_tolerance)
    low = lower - slack - _SLACK_OF_LIMITS * (1 + abs(lower))
    high = upper + slack + _SLACK_OF_LIMITS * (1 + abs(upper))
    ends = np.cumsum([0, *(trace.function.program.output_size for trace in traces[1:])])
    for number in _black_constraints(traces):
        rows = slice(ends[number - 1], ends[number])
        found.append(Witness(number, x, low[rows], high[rows]))
    return found


def confirmed(
    witness: Witness, problem: Problem, trace: Trace, most_calls: float
) -> tuple[bool, int]:
    """Whether the function still agrees with the witness, and the calls that it took to tell."""
    eps, tried = float(np.finfo(problem.dtype).eps), []
    for turn in range(int(min(_MOST_TRIES, most_calls))):
        nudged = witness.x * (1 + (-1) ** turn * turn * _ROUNDINGS_APART * eps)
        x = np.clip(nudged, np.asarray(problem.lower), np.asarray(problem.upper))
        tried.append(_values(trace, np.asarray(problem.domain.rounded(x), problem.dtype)))
        with np.errstate(invalid="ignore"):
            values = np.where(np.isfinite(tried), tried, np.nan)
            spread = np.fmax.reduce(values) - np.fmin.reduce(values)
            allowed = _SPREADS * spread + eps**_SHARED_DIGITS * abs(values)
            agrees = (values >= witness.low - allowed) & (values <= witness.high + allowed)
        has_no_value = np.isnan(witness.low) | (witness.low == witness.high) & np.isinf(witness.low)
        if (agrees.any(axis=0) | has_no_value).all():
            return True, len(tried)
    return False, len(tried)
