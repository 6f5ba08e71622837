"""Searches that share the batch of a `vmap`, and searches with a GPU's bursts and wide steps."""

import contextlib
import copy
import itertools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.fuzz.cases import Case
from experiments.fuzz.checks import Counts, Truth, as_in_a_search, of_minimum
from experiments.fuzz.expressions import compiled
from experiments.gpu.settings import as_on_a_gpu

# More problems than a CPU has seats, so that seats are both refilled and shared.
_PROBLEMS = 24
_MAX_EVALS = 20_000
_GPU_BYTES = 4e8  # narrows a GPU's batch to a few thousand lanes
_SHARE_AS_ON_A_GPU, _SHARE_ALONE, _SHARE_SIMPLICIAL = 0.5, 0.5, 0.3


def check_batch(case: Case, counts: Counts) -> Iterator[str]:
    if case.numpy_only:
        return
    shares = (_SHARE_AS_ON_A_GPU, _SHARE_ALONE, _SHARE_SIMPLICIAL if case.constraint is None else 0)
    is_as_on_a_gpu, may_be_alone, is_simplicial = (
        np.random.default_rng(case.seed).random(3) < shares
    )
    functions = [] if case.constraint is None else [compiled(case.text(case.constraint))]

    def search(bounds: bb.Box, limit: Any, args: Any, budget: Any) -> bb.Result:
        return bb.minimize(
            compiled(case.text(case.objective)),
            bounds,
            args=args,
            constraints=[bb.Constraint(function, upper=limit) for function in functions],
            max_evals=budget,
            method="simplicial" if is_simplicial else "interval",
        )

    shared, truths, problems = Truth(case), [], []
    for generator, args in case.trials(_PROBLEMS):
        truths.append(copy.copy(shared))
        # A small budget stops a problem while its seats hold open regions.
        budget = int(_MAX_EVALS ** generator.uniform(0.3, 1.2))
        problems.append((*truths[-1].choose(generator, args), args, budget))
    is_alone = is_as_on_a_gpu and may_be_alone
    with as_on_a_gpu(_GPU_BYTES) if is_as_on_a_gpu else contextlib.nullcontext():
        if is_alone:
            results = list(itertools.starmap(as_in_a_search(search), problems))
        else:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
            together = jax.device_get(as_in_a_search(jax.vmap(search))(*stacked))
            results = [jax.tree.map(operator.itemgetter(i), together) for i in range(_PROBLEMS)]
    where = ("alone" if is_alone else "under vmap") + (" as on a GPU" if is_as_on_a_gpu else "")
    for truth, (*_, budget), found in zip(truths, problems, jax.device_get(results), strict=True):
        counts.update(searches=1, proofs=int(found.certified))
        wrong = of_minimum(truth, found) | {"it overspends": found.nfev > budget}
        yield from (f"{where}, {claim}{truth.where}" for claim in wrong if wrong[claim])
