"""A search on disk: a NumPy .npz archive without pickles, replaced atomically.

The entry "header" is JSON with the format's version and digests of the problem. Every other entry
is one array of the solver's saved state, under its path in that pytree.
"""

import dataclasses
import hashlib
import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_bb.core.jaxprs import array_bytes
from jaxopt_bb.core.problem import Problem

FORMAT, VERSION = "jaxopt-bb checkpoint", 1
_POOL_SETTINGS = ("batch", "capacity")  # they do not change what is proved
_CAUSES = {
    "bounds": "other bounds or another precision",
    "function": "another function or other constraints, or a JAX that traces them differently",
    "args": "other args, or other arrays captured by the function",
    "method": "another method, tolerance or key",
}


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


def identify(problem: Problem, settings: Any, request: Any) -> dict[str, str]:
    """What must be the same for a saved search to apply. The budget may differ."""
    programs = [function.program for function in problem.functions]
    limits = problem.constraints and (problem.constraints.lower, problem.constraints.upper)
    tol = None if request.tol is None else float(request.tol)
    return {
        "bounds": _digest(problem.lower, problem.upper),
        "function": _digest(
            [(p.digest, [box.identity for box in p.blackboxes]) for p in programs], limits
        ),
        "args": _digest(problem.functions),
        "method": _digest(
            _settings_text(settings),
            repr((tol, request.max_minima, request.only_global)),
            request.key,
        ),
    }


def _named(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    path: Path
    identity: dict[str, str]

    def save(self, saved: Any) -> None:
        header = json.dumps({"format": FORMAT, "version": VERSION, "problem": self.identity})
        partial = self.path.with_name(self.path.name + ".partial")
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, header=header, **_named(jax.device_get(saved)))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)

    def _refuse(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {cause}. It was left untouched: give another path, or "
            "delete it to start afresh."
        )

    def load(self, like: Any) -> Any:
        """The saved state, in the structure of `like`; None if there is no file yet."""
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
            raise self._refuse(f"is truncated, damaged or no checkpoint ({error})") from error
        if version != VERSION:
            raise self._refuse(f"has format version {version}; upgrade jaxopt-bb to read it")
        for part, cause in _CAUSES.items():
            if identity.get(part) != self.identity[part]:
                raise self._refuse(f"belongs to a problem with {cause}")
        if arrays.keys() != _named(like).keys():
            raise self._refuse("lacks part of the search's state")
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in _named(like)])
