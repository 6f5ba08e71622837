"""Compiled code kept on disk, so that a command starts sooner the second time."""

import contextlib
import os
from pathlib import Path

import jax

MOST_BYTES = 256 * 2**20
_ENTRIES = "*-cache"  # as JAX names them


def _prune(folder: Path) -> None:
    """Delete the entries used longest ago. JAX's own limit needs a package that we do not."""
    entries = []
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):  # Another command may be pruning too.
            stat = path.stat()
            entries.append((max(stat.st_atime, stat.st_mtime), stat.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def turn_on() -> None:
    """Use the user's cache folder, unless JAX has been given one."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxopt-bb"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # Without a cache the answer is the same, only later.
        if os.access(folder, os.W_OK):
            _prune(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
