"""The .sol file in which a solver answers AMPL, Pyomo or JuMP.

Its text form, which their readers take whichever form the .nl file had, holds a message, the
options of the .nl file, the counts, the variables' values, a result code, and any suffixes.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from jaxopt_bb.interfaces.nl.header import Preamble

_LONGEST_MESSAGE = 500  # AMPL's library reads lines of up to 511 characters
_REAL_SUFFIX_OF_OBJECTIVES = 6
_BOUND_SUFFIX = "bestbound"  # the name that other branch and bound solvers use


class ResultCode(enum.IntEnum):
    """AMPL's `solve_result_num`. Callers go by its hundreds.

    Pyomo reports everything below 200 as optimal, so only a proof gets such a code.
    """

    PROVED = 0
    INFEASIBLE = 200
    UNBOUNDED = 300
    LIMIT = 400
    LIMIT_WITHOUT_A_POINT = 470
    FAILURE = 500


class Solution(NamedTuple):
    code: ResultCode
    message: str
    x: Sequence[float] = ()  # empty if there is no point, so that the caller keeps its own values
    bound: float | None = None  # proved, on the objective


def _as_one_line(message: str) -> str:
    """A message can quote names from the model. A line break in one would end the message."""
    line = " ".join(message.split()).encode("ascii", "backslashreplace").decode()
    return "".join(filter(str.isprintable, line))[:_LONGEST_MESSAGE]


def as_text(solution: Solution, preamble: Preamble, objno: int) -> str:
    """`objno` counts the objectives from 1, and is 0 if none was used. The file counts from 0."""
    options, tolerance = preamble.options, preamble.basis_tolerance
    # A reader learns that the tolerance follows the counts from a count of options two too high.
    lines: list[object] = [_as_one_line(solution.message), "", "Options"]
    lines += [len(options) + (0 if tolerance is None else 2), *options]
    lines += [preamble.constraints, 0, preamble.variables, len(solution.x)]  # no dual values
    lines += [] if tolerance is None else [tolerance]
    lines += [*map(float, solution.x), f"objno {objno - 1} {int(solution.code)}"]
    if solution.bound is not None and 0 < objno <= preamble.objectives:
        lines += [f"suffix {_REAL_SUFFIX_OF_OBJECTIVES} 1 {len(_BOUND_SUFFIX) + 1} 0 0"]
        lines += [_BOUND_SUFFIX, f"{objno - 1} {solution.bound}"]
    return "".join(f"{line}\n" for line in lines)
