"""All that reads older files: the checkpoints of formats 1 to 4. Old pickles need only `core`.

Their searches could close a region by a faulty rule, and could take an infeasible point for the
best. So only a method that never encloses the function goes on where it stopped. Any other starts
again from the whole box, with its counts and with its best point, which it verifies anew.
"""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tracing import Trace
from jaxopt_bb.runtime.solver import Solver

Arrays = dict[str, np.ndarray]
Digests = dict[str, str]

FIRST_SOUND_VERSION = 5
# An array that only this method has: Multistart, SSB, StoGO and MCSFilter.
_OF_SAMPLERS = (".last_news", ".steps", ".findings.tally.x", ".occupancy")
_OF_INTGO = ".has_survivor"
_FINDINGS_BEFORE_FORMAT_3 = ".lows."


def completed_identity(stored: Digests, version: int, lacking: Digests) -> Digests:
    """`lacking` has the digests to assume for those that a file was written without."""
    names = ("primitives", "tolerances", "optimizer") if version == 1 else ("primitives",)
    return {name: lacking[name] for name in names} | stored


def renamed(arrays: Arrays) -> Arrays:
    """The arrays of the methods that go on, under the names that they have now."""
    return {
        name.replace(_FINDINGS_BEFORE_FORMAT_3, ".findings."): array
        for name, array in arrays.items()
        if name != "allow_pickle"  # NumPy before 2.2 stored that argument as an array
    }


def _may_go_on(arrays: Arrays, settings: Any, objective: Trace) -> bool:
    """Whether the search only sampled, or rested on the user's Lipschitz constant alone.

    The latter is a proof, and a nested jaxpr could then be run with an earlier call's constants.
    """
    if getattr(settings, "lipschitz", None) is None:
        return any(name in arrays for name in _OF_SAMPLERS)
    is_flat = sum(1 for _ in jaxprs.equations(objective.jaxpr)) == len(objective.jaxpr.eqns)
    return is_flat or bool(objective.function.program.blackboxes)


class Upgrade:
    """What becomes of a saved search. If it starts again, `discarded` is what it had spent."""

    def __init__(self, version: int, arrays: Arrays, settings: Any, objective: Trace) -> None:
        is_older = version < FIRST_SOUND_VERSION
        self._is_sound = not is_older or _may_go_on(arrays, settings, objective)
        # A release that could not enclose the function has sampled it by default.
        self._names = set(arrays) if is_older and settings is None else None
        self.discarded = 0
        if not self._is_sound:
            nodes = int(arrays[".tally.nodes"]) if _OF_INTGO in arrays else 0
            self.discarded = int(arrays[".tally.nfev"]) + nodes

    def goes_on(self, names: Collection[str]) -> bool:
        """Whether it goes on where it stopped, in a search whose arrays have these names."""
        return self._is_sound and self._names in (None, set(names))


def started_again(solver: Solver, problem: Problem, fresh: Any, old: Arrays) -> tuple[Solver, Any]:
    """A new search with the counts and the point of the `old` tally."""
    first = solver.saved(fresh)
    tally = jax.device_get(first.tally)
    counts = {name: np.asarray(old[name], tally.nfev.dtype) for name in tally.counters}
    x = old["x"] if np.isfinite(old["x"]).all() else tally.x
    tally = tally._replace(x=x, fun=np.full_like(tally.fun, np.inf), **counts)
    solver, state = solver.resumed(problem, fresh, first._replace(tally=tally))
    return solver, solver.with_checked_point(problem, state)
