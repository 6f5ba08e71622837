"""Imports point one way."""

import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxopt_bb"
# A part may import itself and the parts before it.
LAYERS = [
    "arrays",
    "results",
    "core",
    "problem",
    "runtime",
    "intervals",
    "graph",
    "lifting",
    "local",
    "bounding",
    "pools",
    "search",
    "audit",
    "simplicial",
    "sampling",
    "papers",
    "posing",
    "unstarted",
    "planning",
    "api",
    "roots",
    "verification",
    "plots",
    "scipy",
    "_public",
    "__init__",
    "interfaces",
    "__main__",
]


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_part_imports_a_later_one_or_private_jax():
    for path in PACKAGE.rglob("*.py"):
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name in imported_names(path):
            package, part, *_ = *name.split("."), ""
            assert package not in ("problems", "experiments", "tests") and part != "_src", path
            if package == "jaxopt_bb":
                assert LAYERS.index(part if part in LAYERS else "__init__") <= own, (path, name)


def test_no_part_names_a_private_module_of_jax():
    for path in PACKAGE.rglob("*.py"):
        assert "jax._src" not in path.read_text(encoding="utf-8"), path


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax; before = dict(jax.config.values); import jaxopt_bb; "
        "assert jax.config.values == before; jax.config.update('jax_num_cpu_devices', 3)"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent).returncode == 0


def test_the_names_are_there_when_the_package_is_imported_before_jax():
    program = (
        "import sys, jaxopt_bb as bb; assert 'jax' not in sys.modules; assert 'Box' in dir(bb); "
        "from jaxopt_bb import *; assert minimize is bb.minimize and not hasattr(bb, 'absent')"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent).returncode == 0
