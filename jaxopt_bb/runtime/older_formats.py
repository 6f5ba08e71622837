"""All that is known of the checkpoints of formats 1 to 4.

Their searches could close a region by a faulty rule, and could take an infeasible point for the
best. So only a method that never encloses the function goes on where it stopped. Any other starts
again from the whole box, with its counts and with its best point, which it verifies anew.
"""

from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

FIRST_SOUND_VERSION = 5
# An array that only this method has: Multistart, SSB, StoGO and MCSFilter.
_OF_SAMPLERS = (".last_news", ".steps", ".findings.tally.x", ".occupancy")
_OF_SIMPLICES, _OF_INTGO = ".findings.room_to_fall", ".has_survivor"
_FINDINGS_BEFORE_FORMAT_3 = ".lows."


def completed_identity(stored: dict[str, str], version: int, lacking: dict[str, str]) -> Any:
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


def may_go_on(arrays: Arrays, settings: Any) -> bool:
    """Whether the search only sampled, or rested on the user's Lipschitz constant alone."""
    has_constant = _OF_SIMPLICES in arrays and getattr(settings, "lipschitz", None) is not None
    return has_constant or any(name in arrays for name in _OF_SAMPLERS)


def spent_budget(arrays: Arrays) -> int:
    """What a search that does not go on had used of its `max_evals`."""
    return int(arrays[".tally.nfev"]) + (int(arrays[".tally.nodes"]) if _OF_INTGO in arrays else 0)
