"""Every example runs: the docstrings, and the code blocks of the README and the manual."""

import doctest
import importlib.util
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb import problems, scipy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]

# A stand-in that starts the tasks on this machine, with the variables that Slurm sets.
SRUN = """shift
export SLURM_JOB_ID=1234 SLURM_STEP_NODELIST=127.0.0.1 SLURM_NTASKS=2
export JAX_COORDINATOR_PORT=29572 JAX_COORDINATOR_BIND_ADDRESS=127.0.0.1:29572
SLURM_PROCID=1 SLURM_LOCALID=1 "$@" &
SLURM_PROCID=0 SLURM_LOCALID=0 "$@" && wait $!
"""
COMMANDS = {
    "python": f'exec "{sys.executable}" "$@"',
    "jaxopt-bb": 'exec python -m jaxopt_bb "$@"',
    "srun": SRUN,
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem
)
def test_the_code_blocks_of_a_page(page, tmp_path):
    if page.stem == "networks" and not all(map(importlib.util.find_spec, ["flax", "equinox"])):
        pytest.skip("needs the extra `manual`")
    for name, script in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        "PYTHONWARNINGS": "error",
        "XDG_CACHE_HOME": str(tmp_path),
        "MPLBACKEND": "agg",
    }
    program, shell = [], []
    for language, code in blocks(page):
        assert language in ("python", "sh", "text")  # The last is for what needs a GPU.
        if saved_as := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / saved_as[1]).write_text(code)
        elif language == "python":
            program.append(code)
        # .ci/run runs those that install, and the command line's tests run its long check.
        elif language == "sh" and "-m venv" not in code and code != "jaxopt-bb check\n":
            shell.append(code)
    (tmp_path / "page.py").write_text("\n".join(program), encoding="utf-8")
    script = "\n".join(["python page.py", *shell])
    run = subprocess.run(
        ["bash", "-ec", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


DOCUMENTED = [getattr(bb, name) for name in bb.__all__] + [scipy.minimize, scipy.maximize]
DOCUMENTED += [problems.get, problems.of_paper]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "thing",
    [thing for thing in DOCUMENTED if ">>>" in thing.__doc__],
    ids=lambda thing: thing.__name__,
)
def test_docstring_examples(thing):
    names = {**vars(bb), "jnp": jnp, "np": np, "math": math, thing.__name__: thing}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
