"""The precision in which a call works.

An eager call works in float64, by a setting of its own thread that ends with the call. Float32
remains for float32 bounds, under tracing, and for a function that does not suit float64.
"""

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxopt_bb.arrays.pytrees import is_eager, is_traced
from jaxopt_bb.problem import float64
from jaxopt_bb.problem.blackbox import called_without_x64
from jaxopt_bb.problem.bounds import floating_dtypes, is_float32
from jaxopt_bb.results.arrays import with_all_digits

P = TypeVar("P")
T = TypeVar("T", bound=Any)


def _was_saved_in_float32(checkpoint: Path | None) -> bool:
    """False if the file is missing or damaged; loading it will then say so."""
    if checkpoint is not None:
        unreadable = (zipfile.BadZipFile, OSError, EOFError, ValueError, NotImplementedError)
        with (
            contextlib.suppress(*unreadable),
            checkpoint.open("rb") as file,
            np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays,
        ):
            return any(arrays[n].dtype == np.float32 for n in arrays if n.endswith(".tally.x"))
    return False


@contextlib.contextmanager
def working_precision(
    bounds: Any, pose: Callable[[np.dtype | None], P], checkpoint: Path | None = None
) -> Iterator[P]:
    """Gives `pose(dtype)`, and meanwhile holds the setting of JAX that goes with it.

    `pose` traces the user's functions, and returns a pytree of all that the work depends on. It is
    called again if float64 turns out not to do. A `dtype` of None stands for that of the bounds.
    A saved search goes on in its own precision.
    """
    may_choose = is_eager(bounds) and not is_float32(bounds)
    if may_choose and not jax.enable_x64.value and not _was_saved_in_float32(checkpoint):
        with jax.enable_x64(True), called_without_x64():
            if (posed := _posed_on_trial(pose)) is not None:
                yield posed
                return
    is_plain_under_x64 = may_choose and jax.enable_x64.value and not floating_dtypes(bounds)
    yield _posed_under_x64(pose) if is_plain_under_x64 else pose(None)


def _posed_on_trial(pose: Callable[[np.dtype | None], P]) -> P | None:
    """None if the call must be posed again, as the caller's program would have it."""
    with contextlib.suppress(float64.NeedsFloat32Error), float64.on_trial(caller_has_x64=False):
        # Under `vmap` or `grad`, a tracer may show only now, as in the settings of a method.
        return None if is_traced(posed := pose(None)) else posed
    return None


def _posed_under_x64(pose: Callable[[np.dtype | None], P]) -> P:
    """If the function fails in float32 too, the error is that of the caller's own precision."""
    try:
        with float64.on_trial(caller_has_x64=True):
            return pose(None)
    except float64.NeedsFloat32Error as failure:
        error = failure.__cause__ or failure
    with contextlib.suppress(Exception):
        if not is_traced(posed := pose(np.dtype(np.float32))):
            return posed
    raise error


def _refuses_float64(error: BaseException) -> bool:
    """Whether a black box gave no value, but an error such as one about the type of its point."""
    partial = getattr(error, "partial_result", None)
    return (
        # JAX 0.10.0 does not export the class of its error.
        (isinstance(error, TypeError) or type(error).__name__ == "TypePromotionError")
        and partial is not None
        and not jax.enable_x64.value
        and partial.fun.dtype == np.float64
        and not np.isfinite(partial.fun).any()
    )


def computed(
    bounds: Any,
    pose: Callable[[np.dtype | None], P],
    work: Callable[[P], T],
    checkpoint: Path | None = None,
) -> T:
    """`work` in the `working_precision`. Its arrays keep their digits in the caller's program.

    A black box cannot be tried beforehand, so one that needs float32 shows it at its first call.
    """
    resumes = checkpoint is not None and checkpoint.exists()
    try:
        with working_precision(bounds, pose, checkpoint) as posed:
            found = work(posed)
        if not is_eager(found):
            return found
        wide = jax.tree.map(with_all_digits, found)
        # They are no part of the pytree.
        return wide._with(found.statistics) if hasattr(found, "statistics") else wide
    except BaseException as error:
        if hasattr(error, "partial_result"):
            error.partial_result = jax.tree.map(with_all_digits, error.partial_result)
        if resumes or not _refuses_float64(error):
            raise
    if checkpoint is not None:
        checkpoint.unlink(missing_ok=True)  # This call wrote it, and it holds no value yet.
    return work(pose(None))
