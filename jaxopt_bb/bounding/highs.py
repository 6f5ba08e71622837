"""The linear relaxations of a batch of boxes, solved one after another by HiGHS.

Nothing here is trusted. It proposes multipliers, which `planes.Aggregate` turns into bounds.

HiGHS gives each calling thread a scheduler at its first run, and from then on fails any run in
that thread with another number of `threads`. So our runs have a thread to themselves, and neither
set nor meet the scheduler of a program that uses HiGHS too.
"""

import contextvars
import enum
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.bounding.planes import Pattern, Planes
from jaxopt_bb.bounding.propagation import sides
from jaxopt_bb.problem.domain import least_size
from jaxopt_bb.runtime import clock

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,  # Rows and columns come scaled.
    "simplex_dual_edge_weight_strategy": 1,  # Devex needs no weights computed for a given basis.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_DUAL, _PRIMAL = 1, 4  # HiGHS's numbers for the two simplex methods
_MOST_ITERATIONS_PER_LINE = 3  # for each row and each column
# Each column is scaled by its width, but by no more than this many times its least size.
_LARGEST_UNIT = 1e3
_LEAST_RELATIVE_UNIT = 1e-9
_FAR = 1e13  # in those units; HiGHS takes a bound beyond it for open
_AT_AN_END = 1e-8  # a solution this near to an end, in those units, has reached it
# A program with more entries may take long, and so looks at the clock in each iteration.
_MOST_ENTRIES_UNWATCHED = 20_000
# Estimated microseconds: for each call of HiGHS, each entry of the matrix, each simplex iteration,
# and each entry in each iteration.
_CALL, _PER_ENTRY, _PER_ITERATION, _PER_ENTRY_AND_ITERATION = 150, 0.25, 8, 0.012


class Outcome(enum.IntEnum):
    SOLVED = 0
    INFEASIBLE = 1
    FAILED = 2  # or unbounded


class Solutions(NamedTuple):
    """The solutions, lanes last. For an infeasible program, `weights` give a contradiction."""

    outcome: np.ndarray
    x: np.ndarray  # NaN unless it is solved
    weights: np.ndarray
    bases: np.ndarray


class _Scaled(NamedTuple):
    """The programs in units of their boxes, with the lanes first."""

    origin: np.ndarray
    unit: np.ndarray
    row_unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray
    entries: np.ndarray


def _scaled(pattern: Pattern, planes: Planes, ends: np.ndarray, freed: int | None) -> _Scaled:
    lower, upper, _ = sides(ends)
    origin = np.clip(0, lower, upper)
    size = least_size(lower, upper)
    unit = np.minimum(upper - lower, _LARGEST_UNIT * size)
    unit = np.where(upper - lower == np.inf, size, np.maximum(unit, _LEAST_RELATIVE_UNIT * size))
    rows, columns = pattern.rows, pattern.columns
    at_origin = rows.sum(planes.entries * columns.spread(origin))
    entries = planes.entries * columns.spread(unit)
    row_unit = rows.max(abs(entries))
    row_unit = np.where(row_unit > 0, row_unit, 1)
    entries /= rows.spread(row_unit)
    limits = [(end - origin) / unit for end in (lower, upper)]
    limits += [(end - at_origin) / row_unit for end in planes[1:]]
    if freed is not None:
        limits[0][freed], limits[1][freed] = -np.inf, np.inf
    for own, sign in zip(limits, (-1, 1, -1, 1), strict=True):
        own[:] = np.where(sign * own > _FAR, sign * np.inf, np.clip(own, -_FAR, _FAR))
    entries = entries if rows.order is None else entries[rows.order]
    fields = (origin, unit, row_unit, *limits, entries)
    return _Scaled(*(np.ascontiguousarray(field.T) for field in fields))


def _interrupt(event: Any) -> None:
    if clock.is_over():
        event.interrupt()


