"""One verifier on one instance of ACAS Xu. The worker calls it, in a process of its own."""

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.benchmarks.network_models import Layers, layers_in, outputs

HOLDS, VIOLATED = "holds", "violated"

Groups = list[np.ndarray]  # of rows [c, d]; an output y is unsafe if c·y + d ≤ 0 in a whole group
Answer = tuple[str, list[float] | None]  # with any counterexample; an undecided one says why
Decide = Callable[[Any, float], Answer]  # for a box, within so many seconds


def _ours(layers: Layers, groups: Groups, max_evals: int | None) -> Decide:
    verify = bb.verify

    def safety(x: Any) -> Any:
        y = outputs(layers, x, jax.nn.relu)
        return [jnp.max(rows[:, :-1] @ y + rows[:, -1]) for rows in groups]

    def decide(box: Any, seconds: float) -> Answer:
        verdict = verify(safety, box, time_limit=seconds, max_evals=max_evals)
        if not verdict.certified:
            return str(verdict.status), None
        return (HOLDS, None) if verdict.holds else (VIOLATED, np.asarray(verdict.x).tolist())

    return decide


def _marabou(layers: Layers, groups: Groups, max_evals: int | None) -> Decide:
    """In its mode of split and conquer, on all cores. It has no budget of evaluations."""
    with warnings.catch_warnings(action="ignore"):  # It misses readers that are not used here.
        from maraboupy import Marabou, MarabouCore

    def equation(kind: Any, factors: Any, variables: Any, right: float) -> Any:
        made = MarabouCore.Equation(kind)
        for factor, variable in zip(factors, variables, strict=True):
            if factor:
                made.addAddend(factor, variable)
        made.setScalar(right)
        return made

    def query_for(box: Any) -> Any:
        query, last = MarabouCore.InputQuery(), range(len(box))
        query.setNumberOfVariables(
            len(box) + 2 * sum(len(biases) for _, biases in layers) - len(layers[-1][1])
        )
        for variable, (low, high) in enumerate(box):
            query.markInputVariable(variable, variable)
            query.setLowerBound(variable, low)
            query.setUpperBound(variable, high)
        for depth, (weights, biases) in enumerate(layers, 1):
            sums = range(last.stop, last.stop + len(biases))
            for variable, column, bias in zip(sums, weights.T.tolist(), biases, strict=True):
                terms = [*column, -1.0], [*last, variable]
                query.addEquation(equation(MarabouCore.Equation.EQ, *terms, -bias))
            if depth < len(layers):
                last = range(sums.stop, sums.stop + len(sums))
                for before, after in zip(sums, last, strict=True):
                    MarabouCore.addReluConstraint(query, before, after)
                    query.setLowerBound(after, 0.0)
        for index, variable in enumerate(sums):
            query.markOutputVariable(variable, index)
        unsafe = [
            [equation(MarabouCore.Equation.LE, row[:-1], sums, -row[-1]) for row in rows]
            for rows in groups
        ]
        if len(unsafe) > 1:
            MarabouCore.addDisjunctionConstraint(query, unsafe)
        else:
            for inequality in unsafe[0]:
                query.addEquation(inequality)
        return query

    def decide(box: Any, seconds: float) -> Answer:
        cores = os.cpu_count() or 1
        options = Marabou.createOptions(
            snc=cores > 1,
            numWorkers=cores,
            initialSplits=math.ceil(math.log2(cores)),
            timeoutInSeconds=math.ceil(seconds),
            verbosity=0,
        )
        code, values, _ = MarabouCore.solve(query_for(box), options, "")
        if code == "sat":
            return VIOLATED, [values[i] for i in range(len(box))]
        return HOLDS if code == "unsat" else code, None

    return decide


SOLVERS = {"ours": _ours, "Marabou": _marabou}


def acasxu_instance(
    solver: str, path: str, network: str, wanted: Any, limit: float, max_evals: int | None
) -> dict[str, Any]:
    """The boxes of the property `wanted` share the limit."""
    groups = [np.array(rows, float) for rows in wanted["unsafe"]]
    decide = SOLVERS[solver](layers_in(np.load(path), f"{network}/"), groups, max_evals)
    start = time.perf_counter()
    for box in wanted["boxes"]:
        left = limit - (time.perf_counter() - start)
        answer, x = decide(box, left) if left > 0 else ("out of time", None)
        if answer != HOLDS:
            break
    return {"answer": answer, "x": x, "seconds": time.perf_counter() - start}
