"""Every accepted form of bounds, reduced to two flat vectors and a layout."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_bb.arrays.pytrees import is_traced, namespace
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.domain import Domain, integer_places, window
from jaxopt_bb.results.box import Box, Layout

_FORMS = (
    "a list of (low, high) pairs, a dict of pairs, scipy.optimize.Bounds or bb.Box(lower, upper)"
)


def typical_size(x: Any, width: Any) -> Any:
    """The length that counts as one unit of each variable near `x`.

    The bounds and the value together suggest it; either alone can mislead.
    """
    xp = namespace((x, width))
    return xp.minimum(width, xp.maximum(xp.abs(x), 1))


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        np.isscalar(item) or getattr(item, "ndim", None) == 0 for item in node
    )


def _leaves(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is None or _is_number_list(node))


def _real_array(value: Any, where: str) -> Any:
    array = namespace(value).asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"{where} must hold real numbers, not {value!r}.")
    return array


def floating_dtypes(tree: Any) -> list[np.dtype]:
    """Those of the floating arrays. A weak float64 is how JAX holds a plain number."""
    return [
        leaf.dtype
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not (getattr(leaf, "weak_type", False) and leaf.dtype == np.float64)
    ]


def is_float32(tree: Any) -> bool:
    """Whether `tree` has floating arrays, and none of more than 32 bits."""
    dtypes = floating_dtypes(tree)
    return bool(dtypes) and all(dtype.itemsize <= 4 for dtype in dtypes)


def precision_of(tree: Any) -> np.dtype:
    """That of the floating arrays in `tree`, or else the widest that JAX's setting allows."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if is_float32(tree) else np.float64))


def _concatenate(leaves: Sequence[Any], dtype: np.dtype) -> Any:
    with np.errstate(over="ignore"):
        return namespace(leaves).concatenate([leaf.astype(dtype).reshape(-1) for leaf in leaves])


def _pair(pair: Any, name: str) -> tuple[Any, Any]:
    is_sequence = isinstance(pair, list | tuple) or getattr(pair, "ndim", 0) > 0
    if not is_sequence or len(pair) != 2:
        raise ValueError(f"The bounds of {name} must be a (low, high) pair, not {pair!r}.")
    low, high = pair
    return -math.inf if low is None else low, math.inf if high is None else high


def _box_from_mapping(bounds: Mapping[Any, Any], name: str) -> Box:
    lower, upper = {}, {}
    for key, entry in bounds.items():
        if isinstance(entry, Mapping):
            inner = _box_from_mapping(entry, f"{name}[{key!r}]")
            lower[key], upper[key] = inner.lower, inner.upper
        else:
            lower[key], upper[key] = _pair(entry, f"{name}[{key!r}]")
    return Box(lower, upper)


def _box_from_pairs(bounds: Any) -> Box:
    if isinstance(bounds, tuple) and len(bounds) == 2:
        ambiguous = (isinstance(side, list | dict) or getattr(side, "ndim", 0) for side in bounds)
        if all(ambiguous):
            raise TypeError(
                "bounds is a tuple of two arrays, which could mean (lower, upper) or two pairs. "
                "Write bb.Box(lower, upper), or a list of (low, high) pairs."
            )
    if getattr(bounds, "ndim", 0) == 2 and bounds.shape[1] == 2:
        table = bounds if is_traced(bounds) else np.asarray(bounds)
        return Box(table[:, 0], table[:, 1])
    if len(bounds) == 2 and _is_number_list(list(bounds)):
        raise ValueError(f"bounds needs one pair per variable: write [{tuple(bounds)!r}].")
    pairs = [_pair(pair, f"x[{i}]") for i, pair in enumerate(bounds)]
    for i, pair in enumerate(pairs):
        arrays = (end for end in pair if not isinstance(end, int | float))
        if any(_real_array(end, f"The bounds of x[{i}]").ndim for end in arrays):
            raise ValueError(f"The bounds of x[{i}] must be two numbers; for arrays use bb.Box.")
    return Box([low for low, _ in pairs], [high for _, high in pairs])


def as_box(bounds: Any) -> Box:
    """Any accepted form of bounds as a `Box`."""
    if isinstance(bounds, Box):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
    if isinstance(bounds, Mapping):
        return _box_from_mapping(bounds, "x")
    if isinstance(bounds, zip):
        bounds = list(bounds)
    if isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) > 0:
        return _box_from_pairs(bounds)
    raise TypeError(f"bounds must be {_FORMS}, not {bounds!r}.")


class FlatBox(NamedTuple):
    lower: Any
    upper: Any
    layout: Layout
    domain: Domain = Domain()

    def survey_points(self) -> Any:
        """The fixed points at which the functions' sizes are measured, as rows."""
        return self.domain.rounded(survey.points(self.lower, self.upper).T).T


