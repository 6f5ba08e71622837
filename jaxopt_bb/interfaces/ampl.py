"""AMPL's solver protocol, which Pyomo and JuMP speak too: read STUB.nl, and write STUB.sol.

These callers take any exit code but 0 for a crash, and then do not read the answer. So a model
that is infeasible, or that has a feature which we lack, gets a .sol file and the exit code 0.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

from jaxopt_bb.interfaces import summary
from jaxopt_bb.interfaces.commands import log_shown, search_arguments
from jaxopt_bb.interfaces.nl.reader import read_nl, read_preamble
from jaxopt_bb.interfaces.nl.solution import ResultCode, Solution, as_text
from jaxopt_bb.interfaces.nl.solving import solved
from jaxopt_bb.interfaces.nl.streams import EmptyRangeError, UnsupportedModelError
from jaxopt_bb.results.result import Maximum, Result
from jaxopt_bb.results.status import Status

# Any other status means that the search ended without a proof.
_CODES = {
    Status.PROVED: ResultCode.PROVED,
    Status.INFEASIBLE: ResultCode.INFEASIBLE,
    Status.UNBOUNDED: ResultCode.UNBOUNDED,
    Status.NO_FINITE_VALUE: ResultCode.FAILURE,
    Status.CONTRADICTED: ResultCode.FAILURE,
}
# JuMP takes a point for feasible after a limit only if the message has these very words.
_TIME_LIMIT_WITH_A_POINT = "time limit, feasible solution"


def _solution_of(result: Result) -> Solution:
    status, value = Status(int(result.status)), float(result.fun)
    bound = float(result.upper_bound if isinstance(result, Maximum) else result.lower_bound)
    has_point = math.isfinite(value) and status is not Status.CONTRADICTED
    has_bound = math.isfinite(bound)
    unproved = ResultCode.LIMIT if has_point else ResultCode.LIMIT_WITHOUT_A_POINT
    ran_out_of_time = has_point and status is Status.TIME_LIMIT
    message = (
        f"{status.name}: {_TIME_LIMIT_WITH_A_POINT}." if ran_out_of_time else f"{status.name}."
    )
    message += f" The objective is {value:.12g}." if has_point else " There is no point to return."
    message += f" The proved bound is {bound:.12g}." if has_bound else ""
    return Solution(
        _CODES.get(status, unproved),
        message if status is Status.PROVED else f"{message} {result.message}",
        np.asarray(result.x).tolist() if has_point else (),
        bound if has_bound else None,
    )


def _solved(path: Path, options: argparse.Namespace) -> Solution:
    try:
        model = read_nl(path, options.objno)
    except (EmptyRangeError, UnsupportedModelError) as error:
        print(error)
        is_infeasible = isinstance(error, EmptyRangeError)
        return Solution(ResultCode.INFEASIBLE if is_infeasible else ResultCode.FAILURE, str(error))
    with log_shown(sys.stdout if options.progress is not False else None):
        result = solved(model, **search_arguments(options) | {"progress": False})
    if options.verbose:
        print(result.statistics)
    summary.print_result(summary.describe_result(result, model.names))
    return _solution_of(result)


def answer(options: argparse.Namespace, solver_name: str) -> None:
    """Raises `ValueError` if there can be no answer, as for a bad option or a damaged file."""
    stub = options.model.removesuffix(".nl")
    path, target = Path(f"{stub}.nl"), Path(f"{stub}.sol")
    preamble = read_preamble(path)
    solution = _solved(path, options)
    solution = solution._replace(message=f"{solver_name}, {solution.message}")
    text = as_text(solution, preamble, options.objno)
    try:
        target.write_text(text, encoding="ascii")
    except OSError as error:
        raise ValueError(
            f"{target} cannot be written: {error.strerror}. Put the model in a folder that can be "
            "written to."
        ) from None
