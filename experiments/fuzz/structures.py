"""Checks of the decomposition: a random program of two variables is repeated over several.

The truth is the least value on a grid, which dynamic programming finds exactly.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.fuzz.cases import Case, numbers
from experiments.fuzz.checks import (
    AUDIT_FIRES,
    Counts,
    as_in_a_search,
    is_contradicted,
    plain_function,
    slack,
)
from experiments.fuzz.expressions import compiled
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.posing import make_problem
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.search.engines.decomposition import elimination
from jaxopt_bb.search.engines.decomposition.on_host import PartsSearch
from jaxopt_bb.search.engines.decomposition.structure import structure_of
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.points.proposals import Proposals
from jaxopt_bb.search.points.verification import Verifier, tolerance_for

_SIZE, _TRIALS, _GRID, _MAX_EVALS, _TOL, _REACH = 6, 3, 49, 4000, 1e-6, 3.0
_CHAIN = [(i, i + 1) for i in range(_SIZE - 1)]
TIES = {
    "singles": [(i, i) for i in range(_SIZE)],
    "pairs": [(0, 3), (4, 1), (2, 5)],
    "chain": _CHAIN,
    "ring": [*_CHAIN, (_SIZE - 1, 0)],
    "tree": [(0, 1), (2, 1), (1, 3), (3, 4), (5, 3)],
    "band": [*_CHAIN, (0, 2), (1, 3), (2, 4), (3, 5)],
    "chain and one": [*_CHAIN[:-1], (_SIZE - 1, _SIZE - 1)],
}
# Each takes the terms. All but the first are for terms that share no variable.
OUTERS: dict[str, Any] = {
    "sum": sum,
    "product": lambda terms: functools.reduce(lambda a, b: a * b, terms),
    "monotone": lambda terms: -jnp.arctan(sum(terms[1:])) * terms[0],
    "square": lambda terms: sum(terms[1:]) ** 2 - jnp.maximum(terms[0], 0.5),
}
_SHARE_WITH_INTEGERS, _SHARE_INTEGER, _SHARE_NESTED = 0.3, 0.5, 0.6


class _Structure(NamedTuple):
    """What stays the same in all trials of a case."""

    ties: str
    outer: str
    is_integer: tuple[bool, ...]

    @classmethod
    def of(cls, case: Case) -> "_Structure":
        generator = np.random.default_rng(case.seed[::-1])
        ties, outer = (str(generator.choice(list(names))) for names in (TIES, OUTERS))
        has_integers, is_nested = generator.random(2) < (_SHARE_WITH_INTEGERS, _SHARE_NESTED)
        is_integer = has_integers & (generator.random(_SIZE) < _SHARE_INTEGER)
        may_nest = ties in ("singles", "pairs") and case.constraint is None
        return cls(ties, outer if is_nested and may_nest else "sum", tuple(is_integer.tolist()))

    def terms(self, text: str, x: Any, args: Any) -> list[Any]:
        return [compiled(text)(jnp.stack([x[i], x[j]]), *args) for i, j in TIES[self.ties]]


def _least_sum(tables: list[np.ndarray]) -> float:
    """Each table has an axis for every variable, of length 1 if it does not depend on it."""
    for axis in range(_SIZE):
        own = [table for table in tables if table.shape[axis] > 1]
        tables = [table for table in tables if table.shape[axis] == 1]
        tables += [np.min(sum(own), axis=axis, keepdims=True)] if own else []
    return float(np.sum(tables))


def _table(plain: Any, axes: np.ndarray, pair: tuple[int, int], args: Any) -> np.ndarray:
    shapes = [np.where(np.arange(_SIZE) == i, -1, 1) for i in pair]
    ends = np.broadcast_arrays(*(axes[i].reshape(s) for i, s in zip(pair, shapes, strict=True)))
    return plain(np.stack(ends, axis=-1), args)


def _least(structure: _Structure, tables: list[np.ndarray]) -> float:
    """Of the function on the grid, or more. It is +inf if the grid has no candidate."""
    if structure.outer == "sum":
        return _least_sum([np.where(np.isfinite(table), table, np.inf) for table in tables])
    values = [np.sort(table[np.isfinite(table)]) for table in tables]
    if not all(own.size for own in values):
        return np.inf
    chosen = [own[np.linspace(0, own.size - 1, 4).astype(int)] for own in values]
    found = np.asarray(OUTERS[structure.outer](list(np.array([*itertools.product(*chosen)]).T)))
    return float(found[np.isfinite(found)].min(initial=np.inf))


def _own_bounds(fun: Any, box: bb.Box, options: dict[str, Any], counts: Counts) -> Iterator[float]:
    """After each step of the decomposition alone. A result would hide one above its best value."""
    problem = make_problem(fun, box, **options)
    problem = dataclasses.replace(problem, max_evals=np.int64(_MAX_EVALS))
    model = model_of(problem.functions)
    structure = structure_of(model, problem.domain, may_eliminate=True, may_leave_rest=True)
    if structure is None:
        return
    counts.update(decompositions=1, eliminations=len(structure.networks))
    verifier = Verifier(model, tolerance_for(problem, model, Request(_TOL)), False, False)
    with on_host(), mock.patch.object(elimination, "_FEWEST_FOR_PIECES", 1):
        search = PartsSearch(structure, Proposals(ledger := Ledger(problem, verifier)), None)
        while search.is_open and not search.is_proved:
            search.step()
            yield float(ledger.bound_by(search))


def check_parts(case: Case, counts: Counts) -> Iterator[str]:
    structure, objective = _Structure.of(case), plain_function(case, case.objective)
    pairs, constraint = (
        TIES[structure.ties],
        case.constraint and plain_function(case, case.constraint),
    )
    is_integer = np.array(structure.is_integer)
    # Each pair has a line of its own added, so that no symmetry hides a fault.
    lines = np.sin(np.arange(1.0, len(pairs) + 1) ** 2)

    def fun(x: Any, *args: Any) -> Any:
        terms = structure.terms(case.text(case.objective), x, args)
        return OUTERS[structure.outer](
            [t + c * x[i] for t, c, (i, _) in zip(terms, lines, pairs, strict=True)]
        )

    def row(x: Any, *args: Any) -> Any:
        assert case.constraint is not None
        return jnp.stack(structure.terms(case.text(case.constraint), x, args)[::2])

    def options(limit: Any, args: Any) -> dict[str, Any]:
        rows = [bb.Constraint(row, upper=limit)] if constraint else []
        return {"args": args, "constraints": rows, "integrality": is_integer}

    def search(box: bb.Box, limit: Any, args: Any) -> bb.Result:
        return bb.minimize(fun, box, tol=_TOL, max_evals=_MAX_EVALS, **options(limit, args))

    searches: dict[str, Any] = {"when eager": search}
    if not case.numpy_only and structure.ties in ("singles", "pairs") and not constraint:
        searches["under jit"] = as_in_a_search(search)
    for generator, args in case.trials(_TRIALS):
        low = numbers(generator, (_SIZE,), _REACH)
        ends = np.array([low, low + generator.choice([1.0, 3.0, 6.0], _SIZE)])
        box = bb.Box(*np.where(is_integer, np.rint(ends) + 0, ends))
        axes = np.linspace(box.lower, box.upper, _GRID).T
        axes = np.where(is_integer[:, None], np.rint(axes) + 0, axes)
        tables = [
            _table(lambda x, args, c=c: objective(x, args) + c * x[..., 0], axes, pair, args)
            for pair, c in zip(pairs, lines, strict=True)
        ]
        limit = 0.0
        if constraint:
            rows = [_table(constraint, axes, pair, args) for pair in pairs[::2]]
            limit = max(
                np.quantile(np.append(r[np.isfinite(r)], [0]), generator.random()) for r in rows
            )
            tables += [np.where(np.isfinite(r) & (r <= limit - slack(r)), 0, np.inf) for r in rows]
        least = _least(structure, tables)
        highest = least + _SIZE * slack(np.asarray(least))
        details = f"with {structure}, {box = }, {limit = }, {args = }"
        bound = max(_own_bounds(fun, box, options(limit, args), counts), default=-np.inf)
        if bound > highest:
            yield f"alone, the bound {bound} is above the value {least}, {details}"
        for where, run in searches.items():
            found = jax.device_get(run(box, limit, args))
            counts.update(searches=1, proofs=int(found.certified))
            value = fun(jnp.asarray(found.x), *args)
            wrong = {
                AUDIT_FIRES: is_contradicted(found),
                "a certified point has another value": found.status == bb.Status.PROVED
                and not abs(value - found.fun) <= 2 * _TOL + slack(found.fun),
                f"lower_bound is above the value {least}": found.lower_bound > highest,
            }
            yield from (f"{where}, {claim}, {details}" for claim in wrong if wrong[claim])
