"""Global optimization for JAX."""

import importlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING or "jax" in sys.modules:
    from jaxopt_bb._public import *  # noqa: F403
    from jaxopt_bb._public import __all__ as __all__
else:
    # Until a name is used, JAX stays unloaded, which `jaxopt-bb --help` relies on.

    def __getattr__(name: str) -> object:
        public = importlib.import_module("jaxopt_bb._public")
        globals().update({own: getattr(public, own) for own in [*public.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module 'jaxopt_bb' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        __getattr__("__all__")
        return list(globals())
