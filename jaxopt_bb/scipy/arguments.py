"""SciPy's arguments, sorted into those that are used, named as ignored, warned of or refused."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxopt_bb.problem.bounds import FlatBox, flatten_bounds, search_box
from jaxopt_bb.results.box import Box, Layout
from jaxopt_bb.runtime.progress import Report
from jaxopt_bb.scipy.gap import Gap
from jaxopt_bb.scipy.results import of_negated

# One of these shows that the code was written for shgo, and so expects a list of minima.
SHGO_SETTINGS = frozenset({"n", "iters", "sampling_method", "minimizer_kwargs"})
_EVOLUTION_SETTINGS = frozenset(
    {"strategy", "mutation", "recombination", "init", "polish", "updating", "workers", "x0"}
)
_SHGO_OPTIONS = frozenset(
    {"maxfev", "maxev", "maxtime", "f_tol", "disp", "jac", "f_min", "maxiter", "minhgrd"}
    | {"symmetry", "hess", "hessp", "minimize_every_iter", "local_iter", "infty_constraints"}
)


def as_list(constraints: Any) -> list[Any]:
    if isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str):
        return list(constraints)
    return [] if constraints is None else [constraints]


def as_tuple(args: Any) -> tuple[Any, ...]:
    """SciPy calls `fun(x, *args)`, which unpacks an array too. A lone number is one argument."""
    return () if args is None else tuple(args) if np.iterable(args) else (args,)


def _flat_bounds(bounds: Any) -> tuple[Any, Any, Layout]:
    is_pairs = isinstance(bounds, tuple) and not isinstance(bounds, Box)
    return flatten_bounds(list(bounds) if is_pairs else bounds, dtype=np.dtype(np.float64))


class Settings:
    """The settings by name. Whatever nobody takes is `ignored`, and the result says so."""

    def __init__(self, settings: dict[str, Any], options: Mapping[str, Any] | None) -> None:
        if unknown := sorted(settings.keys() - SHGO_SETTINGS - _EVOLUTION_SETTINGS):
            raise TypeError(f"jaxopt_bb.scipy does not take {', '.join(unknown)}; remove it.")
        if unknown := sorted(map(str, set(options or ()) - _SHGO_OPTIONS)):
            message = f"Unknown solver options: {', '.join(unknown)}. They have no effect."
            warnings.warn(message, OptimizeWarning, stacklevel=3)
        self.is_for_shgo = not SHGO_SETTINGS.isdisjoint(settings)
        nested = {"options": options, "minimizer_kwargs": settings.pop("minimizer_kwargs", None)}
        self._left = settings | {
            f"{outer}.{name}": value
            for outer, inner in nested.items()
            for name, value in (inner or {}).items()
        }

    def take(self, name: str) -> Any:
        return self._left.pop(name, None)

    def is_vectorized(self, vectorized: bool) -> bool:
        """As in SciPy, `workers` overrides `vectorized`, and the function then gets one point."""
        if vectorized and self._left.get("workers", 1) != 1:
            self.ignore(vectorized=vectorized)
            return False
        return vectorized

    def first(self, *names: str, **given: Any) -> Any:
        """The first that is set among `given` and then `names`. Those that lose are ignored."""
        self._left |= given
        return next((self.take(n) for n in (*given, *names) if self._left.get(n)), None)

    def ignore(self, **given: Any) -> None:
        self._left |= given

    @property
    def ignored(self) -> list[str]:
        return sorted(name for name, value in self._left.items() if value is not None)

    def box(self, bounds: Any, integrality: Any) -> tuple[Box, FlatBox]:
        """The bounds in float64, narrowed to any of shgo's local searches, and their flat form."""
        lower, upper, layout = _flat_bounds(bounds)
        if (local_bounds := self.take("minimizer_kwargs.bounds")) is not None:
            low, high, _ = _flat_bounds(local_bounds)
            lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        box = Box(layout.unflatten(lower), layout.unflatten(upper))
        return box, search_box(box, integrality)

    def value_alone(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        """With `jac=True` the function returns its gradient too, which is not needed."""
        flags = [
            name for name in ("options.jac", "minimizer_kwargs.jac") if self._left.get(name) is True
        ]
        if not [self.take(name) for name in flags]:
            return fun

        def value(*operands: Any) -> Any:
            returned = fun(*operands)
            return returned[0] if isinstance(returned, tuple | list) else returned

        return value

    def take_starts(self) -> dict[str, Any]:
        """`x0` and `init`, if they hold points."""
        names = [n for n in ("x0", "init") if not isinstance(self._left.get(n), str | None)]
        return {name: self.take(name) for name in names}


def as_starts(given: dict[str, Any], lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
    """The points as columns inside the bounds."""
    rows = [np.atleast_2d(np.asarray(points, float)) for points in given.values()]
    for name, own in zip(given, rows, strict=True):
        if own.shape[1:] != lower.shape or not np.isfinite(own).all():
            raise ValueError(f"{name} needs {lower.size} finite numbers for each point.")
    return np.clip(np.vstack(rows), lower, upper).T if rows else None


def as_seed(source: Any) -> int | None:
    if source is None:
        return None
    is_legacy = source is np.random or isinstance(source, np.random.RandomState)
    return int.from_bytes((source if is_legacy else np.random.default_rng(source)).bytes(4))


def _parameters(callback: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(callback).parameters
    except ValueError:  # Some built-in functions do not say.
        return {}


def of_negated_function(callback: Callable[..., Any]) -> Callable[..., Any]:
    """The callback of a maximization, for the search that minimizes the negated function."""
    if list(_parameters(callback)) != ["intermediate_result"]:
        return callback
    return lambda intermediate_result: callback(intermediate_result=of_negated(intermediate_result))


def listener(
    callback: Callable[..., Any], gap: Gap, violations: Callable[[Any], dict[str, Any]]
) -> Callable[[Report], bool]:
    """Calls back as shgo does or as differential_evolution does, whichever fits the signature."""
    parameters = _parameters(callback)
    required = [
        p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty
    ]
    iterations = itertools.count(1)  # SciPy calls back once in each

    def listen(report: Report) -> bool:
        convergence = gap.convergence(report.fun, report.lower_bound)
        try:
            if list(parameters) == ["intermediate_result"]:
                so_far = OptimizeResult(report._asdict(), **violations(report.x))
                so_far.update(nit=next(iterations), convergence=convergence)
                so_far.update(success=bool(np.isfinite(report.fun)), message="in progress")
                return bool(callback(intermediate_result=so_far))
            if len(required) == 2:
                return bool(callback(report.x, convergence))
            named = {"convergence": convergence} if "convergence" in parameters else {}
            return bool(callback(report.x, **named))
        except StopIteration:
            return True

    return listen
