"""Notice when what a function captures has changed since it was traced.

`jax.jit` keeps using the old value of a global that has changed. Here that would be a proof
about another function, so a trace is reused only while the captured values stay the same.
"""

import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_bb.core.blackbox import Blackbox

Path = tuple[Any, ...]
Snapshot = dict[Path, Any]

# Past this many values, tracing again is about as cheap as comparing.
_MOST_VALUES = 2000
_LIBRARIES = frozenset({"builtins", "jax", "jaxlib", "math", "numpy", "optax", "scipy"})


class _Same:
    """Equal to another wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*inner)


def _from_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _function_parts(fun: types.FunctionType) -> Iterator[tuple[Any, Any]]:
    yield "defaults", (fun.__defaults__, fun.__kwdefaults__)
    for name, cell in zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # a variable that has no value yet
            continue
    if _from_library(fun.__globals__.get("__name__")):
        return
    names = sorted(_names(fun.__code__))
    for name in filter(fun.__globals__.__contains__, names):
        value = fun.__globals__[name]
        yield name, value
        if isinstance(value, types.ModuleType) and not _from_library(value.__name__):
            yield from (((name, key), vars(value)[key]) for key in names if key in vars(value))


def _parts(value: Any) -> list[tuple[Any, Any]]:
    """The values through which `value` can change while it stays the same object."""
    if isinstance(value, list | tuple):
        return list(enumerate(value[: _MOST_VALUES + 1]))
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, types.FunctionType):
        return list(_function_parts(value))
    if isinstance(value, types.MethodType):
        return [("self", value.__self__), ("function", value.__func__)]
    if isinstance(value, functools.partial):
        return [("function", value.func), ("args", value.args), ("keywords", value.keywords)]
    if isinstance(value, Blackbox):
        return []  # it reads its own state anew at every call
    kind = value if isinstance(value, type) else type(value)
    if _from_library(kind.__module__):
        return []
    if isinstance(value, type):
        members = [item for item in vars(value).items() if not item[0].startswith("__")]
        return [*members, ("call", vars(value).get("__call__")), ("bases", value.__bases__)]
    slots = [(name, getattr(value, name, None)) for name in getattr(kind, "__slots__", ())]
    return [*getattr(value, "__dict__", {}).items(), *slots, ("class", kind)]


def _token(value: Any) -> Any:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype, zlib.crc32(value.tobytes())
    if isinstance(value, list | tuple):
        return type(value), len(value)
    if isinstance(value, dict | types.MethodType | jax.core.Tracer):
        return type(value)
    return _Same(value)


def snapshot(root: Any) -> Snapshot | None:
    """Everything reachable from `root`, by path; None if that is too much."""
    found: Snapshot = {}
    visited: dict[int, Any] = {}
    pending: list[tuple[Path, Any]] = [((), root)]
    while pending:
        path, value = pending.pop()
        if len(found) > _MOST_VALUES:
            return None
        found[path] = _token(value)
        if id(value) not in visited:
            visited[id(value)] = value
            pending.extend(((*path, name), part) for name, part in _parts(value))
    return found


def changed_paths(before: Snapshot, after: Snapshot) -> set[Path]:
    """Where two snapshots differ."""
    return {path for path in before.keys() | after.keys() if before.get(path) != after.get(path)}


def unchanged(before: Snapshot, after: Snapshot, ignored: set[Path]) -> bool:
    """Whether the snapshots differ only at or below the `ignored` paths."""
    return all(
        any(path[:length] in ignored for length in range(1, len(path) + 1))
        for path in changed_paths(before, after)
    )
