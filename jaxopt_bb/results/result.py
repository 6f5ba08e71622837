"""What the entry points return."""

import dataclasses
from collections import Counter
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays.pytrees import is_traced, namespace, static
from jaxopt_bb.results.arrays import for_pickle
from jaxopt_bb.results.box import Box, Layout
from jaxopt_bb.results.statistics import Statistics
from jaxopt_bb.results.status import (
    BEST_SO_FAR,
    CURED_BY_FLOAT64,
    DIAGNOSED,
    UNDECIDED,
    USE_FLOAT64,
    WITHOUT_A_VALUE,
    Status,
    about_a_maximum,
)

MOST_UNRESOLVED = 16  # boxes; if there are more, the nearest are joined


_CODES = frozenset(Status)
# The fields that are no arrays. The statistics are no part of the pytree either, or no two results
# would have one structure.
_NOTES = ("detail", "statistics")
_NO_STATISTICS = Statistics()
T = TypeVar("T")


class _StatusField:
    """Reads as a `Status` if it is one code in a JAX array. Inside a search it stays an array."""

    def __get__(self, outcome: Any, owner: type) -> Any:
        if outcome is None:
            raise AttributeError("status")  # which tells a dataclass that there is no default
        code = vars(outcome)["status"]
        is_known = isinstance(code, jax.Array) and not is_traced(code)
        if is_known and code.shape == () and code.dtype == np.int32:
            number = jax.device_get(code).item()
            return Status(number) if number in _CODES else code
        return code

    def __set__(self, outcome: Any, code: Any) -> None:
        vars(outcome)["status"] = code


def _outcome_pytree(cls: type[T]) -> type[T]:
    """Register a result as a pytree whose leaves are arrays, its status too."""
    names = [field.name for field in dataclasses.fields(cls) if field.name not in _NOTES]  # type: ignore[arg-type]
    keys = list(map(jax.tree_util.GetAttrKey, names))

    def flatten(outcome: Any) -> tuple[list[tuple[Any, Any]], str]:
        code = vars(outcome)["status"]
        code = np.int32(code) if isinstance(code, Status) else code
        children = [code if name == "status" else getattr(outcome, name) for name in names]
        return list(zip(keys, children, strict=True)), outcome.detail

    def unflatten(detail: str, children: Any) -> T:
        return cls(**dict(zip(names, children, strict=True)), detail=detail)  # type: ignore[call-arg]

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


class _Outcome:
    """The readable side of a result, for use outside `jit`."""

    fun: Array
    status: Any = _StatusField()
    detail: str
    statistics = _NO_STATISTICS  # for a result that was stored without

    def __getstate__(self) -> dict[str, Any]:
        return {name: jax.tree.map(for_pickle, field) for name, field in vars(self).items()}

    @property
    def success(self) -> Any:
        """Whether the method did what it was asked: a bool, or one for each run of a `vmap`."""
        succeeded = namespace(self.status).asarray(self.status) < int(Status.MAX_EVALS)
        return succeeded if succeeded.ndim or is_traced(succeeded) else bool(succeeded)

    @property
    def message(self) -> str:
        """What happened and what to do next; for a batch, one line per distinct outcome."""
        codes = np.asarray(self.status)
        has_point = np.broadcast_to(self._has_point, codes.shape)
        cases = Counter(zip(codes.ravel().tolist(), has_point.ravel().tolist(), strict=True))
        if codes.ndim == 0:
            text = self._explained(*next(iter(cases)))
        else:
            text = "\n".join(
                f"{count} of {codes.size}: {self._explained(*case)}"
                for case, count in cases.most_common()
            )
        return f"{text} {self.detail}".strip()

    @property
    def _has_point(self) -> Any:
        return np.isfinite(self.fun)

    def _findings(self, *, has_point: bool) -> str:
        """What a run that was cut short returns, as the end of a sentence."""
        return BEST_SO_FAR if has_point else " before a feasible point with a value was found"

    def _explained(self, code: int, has_point: bool) -> str:
        message = Status(code).message.replace(BEST_SO_FAR, self._findings(has_point=has_point))
        if self.detail and code in DIAGNOSED:
            return message.partition(". ")[0] + "."
        lacks_digits = code in CURED_BY_FLOAT64 and self.fun.dtype != np.float64
        return message + (f" {USE_FLOAT64}" if lacks_digits else "")

    def _stopped(self, status: Status, *, void: bool = False) -> Self:
        """The same findings, unproved and with another status; `void` also withdraws any bound."""
        code, unproved = jax.device_put((np.int32(status), np.False_))
        return dataclasses.replace(self, status=code, certified=unproved)  # type: ignore[type-var]

    def _with(self, statistics: Statistics) -> Self:
        """Unlike `dataclasses.replace`, it leaves the status the array that it is."""
        fields: Any = vars(self) | {"statistics": statistics}
        return type(self)(**fields)

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NOTES}

    def __repr__(self) -> str:
        # JAX also builds these from tracers, shapes and axis numbers.
        if is_traced(self) or not isinstance(
            self.status, Status | jax.Array | np.ndarray | np.integer
        ):
            return f"{type(self).__name__}({vars(self)})"
        shown = {name: _text(value) for name, value in self._shown().items()}
        if np.ndim(self.status) == 0:
            shown["status"] = Status(int(self.status)).name
        shown["message"] = self.message
        rows = (
            f"{name:>12}: {text}".replace("\n", "\n" + " " * 14) for name, text in shown.items()
        )
        return "\n".join([type(self).__name__, *rows])


