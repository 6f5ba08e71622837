"""Checks of the lists of every root and of every local minimum.

Newton's method on the plain function, with differences for derivatives, finds solutions of its own.
Each must be in an enclosure or in an unresolved box.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.fuzz.cases import Case, numbers
from experiments.fuzz.checks import (
    AUDIT_FIRES,
    Counts,
    as_in_a_search,
    is_contradicted,
    plain_function,
    slack,
)
from experiments.fuzz.expressions import compiled

_TRIALS, _STARTS, _NEWTON_STEPS, _MAX_EVALS, _CAPACITY = 8, 96, 16, 20_000, 64
_REACH = 3.0
_STEP, _STEP_OF_SLOPES = 1e-4, 1e-5  # of the differences
_NEAR, _LEAST_SLOPE, _SETTLED, _AGREEMENT = 1e-5, 1e-2, 1e-7, 1e-2
_RADII = np.array([1e-3, 1e-4])  # at which a minimizer must have no lower neighbour
_FINISHED = (bb.Status.PROVED_COMPLETE, bb.Status.UNRESOLVED)

Field = Callable[[np.ndarray], np.ndarray]  # of points along the last axis


def _differences(fun: Field, x: np.ndarray, step: float) -> np.ndarray:
    """With the variables along a new last axis."""
    moves = step * np.eye(x.shape[-1]).reshape(x.shape[-1], *[1] * (x.ndim - 1), -1)
    above, below = fun(np.stack([x + moves, x - moves]))
    return np.moveaxis((above - below) / (2 * step), 0, -1)


def _simple_zeros(fun: Field, x: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that the starts lead to, well inside the box and where all is smooth; and Jacobians."""
    for _ in range(_NEWTON_STEPS):
        slopes = np.nan_to_num(_differences(fun, x, _STEP), posinf=0, neginf=0)
        step = (np.linalg.pinv(slopes) @ fun(x)[..., None])[..., 0]
        x = np.clip(x - np.nan_to_num(step), *box)
    sizes = np.linalg.svd(slopes, compute_uv=False)
    is_simple = (abs(step) < _SETTLED).all(axis=1) & (sizes[:, -1] > _LEAST_SLOPE)
    for other in (_STEP / 3, _STEP * 3):
        change = abs(_differences(fun, x, other) - slopes).max(axis=(1, 2))
        is_simple &= change < _AGREEMENT * sizes[:, -1]
    is_simple &= ((x > box[0] + _STEP) & (x < box[1] - _STEP)).all(axis=1)
    return x[is_simple], slopes[is_simple]


def _minimizers(fun: Field, starts: np.ndarray, box: np.ndarray) -> Iterator[np.ndarray]:
    """Inside the box, and on each face and corner."""
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=starts.shape[1])):
        corner, is_free = np.where(sides < 0, *box), sides == 0

        def placed(free: np.ndarray, corner: Any = corner, is_free: Any = is_free) -> np.ndarray:
            x = np.tile(corner, (*free.shape[:-1], 1))
            x[..., is_free] = free
            return x

        x = corner[None]
        if is_free.any():
            slopes = functools.partial(_differences, lambda x: fun(placed(x)), step=_STEP_OF_SLOPES)
            free, hessians = _simple_zeros(slopes, starts[:, is_free], box[:, is_free])
            x = placed(free[np.linalg.eigvalsh(hessians)[:, 0] > _LEAST_SLOPE])
        # One shape for all calls saves compilations.
        count, x = len(x), np.resize(x, starts.shape)
        is_held = np.arange(len(x)) < count
        for inward in -np.diag(sides)[~is_free]:
            near, far = ((fun(x + h * inward) - fun(x)) / h for h in (_STEP_OF_SLOPES, _STEP))
            is_held &= (near > _LEAST_SLOPE) & (abs(near - far) < _AGREEMENT * near)
        yield from x[is_held]


def _holds(box: bb.Box, points: np.ndarray, margin: float) -> np.ndarray:
    """[point, row of the box]."""
    x = points[:, None]
    return ((x >= box.lower - margin) & (x <= box.upper + margin)).all(axis=-1)


