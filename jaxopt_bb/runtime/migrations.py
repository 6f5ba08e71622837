"""All that is known of the checkpoints of formats 1 to 4.

Their searches could close a region by a faulty rule, and could take an infeasible point for the
best. So only a method that never encloses the function goes on where it stopped. Any other starts
again from the whole box, with its counts and with its best point, which it verifies anew.
"""

from typing import Any

import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.problem.tracing import Trace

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


def may_go_on(arrays: Arrays, settings: Any, objective: Trace) -> bool:
    """Whether the search only sampled, or rested on the user's Lipschitz constant alone.

    The latter is a proof, and a nested jaxpr could then be run with an earlier call's constants.
    """
    if getattr(settings, "lipschitz", None) is None:
        return any(name in arrays for name in _OF_SAMPLERS)
    is_flat = sum(1 for _ in jaxprs.equations(objective.jaxpr)) == len(objective.jaxpr.eqns)
    return is_flat or bool(objective.function.program.blackboxes)


def spent_budget(arrays: Arrays) -> int:
    """What a search that does not go on had used of its `max_evals`."""
    return int(arrays[".tally.nfev"]) + (int(arrays[".tally.nodes"]) if _OF_INTGO in arrays else 0)
