"""The accounts of the call under way, from which `result.statistics` is made."""

import contextlib
import contextvars
import logging
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.statistics import CHECK, PREPARATION, Row, Size, Statistics

logger = logging.getLogger("jaxopt_bb")


class Part(NamedTuple):
    name: str
    kind: str
    unit: str = ""


TRACING = Part("tracing", PREPARATION, "equations")
LOWERING = Part("lowering", PREPARATION, "nodes")
PLANNING = Part("planning", PREPARATION)
PRESOLVE = Part("presolve", PREPARATION)
COMPILING = Part("compiling", PREPARATION)
AUDIT = Part("audit", CHECK)
VERDICT = Part("verdict", CHECK)


def _size_of(problem: Problem) -> Size:
    is_free = np.asarray(problem.lower) < np.asarray(problem.upper)
    constraints = 0 if problem.constraints is None else problem.constraints.lower.size
    integers = is_free[list(problem.domain.integers)]
    return Size(int(is_free.sum()), int(integers.sum()), constraints)


class Accounts:
    def __init__(self) -> None:
        self._rows: dict[str, Row] = {}
        self._running: list[Row] = []
        self._given: Size | None = None
        self._presolved: Size | None = None
        self._since = 0.0

    def row(self, part: Part) -> Row:
        if part.name not in self._rows:
            self._rows[part.name] = Row(part.kind, part.unit)
        return self._rows[part.name]

    def _charge_time(self) -> None:
        before, self._since = self._since, time.perf_counter()
        if self._running:
            self._running[-1].seconds += self._since - before

    @contextlib.contextmanager
    def running(self, part: Part) -> Iterator[Row]:
        self._charge_time()
        self._running.append(row := self.row(part))
        row.calls += 1
        try:
            yield row
        finally:
            self._charge_time()
            self._running.pop()

    def note_given(self, problem: Problem) -> None:
        self._given = _size_of(problem)
        logger.info("As given: %s", self._given)

    def note_presolved(self, problem: Problem) -> None:
        self._presolved = _size_of(problem)
        logger.info("After presolve: %s", self._presolved)

    def statistics(self, seconds: float) -> Statistics:
        return Statistics(self._rows, self._given, self._presolved, seconds)


in_force: contextvars.ContextVar[Accounts | None] = contextvars.ContextVar("accounts", default=None)


def current() -> Accounts:
    """Outside a call, and in a thread that compiles, these are accounts that nobody reads."""
    return in_force.get() or Accounts()


def running(part: Part) -> contextlib.AbstractContextManager[Row]:
    """Meanwhile the time goes to this part, unless it calls another."""
    return current().running(part)
