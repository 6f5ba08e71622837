"""What the limits change: sums that are rewritten in pieces, and searches that are cut short."""

import contextlib
import itertools
import tempfile
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax

import jaxopt_bb as bb
from experiments.fuzz import checks
from experiments.fuzz.cases import Case
from experiments.fuzz.checks import Counts, Truth, of_minimum
from experiments.fuzz.expressions import Node, compiled
from jaxopt_bb.graph import model
from jaxopt_bb.runtime import clock
from jaxopt_bb.search import facts
from jaxopt_bb.search.policy import Policy, planning_with

_SEARCHES, _SLICES, _MAX_EVALS = 3, 4, 5000
# Sums over seven data, of which the program's value is one part.
_SUMS = (
    "jnp.sum((({0}) * np.linspace(-1, 2, 7) - jnp.sin(x[0] + np.arange(7.0))) ** 2)",
    "jnp.mean(jnp.where(np.arange(7.0) > x[0], jnp.resize(a, 7) * x[-1], {0}))",
    "np.arange(7.0) @ jnp.tanh(np.vander(np.linspace(-1, 1, 7), len(x)) @ x + ({0}))",
    "jnp.sum(jnp.abs(x[:, None] - np.linspace(0, 3, 7)).sum(axis=0) * ({0}))",
    "(lambda r: r @ r / jnp.max(r))(jnp.exp(np.linspace(-1, 0, 7) * ({0})))",
)


def check_pieces(case: Case, counts: Counts) -> Iterator[str]:
    """The program's own arrays are cut into pieces too."""
    piece, total = 1 + case.seed[1] % 3, Node("jnp.sum({0})", (case.objective,))
    case = case._replace(objective=Node(_SUMS[case.seed[1] % len(_SUMS)], (total,)))
    with mock.patch.object(model, "_fitted", lambda lower, _: lower(piece)):
        yield from checks.check_values(case, counts)
        yield from checks.check_slopes(case, counts)


@contextlib.contextmanager
def ticking(seconds: float) -> Iterator[None]:
    """Meanwhile each look at the clock takes this long, so that a stop falls at a set place."""
    looks = itertools.count()
    timer = types.SimpleNamespace(monotonic=lambda: seconds * next(looks))
    with mock.patch.object(clock, "time", timer):
        yield


def check_stopped(case: Case, counts: Counts) -> Iterator[str]:
    """A search in slices of time, each of which resumes the last. The final one has no limit."""
    truth = Truth(case)
    functions = [] if case.constraint is None else [compiled(case.text(case.constraint))]
    for trial, (generator, args) in enumerate(case.trials(_SEARCHES)):
        bounds, limit = truth.choose(generator, args)
        # With so many bytes for a slope, no Jacobian fits.
        dense = mock.patch.object(facts, "_BYTES_PER_SLOPE", 1e12 if trial == 2 else 0)
        with (
            tempfile.TemporaryDirectory() as folder,
            planning_with(Policy(first_look_from=0)),
            dense,
        ):
            call: Any = {"args": args, "max_evals": _MAX_EVALS, "checkpoint": Path(folder, "c")}
            call["constraints"] = [bb.Constraint(function, upper=limit) for function in functions]
            for seconds in [*generator.choice([0.0003, 0.002, 0.02], _SLICES), 0]:
                with ticking(seconds):
                    objective = compiled(case.text(case.objective))
                    found = jax.device_get(bb.minimize(objective, bounds, **call, time_limit=1))
                counts.update(searches=1, proofs=int(found.certified))
                wrong = of_minimum(truth, found)
                yield from (f"in slices, {claim}{truth.where}" for claim in wrong if wrong[claim])
