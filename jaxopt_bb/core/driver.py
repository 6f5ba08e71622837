"""The one loop that runs every method."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxopt_bb.core import backend
from jaxopt_bb.core.problem import Problem
from jaxopt_bb.core.programs import programs_for, run_traced
from jaxopt_bb.core.pytrees import is_eager
from jaxopt_bb.core.solver import DivisibleSolver, Solver
from jaxopt_bb.core.streams import Streams

# A search that ends within this many steps is not worth a second thread.
_STEPS_ALONE = 128
# Long enough that meeting costs little, short enough that a stream without work soon gets some.
_STEPS_PER_ROUND = 128


def run(solver: Solver, problem: Problem) -> Any:
    """Run `solver` to its end, and return its result with a flat `x`."""
    if not is_eager((solver, problem)):
        return run_traced(solver, problem)
    state = programs_for(solver, problem).init(solver, problem)
    while True:
        programs = programs_for(solver, problem)
        state, done = programs.advance(solver, problem, state, np.int32(_STEPS_ALONE))
        if done:
            grown = solver.grown(state)
            if grown is None:
                return programs.result(solver, problem, solver.trimmed(state))
            solver, state = grown
        elif isinstance(solver, DivisibleSolver) and (count := backend.stream_count()) > 1:
            with ThreadPoolExecutor(count) as threads:
                streams = Streams(solver, problem, state, count, threads)
                while streams.run_round(_STEPS_PER_ROUND):
                    pass
                state = streams.merged()
