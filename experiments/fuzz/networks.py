"""Whole searches on networks with a narrow well, whose place only the fuzzer knows.

The well is just deep enough to hold the least value, and for `verify` the only negative ones. With
many inputs the boxes are left out, so that the proof is that of the relaxations.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.fuzz.cases import Case
from experiments.fuzz.checks import AUDIT_FIRES, Counts, is_contradicted
from experiments.fuzz.expressions import pick
from experiments.fuzz.extended import Values, in_long_doubles
from experiments.fuzz.scripts import Script, literal, widest_gap
from experiments.fuzz.weights import Weights

_POINTS, _GENERATIONS, _MAX_EVALS, _MAX_EVALS_ON_KINKS = 96, 8, 1500, 150
_MANY_INPUTS, _MOST_IN_A_WELL = 8, 3
_MARGINS = (0.003, 0.03, 0.3)  # by which the well is deeper than all else
_SLACKS = {"float64": 1e-9, "float32": 1e-4}
_SHARE_IN_FLOAT32, _SHARE_THAT_HOLDS = 0.2, 0.25
_SEARCHES = ("minimize", "maximize", "verify", "verify", "find_minima")
_QUIRKS = ("plain", "plain", "single path", "sparse", "round", "dead")


class _Setting(NamedTuple):
    weights: Weights
    search: str
    without: tuple[str, ...]
    is_batched: bool

    @classmethod
    def of(cls, case: Case, generator: np.random.Generator) -> "_Setting":
        on_kinks = case.size >= _MANY_INPUTS
        dtype = "float32" if generator.random() < _SHARE_IN_FLOAT32 else "float64"
        width = 8 if on_kinks else pick(generator, (16, 24))
        weights = Weights(case.seed, width, dtype, pick(generator, _QUIRKS))
        search = pick(generator, _SEARCHES[:-1] if on_kinks or case.constraint else _SEARCHES)
        # The attack would find some of the wells, and so hide a false bound.
        without = ("boxes",) * on_kinks + pick(generator, ((), ("attack",)))
        is_batched = not (case.numpy_only or on_kinks) and case.seed[1] % 2 == 0
        return cls(weights, search, without, is_batched)

    def definitions(self, case: Case) -> str:
        sign, rows = "-" * (self.search == "maximize"), "[bb.Constraint(row, upper=limit)]"
        given = f"constraints={rows if case.constraint else []}"
        if self.search == "find_minima":
            given = "only_global=True, max_minima=32"
        return "\n".join(
            [
                "from experiments.fuzz.weights import Weights",
                "from jaxopt_bb.search.policy import Policy, planning_with",
                f"w = {self.weights}",
                "p, s, m = w.plain(1, w.width), abs(w.plain(2)), w.matrix(3, w.width, w.width)",
                f"def net(x, centre, depth): return {case.objective}",
                f"def row(x, *_): return {case.constraint or 'x[0]'}",
                "def solve(shift, box, centre, depth, limit, budget):",
                f"    fun = lambda x, shift: {sign}(net(x, centre, depth) + shift)",
                f"    with planning_with(Policy(without={self.without})):",
                f"        return bb.{self.search}(",
                f"            fun, bb.Box(*box), args=(shift,), {given}, max_evals=budget",
                "        )",
            ]
        )


class _Landscape(NamedTuple):
    """The plain problem, as a minimization."""

    net: Callable[..., Values]
    row: Callable[..., Values]
    box: np.ndarray
    limit: float
    slack: float
    shift: float = 0

    def values(self, points: np.ndarray) -> np.ndarray:
        """+inf where a point is not surely feasible, or its value is in doubt."""
        value, doubt = self.net(points)
        is_sure = doubt <= self.slack
        if self.limit < np.inf:
            is_sure &= self.row(points).value + self.slack <= self.limit
        return np.where(is_sure, value + self.shift, np.inf).astype(float)

    def samples(self, generator: np.random.Generator) -> np.ndarray:
        shares = np.clip(generator.uniform(-0.1, 1.1, (_POINTS, self.box.shape[1])), 0, 1)
        return self.box[0] + shares * (self.box[1] - self.box[0])

    def best_point(self, generator: np.random.Generator) -> np.ndarray:
        points = self.samples(generator)
        for generation in range(_GENERATIONS):
            values = self.values(points)
            best = points[np.where(np.isfinite(values), values, np.inf).argmin()]
            steps = generator.normal(size=points.shape) * (generator.random(points.shape) < 0.6)
            points = np.clip(best + steps * np.ptp(self.box, axis=0) / 2**generation, *self.box)
            points[0] = best
        return best


def _contradictions(
    landscape: _Landscape, search: str, found: Any, planted: np.ndarray
) -> Iterator[str]:
    (value,), status = landscape.values(planted[None]), bb.Status(int(found.status))
    slack = landscape.slack * (1 + abs(landscape.shift) + abs(np.nan_to_num(value, posinf=0)))
    there, dtype = f"but {planted.tolist()} has {value}", found.fun.dtype
    if is_contradicted(found):
        yield AUDIT_FIRES
    if search == "find_minima":
        first = float(found.fun[0])
        if found.certified and first - widest_gap(np.nan_to_num(first), dtype) > value + slack:
            yield f"a complete list begins at {first}, {there}"
        return
    sign = -1 if search == "maximize" else 1
    bound = float(-found.upper_bound if sign < 0 else found.lower_bound)
    if np.isfinite(value) and bound > value + slack:
        yield f"{status.name} with the bound {bound} on the minimized function, {there}"
    if status == bb.Status.HOLDS and (np.isnan(value) or value < -slack):
        yield f"HOLDS, {there}"
    if status in (bb.Status.PROVED, bb.Status.COUNTEREXAMPLE):
        x, fun = np.asarray(found.x, float), sign * float(found.fun)
        (own,), (doubt,) = landscape.net(x[None])
        own, gap = own + landscape.shift, widest_gap(fun, dtype) + slack + doubt
        if (np.clip(x, *landscape.box) != x).any():
            yield f"{status.name} at {x.tolist()}, which is outside the bounds"
        if landscape.row(x[None]).value[0] > landscape.limit + widest_gap(1, dtype):
            yield f"{status.name} at {x.tolist()}, which is infeasible"
        if status == bb.Status.COUNTEREXAMPLE:
            # With a constraint, the claim is about a feasible point next to this one.
            if own > doubt + slack * (landscape.limit < np.inf):
                yield f"COUNTEREXAMPLE at {x.tolist()}, whose value is {own}"
        elif abs(own - fun) > gap or fun > value + gap:
            yield f"PROVED with {fun} at {x.tolist()}, whose value is {own}, {there}"


def check_networks(case: Case, counts: Counts) -> Iterator[str]:
    generator = np.random.default_rng(case.seed[::-1])
    setting = _Setting.of(case, generator)
    dtype, size, margin = np.dtype(setting.weights.dtype), case.size, pick(generator, _MARGINS)
    script = Script.of(setting.definitions(case), dtype)

    def rounded(values: Any) -> Any:
        return np.asarray(values, dtype).astype(float)

    low = np.rint(generator.uniform(-2, 1, size) * 16) / 16
    box = np.array([low, low + pick(generator, (0.25, 0.5, 1.0, 3.0)[: 3 + (size < _MANY_INPUTS)])])
    row = in_long_doubles(script.names["row"], size, dtype)
    landscape = _Landscape(row, row, box, np.inf, _SLACKS[dtype.name])
    samples = rounded(landscape.samples(generator))
    centre = samples[0, :_MOST_IN_A_WELL].astype(dtype)

    def with_depth(depth: float) -> _Landscape:
        net = functools.partial(script.names["net"], centre=centre, depth=depth)
        return landscape._replace(net=in_long_doubles(net, size, dtype))

    if case.constraint is not None:
        rows = row(samples).value.astype(float)
        limit = max(np.quantile(rows, generator.uniform(0.2, 0.8)), rows[0] + margin)
        landscape = landscape._replace(limit=float(rounded(limit)))
    landscape = with_depth(0.0)
    best = rounded(landscape.best_point(generator))
    inside = np.array([np.append(centre, best[len(centre) :]), samples[0]])
    least, *values = landscape.values(np.vstack([best, inside]))
    planted = inside[np.argmin(values)]
    depth = float(np.nan_to_num(min(values) - least, posinf=0, neginf=0) + margin)
    shift = margin * (1.5 if generator.random() < _SHARE_THAT_HOLDS else 0.5) - least
    shift = float(rounded(shift)) if setting.search == "verify" and np.isfinite(shift) else 0.0
    landscape = with_depth(depth)._replace(shift=shift)

    budget = _MAX_EVALS_ON_KINKS if size >= _MANY_INPUTS else _MAX_EVALS
    given = f"{literal(box.astype(dtype))}, {literal(centre)}, {depth}, {landscape.limit}, {budget}"
    shifts = np.array([shift, shift + margin / 4] if setting.is_batched else [shift], dtype)
    call = f"result = solve({literal(shifts)}[0], {given})"
    if setting.is_batched:
        call = f"result = jax.vmap(lambda shift: solve(shift, {given}))({literal(shifts)})"
    found, failure = script.tried(call)
    if failure:
        yield failure
        return
    for lane, own in enumerate(shifts.tolist()):
        result = jax.tree.map(lambda x, lane=lane: x[lane], found) if setting.is_batched else found
        counts.update(searches=1, proofs=int(result.certified))
        for claim in _contradictions(
            landscape._replace(shift=own), setting.search, result, planted
        ):
            yield script.report(claim, call)
