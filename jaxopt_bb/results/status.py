"""How a run ended, and what to do next."""

import enum
import re
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxopt_bb.arrays.host import Array, xp


class Status(enum.IntEnum):
    """The code in `result.status`. The numbers never change between releases."""

    PROVED = 0
    PROVED_GIVEN_LIPSCHITZ = 1
    CONVERGED = 2
    SEARCHED = 3
    PROVED_COMPLETE = 4
    TARGET_REACHED = 5
    HOLDS = 6
    COUNTEREXAMPLE = 7
    MAX_EVALS = 10
    POOL_FULL = 11
    PRECISION = 12
    MAX_STEPS = 13
    STALLED = 14
    NOT_TIGHT = 15
    NOT_ENCLOSABLE = 16
    TOO_MANY_MINIMA = 17
    CONTINUUM = 18
    NOISY = 19
    NO_FINITE_VALUE = 20
    UNBOUNDED = 21
    PARTLY_UNDEFINED = 22
    LIPSCHITZ_TOO_SMALL = 23
    INVALID_INPUT = 24
    INFEASIBLE = 25
    NO_FEASIBLE_POINT = 26
    NEARLY_FEASIBLE = 27
    AT_INFINITY = 28
    PLATEAU = 29
    TIME_LIMIT = 30
    INTERRUPTED = 31
    MEMORY_LIMIT = 32
    UNRESOLVED = 33
    TOO_MANY_ROOTS = 34
    CONTRADICTED = 35
    UNDERFLOW = 36

    def __str__(self) -> str:
        return self.name

    def item(self) -> int:
        """The plain number, as from the array that holds the status under `jit`."""
        return int(self)

    @property
    def success(self) -> bool:
        """Whether the method did what it was asked."""
        return self < Status.MAX_EVALS

    @property
    def message(self) -> str:
        """What happened, and the remedy if there is one."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.PROVED: "The global minimum is proved to lie between lower_bound and fun.",
    Status.PROVED_GIVEN_LIPSCHITZ: (
        "The global minimum is proved to lie between lower_bound and fun, provided that the "
        "given lipschitz constant is valid."
    ),
    Status.HOLDS: "It is proved that every entry of the function is positive everywhere.",
    Status.COUNTEREXAMPLE: "At x an entry of the function is proved not to be positive.",
    Status.CONVERGED: "The search has settled at a local minimum. It is not proved to be global.",
    Status.PLATEAU: (
        "The function has levelled off here, and does not rise again on every side, so this need "
        "not be near a minimum. Start elsewhere, or give bounds to minimize."
    ),
    Status.SEARCHED: (
        "The search ran its course. Nothing is proved: a longer one or another key may find more."
    ),
    Status.TARGET_REACHED: (
        "The value has reached the target. It is not proved to be the global minimum."
    ),
    Status.MAX_STEPS: "The steps ran out; this is the best point so far. Raise max_steps.",
    Status.STALLED: (
        "No step lowers the function, yet its slope has not vanished: the point is a kink, or "
        "rounding has taken over. To accept it, give a larger gtol."
    ),
    Status.MAX_EVALS: (
        "The budget of evaluations ran out; this is the best point so far. Raise max_evals or "
        "loosen the tolerance."
    ),
    Status.POOL_FULL: (
        "The pool of open regions is full, and it cannot grow under jit or vmap. Give the method "
        "a larger capacity, or call it outside jit."
    ),
    Status.PRECISION: (
        "Rounding errors are larger than the tolerance. Loosen tol or rtol, or rewrite the "
        "function so that it subtracts no nearly equal numbers."
    ),
    Status.NO_FINITE_VALUE: (
        "No finite value of the function was seen. Check the function, the bounds and the start."
    ),
    Status.PROVED_COMPLETE: "The list is proved complete: nothing is missing from it.",
    Status.NOT_TIGHT: (
        "Around some point the enclosure stays wide however small the box, as at a pole, a jump or "
        "0/0, or far out on an open side, so the gap cannot close. Keep the bounds away from "
        "there, or rewrite the function."
    ),
    Status.NOT_ENCLOSABLE: (
        "This is the best point that a multistart search found. Nothing is proved, because the "
        "function cannot be enclosed."
    ),
    Status.TOO_MANY_MINIMA: "There are more minima than max_minima; these are the best. Raise it.",
    Status.TOO_MANY_ROOTS: "There are more roots than max_roots; these are some of them. Raise it.",
    Status.UNRESOLVED: (
        "Each entry is proved, but the unresolved boxes may hold more. They may have a multiple "
        "solution or a curve of solutions, a kink, a jump, or the edge of where the function is "
        "defined. Keep the bounds away from them, or rewrite the function."
    ),
    Status.CONTINUUM: (
        "The global minimizers are not isolated points, so they cannot be listed. Fix the "
        "redundant variables, or use minimize for one of them."
    ),
    Status.INFEASIBLE: (
        "It is proved that no point of the box satisfies the constraints and has a value. Relax "
        "the constraints or widen the bounds."
    ),
    Status.NO_FEASIBLE_POINT: (
        "No feasible point with a finite value was found, though one may exist. Raise max_evals, "
        "or check the constraints."
    ),
    Status.TIME_LIMIT: (
        "The time limit was reached; this is the best point so far. Raise time_limit, and give a "
        "checkpoint to go on from where a run stops."
    ),
    Status.INTERRUPTED: (
        "The run was interrupted; this is the best point so far. With a checkpoint, the same call "
        "goes on from here."
    ),
    Status.MEMORY_LIMIT: (
        "The search would outgrow the memory limit; this is the best point so far. Raise "
        "memory_limit, or loosen the tolerance."
    ),
    Status.NOISY: (
        "The function's values change in steps, as when it is computed in lower precision, and "
        "here no lower one can be told apart. Compute it with more digits for a closer answer."
    ),
    Status.NEARLY_FEASIBLE: (
        "The best point meets the constraints to the default tolerance, but an exactly feasible "
        "one may have another value, or not exist. Give feasibility_tol to accept this point."
    ),
    Status.UNBOUNDED: (
        "The problem is unbounded: the function returned -inf, or falls without limit towards an "
        "open side. Tighten the bounds, or add a constraint."
    ),
    Status.AT_INFINITY: (
        "The function goes on falling towards an open side, so its minimum is only approached at "
        "infinity; this is the best point so far. Close that side."
    ),
    Status.PARTLY_UNDEFINED: (
        "The function is NaN or +inf on part of the box, where nothing could be proved. Tighten "
        "the bounds to where it is defined."
    ),
    Status.LIPSCHITZ_TOO_SMALL: (
        "The values seen contradict the given lipschitz constant, so nothing is proved. Raise it."
    ),
    Status.CONTRADICTED: (
        "The function's own values contradict the proof, so the certificate and the bound are "
        "withdrawn. Unless the function is impure, this is a fault of jaxopt-bb: please report it."
    ),
    Status.UNDERFLOW: (
        "The function's values underflow, or nearly so, wherever it was tried, so no point can be "
        "told from another. Optimize its logarithm, as a sum of logarithms, or scale it up."
    ),
    Status.INVALID_INPUT: (
        "A traced argument was invalid: bounds must be in order, and finite unless the method "
        "takes open ones; tolerances, budgets and settings must be positive. Call outside jit and "
        "vmap to see which."
    ),
}


# If a result has a detail on one of these, that replaces the general advice.
DIAGNOSED = (Status.MAX_EVALS, Status.TIME_LIMIT, Status.MEMORY_LIMIT, Status.NOT_TIGHT)
# Advice that is added for a result in float32 alone.
CURED_BY_FLOAT64 = (Status.PRECISION, Status.STALLED, Status.UNRESOLVED)
USE_FLOAT64 = (
    "Or work in float64: keep float32 out of the bounds and the function, and under jit, vmap or "
    "grad set jax_enable_x64."
)


BEST_SO_FAR = "; this is the best point so far"

_MIRRORED = {"between lower_bound and fun": "between fun and upper_bound", "minimum": "maximum"}
_MIRRORED |= {"-inf": "+inf", "+inf": "-inf", "falls": "rises", "falling": "rising"}
_MIRRORED |= {"lower one": "higher one"}


# A verdict has no tolerance to loosen.
UNDECIDED = {
    Status.MAX_EVALS: (
        "The budget of evaluations ran out before the sign was settled. Raise max_evals, or "
        "narrow the bounds."
    ),
    Status.MEMORY_LIMIT: (
        "The search would outgrow the memory limit before the sign is settled. Raise "
        "memory_limit, or narrow the bounds."
    ),
    Status.PRECISION: (
        "The least value is so near zero that rounding hides its sign. Add a small margin to the "
        "function, or keep the bounds away from x."
    ),
    Status.NEARLY_FEASIBLE: (
        "The function may not be positive at x, but no point near it is proved to be feasible. "
        "Loosen the constraints a little to get a counterexample, or tighten them to get a proof."
    ),
    Status.PARTLY_UNDEFINED: (
        "The function may be NaN somewhere, and rounding hides whether it is. Keep the bounds away "
        "from the edge of where it is defined, or clip the argument there."
    ),
    Status.NOT_ENCLOSABLE: (
        "Nothing is proved, because the function cannot be enclosed. The least value that sampling "
        "found is at x; if it is not positive, that is a counterexample as computed."
    ),
}
# What a decided verdict says if it has no value to show.
WITHOUT_A_VALUE = {
    Status.HOLDS: (
        "It is proved that no point of the box satisfies the constraints, so the claim holds "
        "vacuously. Check the constraints and the bounds."
    ),
    Status.COUNTEREXAMPLE: "At x an entry of the function is proved to be NaN, so not positive.",
}


def about_a_maximum(message: str) -> str:
    """A message about the negated function, in terms of the function itself."""
    return re.sub("|".join(map(re.escape, _MIRRORED)), lambda word: _MIRRORED[word[0]], message)


def _as_code(status: Any) -> Any:
    return np.int32(int(status)) if isinstance(status, int) else status.astype(np.int32)


def first_status(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Array:
    """The status of the first (condition, status) pair whose condition holds."""
    status = xp.asarray(_as_code(otherwise))
    for condition, code in reversed(cases):
        status = xp.where(condition, _as_code(code), status)
    return status


def is_proof(status: Array) -> Array:
    """The one source of `certified`."""
    proofs = (
        Status.PROVED,
        Status.PROVED_GIVEN_LIPSCHITZ,
        Status.PROVED_COMPLETE,
        Status.INFEASIBLE,
        Status.HOLDS,
        Status.COUNTEREXAMPLE,
    )
    return (_as_code(status)[..., None] == np.array(proofs, np.int32)).any(axis=-1)