class Highs:
    """Solves the relaxations of one lifted model, and counts its `work`."""

    def __init__(self, pattern: Pattern) -> None:
        import highspy  # Only some searches need it.

        self._highs: Any = highspy.Highs()
        self._thread = ThreadPoolExecutor(1, "highs")  # It ends when this object is freed.
        self._pattern, self._status = pattern, highspy.HighsModelStatus
        self._format = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        rows, columns = pattern.rows, pattern.columns.owners
        self._shape = len(pattern.columns.sizes), len(rows.sizes), len(columns)
        self._starts = (np.cumsum(rows.sizes) - rows.sizes).astype(np.int32)
        self._columns = (columns if rows.order is None else columns[rows.order]).astype(np.int32)
        self._continuous = np.zeros(self._shape[0], np.int32)
        self._is_valid = highspy.HighsStatus.kOk
        self._most_iterations = _MOST_ITERATIONS_PER_LINE * sum(self._shape[:2])
        limit = {"simplex_iteration_limit": self._most_iterations}
        for name, value in (_OPTIONS | limit).items():
            self._highs.setOptionValue(name, value)
        self.work = 0.0
        if self._shape[2] > _MOST_ENTRIES_UNWATCHED:
            self._highs.cbSimplexInterrupt.subscribe(_interrupt)

    def _in_own_thread(self, work: Any, *operands: Any) -> Any:
        """With the caller's clock."""
        return self._thread.submit(contextvars.copy_context().run, work, *operands).result()

    def _load(self, programs: _Scaled, lane: int, costs: np.ndarray, basis: Any) -> None:
        *limits, entries = (field[lane] for field in programs[3:])
        matrix = self._starts, self._columns, entries
        self._highs.passModel(
            *self._shape, *self._format, 0, costs, *limits, *matrix, self._continuous
        )
        if basis is not None:
            self._highs.setBasis(basis)

    def _run(self) -> tuple[Outcome, Any, Any]:
        """The outcome, the point and the multipliers, in the program's own units."""
        highs, entries = self._highs, self._shape[2]
        if clock.is_over():
            return Outcome.FAILED, np.nan, 0
        highs.run()
        validity, iterations = highs.getInfoValue("simplex_iteration_count")
        iterations = iterations if validity == self._is_valid else 0
        self.work += _CALL + _PER_ENTRY * entries
        self.work += iterations * (_PER_ITERATION + _PER_ENTRY_AND_ITERATION * entries)
        if (status := highs.getModelStatus()) == self._status.kInfeasible:
            _, has_ray, ray = highs.getDualRay()
            return (Outcome.INFEASIBLE, np.nan, ray) if has_ray else (Outcome.FAILED, np.nan, 0)
        if status != self._status.kOptimal:
            return Outcome.FAILED, np.nan, 0
        solution = highs.getSolution()
        return Outcome.SOLVED, solution.col_value, solution.row_dual

    def _solutions(
        self, programs: _Scaled, found: list[Any], units: Any, bases: list[Any]
    ) -> Solutions:
        x, weights = (np.empty((len(found), size)) for size in self._shape[:2])
        for lane, own in enumerate(found):
            _, x[lane], weights[lane] = own
        outcome = np.array([own[0] for own in found])
        x, weights = programs.origin + programs.unit * x, -weights / programs.row_unit * units
        return Solutions(outcome, x.T, weights.T, np.array(bases, object))

    def minimized(
        self, planes: Planes, ends: np.ndarray, column: int, bases: np.ndarray
    ) -> Solutions:
        """Minimize one column on each box, without its own bounds. Each starts from its basis."""
        programs, found, after = _scaled(self._pattern, planes, ends, column), [], []
        costs = np.zeros(self._shape[0])
        costs[column] = 1

        def solve_each() -> None:
            for lane, basis in enumerate(bases):
                self._load(programs, lane, costs, basis)
                found.append(self._run())
                after.append(self._highs.getBasis() if found[-1][0] == Outcome.SOLVED else None)

        self._in_own_thread(solve_each)
        return self._solutions(programs, found, programs.unit[:, column, None], after)

    def extremes(
        self, planes: Planes, ends: np.ndarray, wanted: np.ndarray, basis: Any, most_work: float
    ) -> tuple[np.ndarray, Solutions]:
        """On one box, a program for each of the `wanted` ends, unless another has reached that.

        Returns the ends that were tried, with a lane of the solutions for each.
        """
        programs, size = _scaled(self._pattern, planes, ends, None), self._shape[0]
        tried, found = self._in_own_thread(self._solve_for_ends, programs, wanted, basis, most_work)
        ends_tried = np.array(tried, np.intp)
        units = programs.unit[0, ends_tried % size, None]
        return ends_tried, self._solutions(programs, found, units, [])

    def _solve_for_ends(
        self, programs: _Scaled, wanted: np.ndarray, basis: Any, most_work: float
    ) -> tuple[list[int], list[Any]]:
        size = self._shape[0]
        limits, deadline = np.append(programs.lower, -programs.upper), self.work + most_work
        self._load(programs, 0, np.zeros(size), basis)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL)
        is_reached, tried, found = np.zeros(2 * size, bool), [], []
        for end in wanted.tolist():
            if is_reached[end]:
                continue
            costs = np.zeros(size)
            costs[end % size] = 1 if end < size else -1
            self._highs.changeColsCost(size, np.arange(size, dtype=np.int32), costs)
            tried.append(end)
            found.append(self._run())
            if found[-1][0] == Outcome.INFEASIBLE or self.work > deadline or clock.is_over():
                break
            if found[-1][0] == Outcome.SOLVED:
                x = np.array(found[-1][1])
                is_reached |= np.append(x, -x) <= limits + _AT_AN_END
        self._highs.setOptionValue("simplex_strategy", _DUAL)
        return tried, found