def _text(tree: Any) -> str:
    if isinstance(tree, jax.Array | np.ndarray | np.generic):
        return np.array2string(np.asarray(tree), threshold=60, precision=10)
    return str(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), tree))


@_outcome_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(_Outcome):
    """The outcome of a minimization. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: The best point found, in the structure of the bounds.
        fun: The value there.
        lower_bound: No value in the box is below this; -inf where there is no such bound.
        certified: Whether it is proved that the true minimum is within the tolerance of `fun`.
        status: A `Status`; under `jit`, and for the runs of a `vmap`, an array of its codes.
        nfev: Evaluations of the function.
        njev: Evaluations of its gradient.
        nit: Iterations.
        nodes: Regions bounded, the first ones included.
        nls: Iterations of a local search whose first trial step was refused.
        statistics: Which parts ran, and what each cost and achieved. It prints as a table.
    """

    x: Any
    fun: Array
    lower_bound: Array
    certified: Array
    status: Any
    nfev: Array
    njev: Array
    nit: Array
    nodes: Array
    nls: Array
    detail: str = static(default="")
    statistics: Statistics = static(default_factory=Statistics, kw_only=True)

    def _stopped(self, status: Status, *, void: bool = False) -> Self:
        bound = jnp.full_like(self.lower_bound, -jnp.inf) if void else self.lower_bound
        return dataclasses.replace(super()._stopped(status), lower_bound=bound)

    def _unflattened(self, layout: Layout) -> Self:
        return dataclasses.replace(self, x=layout.unflatten(self.x))


@_outcome_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Maximum(Result):
    """The outcome of a maximization: a `Result` about the maximum, with one more attribute.

    Attributes:
        upper_bound: No value in the box is above this; +inf where there is no such bound.
        lower_bound: The same as `fun`, which is reached.
    """

    upper_bound: Array

    @classmethod
    def _of_negated(cls, result: Result) -> "Maximum":
        if is_traced(result):
            fun, bound = 0 - result.fun, 0 - result.lower_bound
        else:  # on the host, because JAX would compile a program for this
            ends = [0 - np.asarray(end) for end in (result.fun, result.lower_bound)]
            fun, bound = jax.device_put(ends)
        fields: Any = vars(result) | {"fun": fun, "lower_bound": fun, "upper_bound": bound}
        return cls(**fields)

    def _explained(self, code: int, has_point: bool) -> str:
        return about_a_maximum(super()._explained(code, has_point))

    def _shown(self) -> dict[str, Any]:
        shown = {name.replace("lower_", "upper_"): v for name, v in super()._shown().items()}
        return shown | {"upper_bound": self.upper_bound}


