"""Dense enclosures, slopes and linear bounds of networks, against values in long doubles.

All boxes of a trial hold one point, whose values give the cutoff and the constraint's limits. So
those cut through every box, however small. A bound shows a fault only where it is nearly tight, so
some objectives are tilted until they are level along the first side of each box.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.fuzz.cases import Case, numbers
from experiments.fuzz.checks import Counts, as_in_a_search
from experiments.fuzz.expressions import pick
from experiments.fuzz.extended import WIDE, Values, in_long_doubles
from experiments.fuzz.scripts import Script, literal
from experiments.fuzz.weights import Weights
from jaxopt_bb.arrays.host import on_host, xp
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.contractor import Scope
from jaxopt_bb.bounding.linear.contractor import LinearBounds
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, UNDEFINED
from jaxopt_bb.problem.problem import Problem

_TRIALS, _BOXES, _POINTS, _DESCENTS = 2, 32, 12, 4
_WIDTHS = (0.003, 0.03, 0.1, 0.3, 0.3, 1, 1, 3, 3, 10)
_POWERS_OF_HUGE, _ULPS = (2, 4, 7, 20, 35), (0, 1, 3, 100, 10_000)
_SHARES = {"float32": 0.35, "tilt": 0.4, "integers": 0.1, "open": 0.12}
_QUIRKS = {"plain": 5, "single path": 6, "sparse": 2, "round": 2, "dead": 1, "scaled": 3}
_QUIRKS |= {"not finite": 1, "no bias": 1}
_IMPORTS = (
    "from experiments.fuzz.planes import claims, compiled_claims",
    "from experiments.fuzz.weights import Weights",
    "from jaxopt_bb.posing import make_problem",
)


def claims(problem: Problem, low: Any, high: Any, cutoffs: Any) -> Any:
    """What the library says about boxes [variable, box]; None unless the model is dense."""
    model = model_of(problem.functions)
    if (bounds := LinearBounds.of(problem, model)) is None:
        return None

    def found() -> Any:
        boxes = Boxes(low, high, xp.ones_like(low), xp.full(low.shape[1], -np.inf, low.dtype))
        scope = Scope(problem, model, low[:, 0], 0, lambda bound: np.False_)
        ranges, slopes = model.objective.slopes(low, high)
        contract = functools.partial(bounds.contract, scope, boxes)
        if xp.is_numpy:
            return ranges, ranges.flaws, slopes, list(map(contract, cutoffs))
        stacked = jax.lax.map(contract, cutoffs)  # It is compiled only once.
        each = [jax.tree.map(operator.itemgetter(k), stacked) for k in range(len(cutoffs))]
        return ranges, ranges.flaws, slopes, each

    if isinstance(low, jax.Array):
        return found()
    with on_host():
        return found()


def compiled_claims() -> Any:
    """With a `jit` of its own, so that the code is freed with the program."""
    return as_in_a_search(lambda *given: claims(*given))


class _Setting(NamedTuple):
    """After the inputs come a variable for the tilt and one for an equation, if those are used."""

    weights: Weights
    inputs: int
    is_tilted: bool
    sides: str | None  # of the constraint
    is_integer: np.ndarray
    is_open: bool

    @classmethod
    def of(cls, case: Case) -> "_Setting":
        generator = np.random.default_rng(case.seed[::-1])
        has = {name: generator.random() < share for name, share in _SHARES.items()}
        quirk = pick(generator, [name for name, count in _QUIRKS.items() for _ in range(count)])
        dtype, width = "float32" if has["float32"] else "float64", pick(generator, (8, 12, 16, 24))
        weights = Weights(case.seed, width, dtype, quirk)
        sides = pick(generator, ("upper", "lower", "both", "equal")) if case.constraint else None
        is_integer = (generator.random(case.size) < 0.5) & has["integers"]
        return cls(weights, case.size, has["tilt"], sides, is_integer, has["open"])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.weights.dtype)

    def definitions(self, case: Case) -> str:
        size, further = self.inputs, self.is_tilted + (self.sides == "equal")
        tilt = f" + v[{size}] * v[0]" if self.is_tilted else ""
        slack = " - v[-1]" if self.sides == "equal" else ""
        reach = "inf" if self.is_open else "1e37"
        constraint = f"bb.Constraint(lambda v, *_: row(v[:{size}], *args){slack}, *limits)"
        is_integer = self.is_integer.tolist() + [False] * further
        return "\n".join(
            [
                *_IMPORTS,
                f"w = {self.weights}",
                "args = w.plain(1, w.width), abs(w.plain(2)), w.matrix(3, w.width, w.width)",
                f"def net(x, p, s, m): return {case.objective}",
                f"def row(x, p, s, m): return {case.constraint or 'x[0]'}",
                f"def fun(v, *args): return net(v[:{size}], *args){tilt}",
                "def posed(limits):",
                f"    box = [(-{reach}, {reach})] * {size + further}",
                f"    rows = [{constraint if self.sides else ''}]",
                f"    return make_problem(fun, box, args, rows, {is_integer})",
                "by_xla = compiled_claims()",
            ]
        )


class _Trial(NamedTuple):
    """Boxes as [box, variable], points as [point, box, variable], and what is true of those."""

    low: np.ndarray
    high: np.ndarray
    points: np.ndarray
    blur: np.ndarray  # how far each coordinate may be from that of a feasible point
    values: Values
    is_feasible: np.ndarray
    limits: tuple[float, float]
    cutoffs: np.ndarray


def _above(value: Any, dtype: np.dtype) -> np.ndarray:
    """A float that is not less, and not subnormal. A NaN gives infinity."""
    near = np.asarray(value).astype(dtype)
    near = np.where(near < value, np.nextafter(near, dtype.type(np.inf)), near)
    near = np.where(abs(near) < np.finfo(dtype).tiny, np.finfo(dtype).tiny * (near > 0), near)
    return np.where(np.isnan(near), np.inf, np.maximum(near, np.finfo(dtype).min)).astype(dtype)


def _boxes(setting: _Setting, generator: np.random.Generator, anchor: np.ndarray) -> Any:
    shape, eps = (_BOXES, setting.inputs), np.finfo(setting.dtype).eps
    kinds = [generator.choice(_WIDTHS, _BOXES), generator.choice(_ULPS, _BOXES) * eps]
    kinds += [10.0 ** generator.choice(_POWERS_OF_HUGE, _BOXES)]
    widths = np.choose(generator.choice(3, _BOXES, p=(0.65, 0.25, 0.1)), kinds)[:, None]
    widths = widths * generator.uniform(0.5, 1.5, shape) * (generator.random(shape) < 0.85)
    shares = np.clip(generator.uniform(-0.4, 1.4, shape), 0, 1)
    ends = np.array([anchor - shares * widths, anchor + (1 - shares) * widths])
    ends = np.where(setting.is_integer, np.rint(ends) + 0, ends).astype(setting.dtype)
    is_open = (generator.random(ends.shape) < 0.1) & setting.is_open
    return np.where(is_open, np.array([-np.inf, np.inf], setting.dtype)[:, None, None], ends)


def _points(
    setting: _Setting, generator: np.random.Generator, ends: np.ndarray, around: Any, reach: float
) -> np.ndarray:
    """Within this share of each box. Half are corners of that, and many others lie on faces."""
    low, high = np.clip(ends.astype(WIDE), -1e36, 1e36)
    steps = generator.uniform(-1, 1, (_POINTS, *low.shape))
    steps[::2] = np.sign(steps[::2]) if reach >= 1 else steps[::2]
    points = np.clip(around + steps * reach * (high - low), low, high)
    return np.where(setting.is_integer, np.rint(points) + 0, points)


def _tilts(net: Callable[..., Values], ends: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    pairs = np.tile(anchor, (2, _BOXES, 1))
    pairs[..., 0] = ends[..., 0]
    first, last = net(pairs).value
    tilts = ((first - last) / (pairs[1, :, 0] - pairs[0, :, 0])).astype(ends.dtype)
    return np.where((abs(tilts) > 1e-20) & (abs(tilts) < 1e20), tilts, 0)


def _trial(
    setting: _Setting,
    generator: np.random.Generator,
    net: Callable[..., Values],
    row: Callable[..., Values],
) -> _Trial:
    dtype, anchor = setting.dtype, numbers(generator, (setting.inputs,), 2.0)
    anchor = np.where(setting.is_integer, np.rint(anchor) + 0, anchor).astype(dtype).astype(WIDE)
    ends = _boxes(setting, generator, anchor)
    tilts = _tilts(net, ends, anchor) if setting.is_tilted else np.zeros(_BOXES, dtype)

    def objective(points: np.ndarray) -> Values:
        (value, doubt), tilt = net(points), tilts * points[..., 0]
        return Values(value + tilt, doubt + 4 * np.finfo(WIDE).eps * abs(tilt))

    points = _points(setting, generator, ends, anchor, 1)
    points[1] = anchor
    values = objective(points)
    for descent in range(_DESCENTS):
        lowest = np.where(np.isfinite(values.value), values.value, np.inf).argmin(axis=0)
        more = _points(setting, generator, ends, points[lowest, range(_BOXES)], 0.5 / 4**descent)
        points = np.concatenate([points, more])
        values = Values(*map(np.concatenate, zip(values, objective(more), strict=True)))

    highest = values.value + 2 * values.doubt
    cutoffs = _above([np.inf, highest[1, 0], generator.choice(highest.ravel())], dtype)
    is_feasible, blur = np.ones(points.shape[:2], bool), np.zeros_like(points)
    limits = [-np.inf, np.inf]

    def with_variable(low: Any, high: Any, value: Any, doubt: Any) -> Iterator[np.ndarray]:
        for old, new in ((ends, np.array([low, high])), (points, value), (blur, doubt)):
            yield np.concatenate([old, np.broadcast_to(new, old.shape[:-1])[..., None]], axis=-1)

    if setting.is_tilted:
        ends, points, blur = with_variable(tilts, tilts, tilts, 0)
    if setting.sides is not None:
        value, doubt = row(points[..., : setting.inputs])
        least, most = -_above(doubt - value, dtype), _above(value + doubt, dtype)
        is_feasible = np.isfinite(least) & np.isfinite(most)
        least, most = np.where(is_feasible, least, 0), np.where(is_feasible, most, 0)
        other = generator.integers(_POINTS)
        low, high = np.minimum(least[1], least[other]), np.maximum(most[1], most[other])
        if setting.sides == "equal":
            ends, points, blur = with_variable(low, high, value, doubt)
            limits = [0, 0]
        else:
            low = {"upper": -np.inf, "lower": least[1, 0], "both": low[0]}[setting.sides]
            high = {"upper": most[1, 0], "lower": np.inf, "both": high[0]}[setting.sides]
            limits = [low, high]
        is_feasible &= (least >= low) & (most <= high)
    lower, upper = map(float, limits)
    return _Trial(ends[0], ends[1], points, blur, values, is_feasible, (lower, upper), cutoffs)


def _contradictions(trial: _Trial, found: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each claim, with where it is false as [point, box]."""
    (ranges, flaws, slopes, contracted), (value, doubt), points = found, trial.values, trial.points
    is_sure = np.isfinite(value) & (doubt < np.inf)
    least, most = value - doubt, value + doubt
    yield "the enclosure misses", is_sure & ((most < ranges.low) | (least > ranges.high))
    yield "it is said to be undefined at", is_sure & (flaws == UNDEFINED)
    yield "it is said to have a value at", np.isnan(value) & (doubt == 0) & (flaws <= MAY_JUMP)

    steps = (points - points[1]).transpose(0, 2, 1)
    terms = np.sort([np.where(steps == 0, 0, steps * end) for end in slopes[:2]], axis=0).sum(2)
    is_steep = (most - least[1] < terms[0]) | (least - most[1] > terms[1])
    yield "the slopes miss the rise to", is_sure & is_sure[1] & is_steep & (flaws == CONTINUOUS)

    is_feasible = is_sure & trial.is_feasible
    for cutoff, (boxes, discarded) in zip(trial.cutoffs, contracted, strict=True):
        is_outside = (points + trial.blur < boxes.low.T) | (points - trial.blur > boxes.high.T)
        is_lost, is_wanted = is_feasible & is_outside.any(axis=-1), is_feasible & (most <= cutoff)
        yield f"with the cutoff {cutoff}, the bound is above", is_wanted & ~(boxes.bound <= most)
        yield f"with the cutoff {cutoff}, the box loses", is_lost & is_wanted
        yield f"with the cutoff {cutoff}, `discarded` is above", is_lost & (most < discarded)


