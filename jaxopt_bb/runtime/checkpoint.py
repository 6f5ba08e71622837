"""A search on disk: a NumPy .npz archive without pickles, replaced atomically.

The entry "header" is JSON with the format's version, digests of the problem and a few notes. An
entry whose name begins with a dot is one array of the solver's saved state, under its path in that
pytree. A search of black boxes adds the calls of its unfinished step, and points with known values.
"""

import dataclasses
import hashlib
import json
import os
import re
import uuid
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays.jaxprs import array_bytes
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tracing import Trace
from jaxopt_bb.runtime import migrations
from jaxopt_bb.runtime.migrations import Arrays
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.runtime.tally import Tally

FORMAT, VERSION = "jaxopt-bb checkpoint", 5
_POOL_SETTINGS = ("batch", "capacity")  # they do not change what is proved
_CAUSES = {
    "bounds": "other bounds, other integers or another precision",
    "function": "another function or other constraints, or a JAX that traces them differently",
    "primitives": "another function or other constraints",
    "args": "other args, or other arrays captured by the function",
    "method": "another method, tolerance or key",
    "tolerances": "another rtol or feasibility_tol",
    "optimizer": "another optax optimizer",
}
_CALLS, _WITNESSES = "calls: ", "witnesses: "  # how the names of those entries begin
_OPTIONAL = ("parts", "remainder")  # fields of a state that come back as a dict, or as None


class Call(NamedTuple):
    """What the user asked for, by which a checkpoint is recognised."""

    settings: Any  # None for the default method
    request: Request
    traces: list[Trace]
    has_default_budget: bool = False


class Contents(NamedTuple):
    """What a checkpoint holds besides the identity of its problem."""

    state: Arrays
    calls: Arrays
    witnesses: Arrays
    notes: dict[str, Any]
    version: int = VERSION

    @property
    def tally(self) -> Arrays:
        """The fields of the state's tally, wherever in the state that is."""
        pieces = ((name.partition(".tally.")[2], array) for name, array in self.state.items())
        return {field: array for field, array in pieces if field}


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        digest.update(leaf.encode() if isinstance(leaf, str) else array_bytes(leaf))
        digest.update(b";")
    return digest.hexdigest()


def _settings_text(settings: Any) -> str:
    """The name and the settings off their defaults, so that adding a setting changes nothing."""
    if settings is None:
        return "default"
    chosen = []
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        value = float(value) if hasattr(value, "real") else value
        if field.name not in _POOL_SETTINGS and value != field.default:
            chosen.append(f"{field.name}={value!r}")
    return re.sub(r" at 0x\w+", "", f"{type(settings).__name__}({', '.join(chosen)})")


def identify(problem: Problem, call: Call) -> dict[str, str]:
    """What must be the same for a saved search to apply. The budget may differ."""
    settings, request, traces = call.settings, call.request, call.traces
    fingerprints, primitives = zip(*(trace.fingerprints() for trace in traces), strict=True)
    codes = [
        (fingerprint, [box.identity for box in trace.function.program.blackboxes])
        for fingerprint, trace in zip(fingerprints, traces, strict=True)
    ]
    local = getattr(settings, "local", None)
    limits = problem.constraints and tuple(problem.constraints.stated)
    tol = None if request.tol is None else float(request.tol)
    return {
        "bounds": _digest(problem.lower, problem.upper, *map(str, problem.domain.integers)),
        "function": _digest(codes, limits),
        "primitives": _digest(primitives),
        "args": _digest([trace.inputs for trace in traces]),
        "method": _digest(
            _settings_text(settings),
            repr((tol, request.max_minima, request.only_global)) + "sign" * request.asks_for_sign,
            request.key,
        ),
        "tolerances": _digest(
            None if request.rtol is None else repr(float(request.rtol)),
            problem.constraints and problem.constraints.given_tolerance,
        ),
        "optimizer": _digest(local and local._identity(problem.lower, problem.layout)),
    }


def named(tree: Any) -> Arrays:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _section(arrays: Arrays, prefix: str) -> Arrays:
    names = [name for name in arrays if name.startswith(prefix)]
    return {name.removeprefix(prefix): arrays.pop(name) for name in names}


def _taken_out(arrays: dict[str, Any], field: str) -> dict[str, Any] | None:
    pattern = re.compile(rf"\.{field}(?:\.|\[')([^']+)(?:'\])?")
    found = {match[1]: name for name in arrays if (match := pattern.fullmatch(name))}
    return {key: arrays.pop(name) for key, name in found.items()} or None


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    path: Path
    identity: dict[str, str]

    def write(self, contents: Contents) -> None:
        about = {"format": FORMAT, "version": VERSION, "problem": self.identity}
        header = json.dumps(about | {"notes": contents.notes})
        arrays: dict[str, Any] = dict(contents.state)
        for prefix, section in ((_CALLS, contents.calls), (_WITNESSES, contents.witnesses)):
            arrays |= {prefix + name: array for name, array in section.items()}
        # A name of its own, so that two jobs on one path never write into one file.
        partial = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex[:12]}.partial")
        try:
            with partial.open("xb") as file:
                np.savez(file, header=header, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        finally:
            partial.unlink(missing_ok=True)

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {cause}. It was left untouched: give another path, or "
            "delete it to start afresh."
        )

    def read(self) -> Contents | None:
        """None if there is no file. Raises if it is damaged, or is of another problem."""
        if not self.path.exists():
            return None
        try:
            with (
                self.path.open("rb") as file,
                np.lib.npyio.NpzFile(file, allow_pickle=False) as archive,
            ):
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            version, identity = header["version"], header["problem"]
        except (
            zipfile.BadZipFile,
            OSError,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            NotImplementedError,
        ) as error:
            raise self.refusal(f"is truncated, damaged or no checkpoint ({error})") from error
        if version not in range(1, VERSION + 1):
            raise self.refusal(f"has format version {version}; upgrade jaxopt-bb to read it")
        if version < VERSION:
            lacking = self.identity | {"tolerances": _digest()}
            identity = migrations.completed_identity(identity, version, lacking)
            arrays = migrations.renamed(arrays)
        for part, cause in _CAUSES.items():
            if identity.get(part) != self.identity[part]:
                raise self.refusal(f"belongs to a problem with {cause}")
        calls, witnesses = _section(arrays, _CALLS), _section(arrays, _WITNESSES)
        contents = Contents(arrays, calls, witnesses, header.get("notes", {}), version)
        if contents.tally.keys() != set(Tally._fields):
            raise self.refusal("lacks part of the search's state")
        return contents

    def fitted(self, state: Arrays, like: Any) -> Any:
        """The arrays of a saved state, in the structure of `like`."""
        arrays = dict(state)
        optional = {name: _taken_out(arrays, name) for name in _OPTIONAL if hasattr(like, name)}
        like = like._replace(**dict.fromkeys(optional)) if optional else like
        if arrays.keys() != named(like).keys():
            raise self.refusal("lacks part of the search's state")
        saved = jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in named(like)])
        return saved._replace(**optional) if optional else saved