def _of_any_list(found: Any, solutions: np.ndarray) -> dict[str, Any]:
    own, is_covered = found.enclosure, _holds(found.unresolved, solutions, _NEAR).any(axis=1)
    is_covered |= _holds(own, solutions, _NEAR).any(axis=1)
    meets = ((own.lower[:, None] <= own.upper) & (own.upper[:, None] >= own.lower)).all(axis=-1)
    return {
        f"it lacks {solutions[~is_covered][:1].tolist()}": found.status in _FINISHED
        and not is_covered.all(),
        AUDIT_FIRES: is_contradicted(found),
        "two enclosures meet": meets.sum() != found.count,
        "a point is outside its enclosure": _holds(own, found.x, 0).trace() != found.count,
    }


def _trials(
    case: Case, search: Callable[..., Any]
) -> Iterator[tuple[np.ndarray, np.ndarray, Any, dict[str, Any]]]:
    """A box, starts in it, the `args`, and the search on each backend."""
    searches = {"when eager": search}
    searches |= {} if case.numpy_only else {"under jit": as_in_a_search(search)}
    for generator, args in case.trials(_TRIALS):
        low = numbers(generator, (case.size,), _REACH)
        box = np.array([low, low + generator.choice([1.0, 3.0, 6.0], case.size)])
        yield box, generator.uniform(box[0], box[1], (_STARTS, case.size)), args, searches


def check_roots(case: Case, counts: Counts) -> Iterator[str]:
    """The equations say that the programs have the values that they have at some point."""
    trees = [case.objective, case.constraint or case.objective][: case.size]
    functions = [compiled(case.text(tree)) for tree in trees]
    plain = [plain_function(case, tree) for tree in trees]

    def search(box: Any, targets: Any, args: Any) -> bb.Roots:
        return bb.find_roots(
            lambda x, own, *args: [f(x, *args) - own[i] for i, f in enumerate(functions)],
            bb.Box(*box),
            args=(targets, *args),
            max_roots=_CAPACITY,
            max_evals=_MAX_EVALS,
        )

    for box, starts, args, searches in _trials(case, search):
        targets = np.nan_to_num([f(starts, args)[0] for f in plain], posinf=0, neginf=0)

        def residuals(x: np.ndarray, args: Any = args, targets: Any = targets) -> np.ndarray:
            return np.stack([f(x, args) for f in plain], axis=-1) - targets

        roots = _simple_zeros(residuals, starts, box)[0]
        for where, run in searches.items():
            found = jax.device_get(run(box, targets, args))
            counts.update(lists=1, proofs=int(found.certified), solutions=len(roots) > 0)
            ends = residuals(np.stack([found.x, *jax.tree.leaves(found.enclosure)]))
            room = (
                slack(targets) + 4 * np.nansum(abs(ends[1:] - ends[0]), axis=0).max(axis=1)[:, None]
            )
            is_root = (abs(ends[0]) <= room)[: found.count]
            wrong = _of_any_list(found, roots) | {"an entry is no root": not is_root.all()}
            details = f"bounds = {box.tolist()}, {targets = }, {args = }"
            yield from (f"{where}, {claim}, with {details}" for claim in wrong if wrong[claim])


def check_minima(case: Case, counts: Counts) -> Iterator[str]:
    fun, plain = compiled(case.text(case.objective)), plain_function(case, case.objective)
    moves = np.array([*itertools.product((-1, -0.4, 0, 0.4, 1), repeat=case.size)])

    def search(box: Any, args: Any) -> bb.Minima:
        return bb.find_minima(
            fun,
            bb.Box(*box),
            args=args,
            method="interval",
            max_minima=_CAPACITY,
            max_evals=_MAX_EVALS,
        )

    for box, starts, args, searches in _trials(case, search):
        at = functools.partial(plain, args=args)
        minimizers = np.reshape([*_minimizers(at, starts, box)], (-1, case.size))
        values = at(starts)
        least = values[np.isfinite(values)].min(initial=np.inf)
        for where, run in searches.items():
            found = jax.device_get(run(box, args))
            counts.update(lists=1, proofs=int(found.certified), solutions=len(minimizers) > 0)
            wrong = _of_any_list(found, minimizers)
            if found.status in _FINISHED:
                around = np.clip(found.x + (_RADII[:, None, None] * moves)[:, :, None], *box)
                is_lower = (at(around) < found.fun - slack(found.fun))[..., : found.count]
                wrong["an entry is no minimizer"] = is_lower.any(axis=1).all(axis=0).any()
            wrong["the best entry is not the best"] = found.certified and (
                found.fun[0] > least + slack(least)
            )
            details = f"bounds = {box.tolist()}, {args = }"
            yield from (f"{where}, {claim}, with {details}" for claim in wrong if wrong[claim])