@_outcome_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Verdict(Result):
    """The outcome of `verify`: a `Result` about the function's least entry. It is true if it holds.

    Attributes:
        holds: Whether it is proved that every entry is positive everywhere.
        certified: Whether that is decided either way. If it is and does not hold, `x` is a
            counterexample.
        x, fun: The point with the least entry that was seen, and that entry. The search ends once
            the sign is settled, so it need not be the minimum.
        lower_bound: No entry is below this. It is positive if the verdict holds.
    """

    holds: Array

    def __bool__(self) -> bool:
        return bool(self.holds)

    @property
    def _has_point(self) -> Any:
        # A function that overflows everywhere has points, and so a finite bound.
        return np.where(self.holds, np.less(self.lower_bound, np.inf), np.less(self.fun, np.inf))

    def _explained(self, code: int, has_point: bool) -> str:
        if code in WITHOUT_A_VALUE and not has_point:
            return WITHOUT_A_VALUE[Status(code)]
        if code not in UNDECIDED:
            return super()._explained(code, has_point)
        lacks_digits = code in CURED_BY_FLOAT64 and self.fun.dtype != np.float64
        return UNDECIDED[Status(code)] + (f" {USE_FLOAT64}" if lacks_digits else "")

    def _shown(self) -> dict[str, Any]:
        return {"holds": self.holds} | super()._shown()


class _List(_Outcome):
    x: Any
    count: Array
    enclosure: Box
    unresolved: Any

    @property
    def _has_point(self) -> Any:
        return np.asarray(self.count) > 0

    def _findings(self, *, has_point: bool) -> str:
        return "; this is the list so far" if has_point else " before any entry was found"

    def _unflattened(self, layout: Layout) -> Self:
        flat = {"x": self.x, "enclosure": self.enclosure, "unresolved": self.unresolved}
        return dataclasses.replace(self, **jax.tree.map(layout.unflatten, flat))  # type: ignore[type-var]

    def _shown(self) -> dict[str, Any]:
        hidden = ("enclosure", "found_after", "unresolved")
        shown = {name: value for name, value in super()._shown().items() if name not in hidden}
        if self.count.ndim == 0:
            shown["x"], shown["fun"] = _first_rows((self.x, self.fun), int(self.count))
            ends = jax.tree.leaves(self.unresolved)
            if ends and (
                count := np.count_nonzero(~np.isnan(ends[0])) * MOST_UNRESOLVED // ends[0].size
            ):
                shown["unresolved"] = _first_rows(self.unresolved, count)
        return shown


def _first_rows(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda rows: np.asarray(rows)[:count], tree)


@_outcome_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minima(_List):
    """A list of minima, best first. Arrays have `max_minima` rows, of which `count` are filled.

    Attributes:
        x: The minimizers, in the structure of the bounds; NaN past `count`.
        fun: The values there; +inf past `count`.
        count: How many were found.
        enclosure: With a proof, a `Box` around each that holds exactly one local minimizer, or
            with `only_global` all the global ones near it. Otherwise it holds the points that were
            merged into the entry.
        found_after: For each, `nfev`, `njev` and `nodes` at the time that it was found.
        certified: Whether it is proved that none is missing.
        status: A `Status`; under `jit`, and for the runs of a `vmap`, an array of its codes.
        nfev, njev, nit, nodes, statistics: As in `Result`.
        unresolved: As in `Roots`, for a list of every local minimum by the interval method.
    """

    x: Any
    fun: Array
    count: Array
    enclosure: Box
    found_after: Array
    certified: Array
    status: Any
    nfev: Array
    njev: Array
    nit: Array
    nodes: Array
    detail: str = static(default="")
    statistics: Statistics = static(default_factory=Statistics, kw_only=True)
    unresolved: Box | None = None  # None in a result that was stored before it had this field


@_outcome_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Roots(_List):
    """A list of roots, in the order of their first variable. Arrays have `max_roots` rows.

    Attributes:
        x: The roots, in the structure of the bounds; NaN past `count`.
        fun: The residuals there, as flat rows.
        count: How many were found.
        enclosure: A `Box` around each, which is proved to hold exactly one root.
        unresolved: A `Box` of 16 rows, which are NaN if unused. They hold every place where a root
            could be neither proved nor ruled out, unless the search was stopped early.
        certified: Whether it is proved that no root is missing.
        status: A `Status`; under `jit`, and for the runs of a `vmap`, an array of its codes.
        nfev, njev, nit, nodes, statistics: As in `Result`.
    """

    x: Any
    fun: Array
    count: Array
    enclosure: Box
    unresolved: Box
    certified: Array
    status: Any
    nfev: Array
    njev: Array
    nit: Array
    nodes: Array
    detail: str = static(default="")
    statistics: Statistics = static(default_factory=Statistics, kw_only=True)
