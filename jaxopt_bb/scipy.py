"""A way in for code written for `scipy.optimize.shgo` or `differential_evolution`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from jaxopt_bb import api
from jaxopt_bb.core.blackbox import blackbox
from jaxopt_bb.core.bounds import flatten_bounds
from jaxopt_bb.core.constraints import Constraint
from jaxopt_bb.core.progress import Report
from jaxopt_bb.core.result import Minima

__all__ = ["minimize"]

# These tune SciPy's own algorithms, and have no counterpart here.
_SHGO_SETTINGS = frozenset({"n", "iters", "sampling_method", "minimizer_kwargs"})
_OTHER_SETTINGS = frozenset(
    {"strategy", "mutation", "recombination", "init", "polish", "updating", "workers", "x0"}
)


def _traces(fun: Callable[..., Any], args: tuple[Any, ...], size: int) -> bool:
    try:
        jax.eval_shape(lambda x: fun(x, *args), jax.ShapeDtypeStruct((size,), np.float64))
    except Exception:  # If it is broken as well, the real call will say so.
        return False
    return True


def _constraint(given: Any, point: np.ndarray) -> Any:
    """The constraint as it is if JAX can trace it, and otherwise with its function called back."""
    if isinstance(given, Mapping) and "fun" in given:
        fun, args = given["fun"], tuple(given.get("args", ()))
    elif isinstance(given, NonlinearConstraint):
        fun, args = given.fun, ()
    elif hasattr(given, "lb") and not isinstance(given, LinearConstraint):
        return Constraint(lambda x: x, given.lb, given.ub)
    else:
        return given
    if _traces(fun, args, point.size):
        return given

    def on_host(x: Any) -> np.ndarray:
        return np.ravel(fun(np.array(x), *args)).astype(float)

    def called_back(x: Any, *_: Any) -> Any:
        return jax.pure_callback(on_host, values, x, vmap_method="sequential")

    values = on_host(point)
    return (
        {**given, "fun": called_back, "args": ()}
        if isinstance(given, Mapping)
        else Constraint(lambda x: called_back(x), given.lb, given.ub)
    )


def _listener(callback: Callable[..., Any]) -> Callable[[Report], bool]:
    names = list(inspect.signature(callback).parameters)

    def listen(report: Report) -> bool:
        try:
            if names == ["intermediate_result"]:
                return bool(callback(intermediate_result=OptimizeResult(report._asdict())))
            return bool(callback(report.x, *([0.0] if "convergence" in names else [])))
        except StopIteration:
            return True

    return listen


def _as_optimize_result(found: Any) -> OptimizeResult:
    found = jax.device_get(found)
    result = OptimizeResult(success=found.success, message=found.message)
    result.update(
        {
            name: getattr(found, name).item()
            for name in ("status", "certified", "nfev", "njev", "nit")
        }
    )
    if isinstance(found, Minima):
        result.update(x=found.x[0].copy(), fun=float(found.fun[0]))
        result.update(xl=found.x[: found.count].copy(), funl=found.fun[: found.count].copy())
    else:
        result.update(x=found.x.copy(), fun=float(found.fun), lower_bound=float(found.lower_bound))
    return result


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    constraints: Any = (),
    *,
    method: Any = None,
    local_minima: bool | None = None,
    tol: float | None = None,
    atol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    popsize: int = 15,
    rng: Any = None,
    seed: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    vectorized: bool = False,
    options: Mapping[str, Any] | None = None,
    **settings: Any,
) -> OptimizeResult:
    """Minimize `fun(x, *args)` in float64, and return an `OptimizeResult` of NumPy values.

    A function that JAX can trace is compiled, and gets a proof where one is in reach; it must be
    pure. Any other is called as a black box.

    Args:
        method: As for `jaxopt_bb.minimize`.
        local_minima: Also list the local minima, as `xl` and `funl`. This is the default when one
            of shgo's `n`, `iters`, `sampling_method` and `minimizer_kwargs` is given.
        tol, atol: The absolute gap to prove; `atol` wins.
        maxfev: A cap on evaluations. `maxiter` gives (maxiter + 1) * popsize for each variable.
        rng, seed: An int or a NumPy generator.
        callback: Gets `xk` or `intermediate_result`, and can return True to stop.
        vectorized: `fun` takes points as the columns of an array.
        options: shgo's `maxfev`, `maxtime`, `f_tol` and `disp` are used.
        settings: SciPy's other tuning arguments are accepted and have no effect.

    >>> result = minimize(lambda x: np.hypot(x[0] - 1, x[1]), [(-2, 2), (-2, 2)], seed=1)
    >>> result.x.round(3) + 0
    array([1., 0.])
    """
    if unknown := sorted(settings.keys() - _SHGO_SETTINGS - _OTHER_SETTINGS):
        raise TypeError(f"jaxopt_bb.scipy.minimize does not take {', '.join(unknown)}; remove it.")
    options = options or {}
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    bounds = list(bounds) if isinstance(bounds, tuple) else bounds
    source = seed if rng is None else rng
    with jax.enable_x64(True):
        lower, upper, _ = flatten_bounds(bounds)
        if vectorized:
            objective: Any = blackbox(lambda rows, *args: fun(rows.T, *args), batched=True)
        else:
            objective = fun if _traces(fun, args, lower.size) else blackbox(fun)
        listed = (
            constraints
            if isinstance(constraints, list | tuple)
            else []
            if constraints is None
            else [constraints]
        )
        by_generations = None if maxiter is None else (maxiter + 1) * popsize * lower.size
        call = {
            "args": args,
            "constraints": [_constraint(given, (lower + upper) / 2) for given in listed],
            "method": method,
            "max_evals": options.get("maxfev", by_generations) if maxfev is None else maxfev,
            "key": None
            if source is None
            else int.from_bytes(np.random.default_rng(source).bytes(4)),
            "progress": _listener(callback) if callback else bool(disp or options.get("disp")),
            "time_limit": options.get("maxtime"),
        }
        if local_minima or (local_minima is None and _SHGO_SETTINGS & settings.keys()):
            return _as_optimize_result(api.find_minima(objective, bounds, **call))
        gap = atol or tol or options.get("f_tol") or None
        return _as_optimize_result(api.minimize(objective, bounds, tol=gap, **call))