def _call(trial: _Trial, function: str, boxes: slice) -> str:
    low, high = (literal(np.ascontiguousarray(ends[boxes].T)) for ends in (trial.low, trial.high))
    given = f"posed({trial.limits}), low, high, {literal(trial.cutoffs)}"
    return f"low, high = {low}, {high}\nresult = {function}({given})"


def _failures(trial: _Trial, script: Script, function: str, found: Any) -> Iterator[str]:
    for claim, is_wrong in _contradictions(trial, found):
        for point, box in np.argwhere(is_wrong)[:1].tolist():
            # A script with one box is easier to read, but the others may be to blame.
            call, alone = (
                _call(trial, function, slice(None)),
                _call(trial, function, slice(box, box + 1)),
            )
            if dict(_contradictions(trial, script.run(alone)))[claim][point, box]:
                call = alone
            place = ", ".join(map(str, trial.points[point, box]))
            value = str(trial.values.value[point, box])
            where = "" if call is alone else f" in box {box}"
            yield script.report(f"{claim} [{place}]{where}, whose value is {value}", call)


def check_planes(case: Case, counts: Counts) -> Iterator[str]:
    setting = _Setting.of(case)
    script = Script.of(setting.definitions(case), setting.dtype)
    given = dict(zip("psm", script.names["args"], strict=True))
    net, row = (
        in_long_doubles(functools.partial(script.names[name], **given), case.size, setting.dtype)
        for name in ("net", "row")
    )
    for generator, _ in case.trials(_TRIALS):
        trial = _trial(setting, generator, net, row)
        for function in ["claims"] if case.numpy_only else ["claims", "by_xla"]:
            call = _call(trial, function, slice(None))
            found, failure = script.tried(call)
            if failure:
                yield failure
                return
            if found is None:
                # One layer before a single output is dense only with the usual activations.
                counts["not dense"] += 1
                return
            counts["boxes"] += _BOXES
            yield from _failures(trial, script, function, found)