def search_box(
    bounds: Any, integrality: Any = None, *, inward: bool = False, dtype: Any = None
) -> FlatBox:
    """The box of a global search, whose integer variables have whole bounds."""
    lower, upper, layout = flatten_bounds(bounds := as_box(bounds), inward=inward, dtype=dtype)
    domain = Domain(integer_places(integrality, layout), is_open=True)
    low, high = domain.inward(lower, upper)
    if is_traced((lower, upper)):
        ends = [end for end in jax.tree.leaves(bounds) if not is_traced(end)]
        is_known_open = any(np.isinf(end).any() for end in ends)
        return FlatBox(low, high, layout, Domain(domain.integers, True, is_known_open))
    is_open = bool(np.isinf([lower, upper]).any())
    with np.errstate(over="ignore", invalid="ignore"):
        is_too_wide = ~np.isfinite(np.subtract(*window(lower, upper)))
    faults = {
        f"are too far out for {lower.dtype}; narrow them, or leave a side open": is_too_wide,
        "hold no whole number; widen them, or make the variable real": low > high,
    }
    _refuse(lower, upper, layout, faults)
    return FlatBox(low, high, layout, Domain(domain.integers, is_open, is_open))


def flatten_bounds(
    bounds: Any, *, inward: bool = False, dtype: Any = None
) -> tuple[Any, Any, Layout]:
    """The flat lower and upper corners, checked, and the layout of `x`.

    Rounding to float32 can move a bound outward, which `inward` undoes.
    """
    box = as_box(bounds)
    (lows, treedef), (highs, upper_treedef) = _leaves(box.lower), _leaves(box.upper)
    if treedef != upper_treedef:
        raise ValueError(
            f"The lower and upper bounds need one structure, not {treedef} and {upper_treedef}."
        )
    leaf_names = Layout(treedef, ((),) * len(lows))
    corners = []
    for i, pair in enumerate(zip(lows, highs, strict=True)):
        low, high = (_real_array(end, f"The bounds of {leaf_names.name(i)}") for end in pair)
        try:
            shape = np.broadcast_shapes(low.shape, high.shape)
        except ValueError:
            raise ValueError(
                f"The bounds of {leaf_names.name(i)} have shapes {low.shape} and {high.shape}; "
                "give both the same shape."
            ) from None
        xp = namespace(pair)
        corners.append((xp.broadcast_to(low, shape), xp.broadcast_to(high, shape)))
    layout = Layout(treedef, tuple(low.shape for low, _ in corners))
    if layout.size == 0:
        raise ValueError(f"bounds is empty; give {_FORMS}.")
    dtype = precision_of(box) if dtype is None else dtype
    lower, upper = (_concatenate(side, dtype) for side in zip(*corners, strict=True))
    if not is_traced((lower, upper)):
        faults = {
            "hold a NaN; give two numbers": np.isnan(lower) | np.isnan(upper),
            "are reversed; put the lower one first": lower > upper,
        }
        _refuse(lower, upper, layout, faults)
        if inward:
            low, high = (_concatenate(side, np.dtype(float)) for side in zip(*corners, strict=True))
            lower = np.where(lower < low, np.nextafter(lower, upper), lower)
            upper = np.where(upper > high, np.nextafter(upper, lower), upper)
    return lower, upper, layout


def check_closed(lower: Any, upper: Any, layout: Layout, who: str, remedy: str = "") -> None:
    """Raise if a side is known to be open."""
    if not is_traced((lower, upper)):
        fault = f"must be a finite range for {who}; close the open side{remedy}"
        _refuse(lower, upper, layout, {fault: np.isinf(lower) | np.isinf(upper)})


def _refuse(lower: np.ndarray, upper: np.ndarray, layout: Layout, faults: dict[str, Any]) -> None:
    for fault, broken in faults.items():
        if broken.any():
            i = int(np.argmax(broken))
            raise ValueError(f"The bounds ({lower[i]}, {upper[i]}) of {layout.name(i)} {fault}.")


def flatten_start(x0: Any, bounds: Any, inward: bool, dtype: Any) -> tuple[Any, Any, Any, Layout]:
    """The flat start of a local search, its lower and upper corners, and the layout of `x0`."""
    leaves, treedef = _leaves(x0)
    arrays = [_real_array(leaf, "x0") for leaf in leaves]
    layout = Layout(treedef, tuple(array.shape for array in arrays))
    if layout.size == 0:
        raise ValueError("x0 is empty; give at least one variable.")
    start = _concatenate(arrays, dtype)
    if not is_traced(start) and not np.isfinite(start).all():
        raise ValueError(
            f"x0 must be finite; {layout.name(int(np.argmin(np.isfinite(start))))} is not."
        )
    if bounds is None:
        # Two scalars, so that a large unbounded search carries no vectors of infinities.
        return start, np.full(1, -np.inf, dtype), np.full(1, np.inf, dtype), layout
    box = as_box(bounds)
    if _leaves(box.lower)[1] == treedef and not _is_number_list(box.lower):
        # A number bounds every entry of its leaf.
        with contextlib.suppress(ValueError):
            lows = zip(_leaves(box.lower)[0], arrays, strict=True)
            widened = [namespace(low).broadcast_to(low, like.shape) for low, like in lows]
            box = Box(jax.tree.unflatten(treedef, widened), box.upper)
    lower, upper, bounded = flatten_bounds(box, inward=inward, dtype=dtype)
    is_vector = bounded.treedef == jax.tree.structure(0)
    if bounded.size != layout.size or not (is_vector or bounded == layout):
        raise ValueError(
            f"bounds must match x0, which has {layout.size} variables as {treedef}; they have "
            f"{bounded.size} as {bounded.treedef}."
        )
    return start, lower, upper, layout
