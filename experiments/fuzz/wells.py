"""Whole searches on functions with narrow wells, whose places only the fuzzer knows.

A local search finds most minima, and a bound above the best value is not reported. So a false bound
shows only if it hides a better point. Besides the wells inside a program, one is dug at a random
place, just deep enough to hold the minimum. Any bound that is too high there changes the answer.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.fuzz.cases import Case, numbers
from experiments.fuzz.checks import Counts, as_in_a_search
from experiments.fuzz.compositions import BUMPS, WIDTHS
from experiments.fuzz.expressions import pick
from experiments.fuzz.scripts import Script, literal, widest_gap

_TRIALS, _POINTS, _GENERATIONS, _MAX_EVALS = 2, 256, 12, 2000
# Points lie on a grid that float32 holds, and that is too coarse to seek out rounding errors.
_STEP, _STEP_OF_CENTRES = 2.0**-10, 2.0**-16
_SLACKS = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-4}
_MARGINS = (0.003, 0.03, 0.3)  # by which the well is deeper than all else
_SHARES = {"float32": 0.25, "well": 0.5, "scale": 0.25, "integers": 0.1, "list": 0.2}
_SHARES |= {"captured": 0.25, "reused": 0.6, "row": 0.5, "extreme": 0.6}
_WRAPPERS = ("{}", "jax.jit({})", "jax.checkpoint({})")
_MOST_FOR_LISTS = 2  # variables


class _Data(NamedTuple):
    """The `args`. The first three are those of any program."""

    p: np.ndarray
    a: np.ndarray
    k: np.ndarray
    c: np.ndarray  # the place of the wells inside the program
    centre: np.ndarray  # of the well that is added
    depth: np.ndarray
    scale: np.ndarray
    limit: np.ndarray  # of the constraint

    def rounded(self, dtype: Any) -> "_Data":
        return _Data(*(np.asarray(v, np.int32 if v is self.k else dtype) for v in self))


_NAMES = ", ".join(_Data._fields)


class _Setting(NamedTuple):
    """What stays the same in all trials of a case."""

    dtype: np.dtype
    well: str | None
    in_well: np.ndarray  # the variables that it reads
    is_scaled: bool
    is_integer: np.ndarray
    is_list: bool
    rows: int  # the number of constraints
    wrapper: str | None  # of a function that captures its data. Otherwise they are `args`.
    reuses_buffers: bool

    @classmethod
    def of(cls, case: Case) -> "_Setting":
        generator = np.random.default_rng(case.seed[::-1])
        has = {name: generator.random() < share for name, share in _SHARES.items()}
        in_well = np.arange(case.size)
        if case.size > _MOST_FOR_LISTS:
            in_well = generator.integers(case.size, size=1)  # More would tie the parts together.
        places = f"[np.array({in_well.tolist()})]"
        well = pick(generator, BUMPS).format(
            x=f"x{places}", centre=f"centre{places}", width=pick(generator, WIDTHS)
        )
        is_list = has["list"] and case.size <= _MOST_FOR_LISTS and case.constraint is None
        wrapper = pick(generator, _WRAPPERS).format(pick(generator, _WRAPPERS))
        return cls(
            np.dtype(np.float32 if has["float32"] else np.float64),
            well if has["well"] else None,
            in_well,
            has["scale"] or is_list,
            (generator.random(case.size) < 0.5) & (has["integers"] and not is_list),
            is_list,
            int(case.constraint is not None or (has["captured"] and has["row"] and not is_list)),
            wrapper if has["captured"] else None,
            has["captured"] and has["reused"],
        )

    def definitions(self, case: Case) -> str:
        value = f"jnp.sum({case.objective})" + (f" - depth * ({self.well})" if self.well else "")
        bodies = {"fun": f"scale * ({value})" if self.is_scaled else value}
        bodies["row"] = f"jnp.sum({case.constraint or 'x'})"
        lines = []
        for name, body in bodies.items():
            lines += [f"def {name}(x, *data):", f"    {_NAMES} = map(jnp.asarray, data)"]
            lines += [f"    return {body}"]
        given = "fun, bb.Box(*box), args=data"
        if self.wrapper is not None:
            given = self.wrapper.format("lambda x: fun(x, *data)") + ", bb.Box(*box)"
        if self.is_list:
            given += ", method='interval', max_minima=64"
        if not self.is_list:
            given += ", constraints=constraints"
        if self.is_integer.any():
            given += f", integrality={self.is_integer.tolist()}"
        lines += ["def solve(search, box, data, budget, rows):"]
        lines += [
            "    constraints = [bb.Constraint(lambda x, *_: row(x, *data), upper=data[-1])] * rows"
        ]
        lines += [f"    return search({given}, max_evals=budget)"]
        return "\n".join([*lines, "compiled = jax.jit(solve, static_argnums=(0, 4))"])

    def call(self, solve: str, search: str, box: np.ndarray, data: _Data, budget: int) -> str:
        lines = [
            f"box = {literal(box.astype(self.dtype))}",
            f"data = ({', '.join(map(literal, data.rounded(self.dtype)))})",
        ]
        if self.reuses_buffers:
            # An earlier search, of another kind, must leave nothing behind that reads its arrays.
            lines += [
                "buffers = tuple(map(np.copy, data))",
                f"earlier = solve(bb.{search}, box, buffers, 20, {1 - self.rows})",
                "for buffer in buffers: buffer += 1",
            ]
        return "\n".join(
            [*lines, f"result = {solve}(bb.{search}, box, data, {budget}, {self.rows})"]
        )


def _on_grid(values: np.ndarray, step: float) -> np.ndarray:
    return np.rint(values / step) * step + 0


class _Landscape(NamedTuple):
    """The plain problem of one trial, in float64, and as a minimization."""

    plain: Callable[..., Any]
    setting: _Setting
    box: np.ndarray
    data: _Data
    sign: int

    def evaluated(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective and the constraint. One shape for all calls saves compilations."""
        padded = np.resize(np.asarray(points, float), (_POINTS, self.box.shape[1]))
        values, rows = (np.asarray(v)[: len(points)] for v in self.plain(padded, *self.data))
        return self.sign * values, rows

    def slack(self, value: Any) -> Any:
        share = _SLACKS[self.setting.dtype]
        return share * self.data.scale + share * abs(value)  # Their sum might overflow.

    def values(self, points: np.ndarray) -> np.ndarray:
        """+inf where there is none, or the point is not feasible by more than rounding."""
        values, rows = self.evaluated(points)
        room = _SLACKS[self.setting.dtype] * (1 + abs(rows))
        is_feasible = (rows + room <= self.data.limit) | (not self.setting.rows)
        return np.where(is_feasible & np.isfinite(values), values, np.inf)

    def placed(self, points: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.setting.is_integer, np.rint(points) + 0, points), *self.box)

    def samples(self, generator: np.random.Generator) -> np.ndarray:
        """Each coordinate is random, round, on a face, or in a well."""
        low, high = self.box
        uniform = generator.uniform(low, high, (_POINTS, low.size))
        choices = [_on_grid(uniform, step) for step in (_STEP, _STEP, 0.5)]
        choices += [low, high, self.data.c, self.data.centre]
        return self.placed(np.choose(generator.integers(len(choices), size=uniform.shape), choices))

    def best_point(self, generator: np.random.Generator, start: np.ndarray) -> np.ndarray:
        """By mutations of the best point so far."""
        best = start
        for generation in range(_GENERATIONS):
            points = self.samples(generator)
            if generation:
                steps = _on_grid(generator.normal(size=points.shape) / 1.5**generation, _STEP)
                moves = generator.choice(3, points.shape, p=(0.5, 0.25, 0.25))
                points = self.placed(np.choose(moves, [best, best + steps, points]))
            points[0] = best
            best = points[np.argmin(self.values(points))]
        return best


def _planted(
    landscape: _Landscape, generator: np.random.Generator
) -> tuple[_Landscape, np.ndarray]:
    """With the well's depth and the scale chosen, and the best point that is known."""
    setting, data = landscape.setting, landscape.data
    best = landscape.best_point(generator, landscape.samples(generator)[0])
    if setting.well is not None:
        inside = best.copy()
        inside[setting.in_well] = data.centre[setting.in_well]
        least, there = landscape.values(np.stack([best, inside]))
        if np.isfinite(depth := there - least + pick(generator, _MARGINS)):
            data, best = data._replace(depth=landscape.sign * depth), inside
            landscape = landscape._replace(data=data.rounded(setting.dtype).rounded(float))
            best = landscape.best_point(generator, best)
    if setting.is_scaled:
        limits, least = np.finfo(setting.dtype), abs(landscape.values(best[None])[0])
        scale = 10.0 ** int(generator.integers(-12, 13))
        if generator.random() < _SHARES["extreme"] and 0 < least < np.inf:
            ends = [float(limits.max) / 2 ** generator.uniform(0, 3), float(limits.tiny) * 2.0**30]
            scale = min(generator.choice(ends, p=(0.75, 0.25)) / least, float(limits.max))
        data = data._replace(scale=np.asarray(scale))
    return landscape._replace(data=data.rounded(setting.dtype).rounded(float)), best


def _landscape(
    plain: Any, case: Case, setting: _Setting, generator: np.random.Generator, args: Any, sign: int
) -> _Landscape:
    low = _on_grid(numbers(generator, (case.size,), 2.0) - 1, _STEP)
    box = np.array([low, low + generator.choice([1.0, 3.0, 6.0], case.size)])
    box = np.where(setting.is_integer, np.rint(box) + 0, box)
    # Some wells lie on a face.
    shares = np.clip(generator.uniform(-0.05, 1.05, (2, case.size)), 0, 1)
    centres = _on_grid(box[0] + shares * (box[1] - box[0]), _STEP_OF_CENTRES)
    centres = np.where(setting.is_integer, np.rint(centres) + 0, centres)
    data = _Data(*args, *centres, *np.array([0.0, 1.0, 0.0])).rounded(setting.dtype).rounded(float)
    landscape = _Landscape(plain, setting, box, data, sign)
    rows = landscape.evaluated(landscape.samples(generator))[1]
    limit = np.quantile(np.append(rows[np.isfinite(rows)], 0), generator.uniform(0.3, 1))
    return landscape._replace(data=data._replace(limit=limit).rounded(setting.dtype).rounded(float))


def _contradictions(
    landscape: _Landscape, script: Script, found: Any, best: np.ndarray
) -> Iterator[str]:
    setting, sign = landscape.setting, landscape.sign

    def values_at(x: np.ndarray) -> Iterator[float]:
        """A claim is false only if both precisions, and both ways to call the function, say so."""
        yield landscape.evaluated(x[None])[0][0]
        point = f"jnp.asarray({literal(x.astype(setting.dtype))})"
        yield sign * float(script.run(f"result = fun({point}, *data)"))

    def is_beaten(claimed: float, x: np.ndarray) -> bool:
        return landscape.values(x[None])[0] < np.inf and all(
            claimed > value + landscape.slack(value) for value in values_at(x)
        )

    if setting.is_list:
        first = float(found.fun[0])
        if found.certified and is_beaten(
            first - widest_gap(np.nan_to_num(first), setting.dtype), best
        ):
            yield f"a complete list begins at {first}, but {best.tolist()} is better"
        return
    fun, bound = (
        sign * float(found.fun),
        float(found.lower_bound if sign > 0 else -found.upper_bound),
    )
    if is_beaten(bound, best):
        status, value = bb.Status(int(found.status)).name, next(values_at(best))
        yield f"{status} with the bound {sign * bound}, but {best.tolist()} has {sign * value}"
    if found.status == bb.Status.PROVED:
        x, gap = np.asarray(found.x, float), widest_gap(fun, setting.dtype)
        if not fun - bound <= gap:
            yield f"PROVED with the gap {fun - bound}"
        if not any(abs(value - fun) <= gap + landscape.slack(fun) for value in values_at(x)):
            yield f"PROVED at {x.tolist()}, where the value is not {sign * fun}"
        if (landscape.placed(x) != x).any():
            yield f"PROVED at {x.tolist()}, which is outside the bounds, or not whole"


def check_wells(case: Case, counts: Counts) -> Iterator[str]:
    setting = _Setting.of(case)
    script = Script.of(setting.definitions(case), setting.dtype)

    def both(x: Any, *data: Any) -> Any:
        return script.names["fun"](x, *data), script.names["row"](x, *data)

    plain = as_in_a_search(jax.vmap(both, (0, *[None] * len(_Data._fields))))
    for trial, (generator, args) in enumerate(case.trials(_TRIALS)):
        sign = 1 if setting.is_list else (-1) ** (trial + case.seed[1])
        search = "find_minima" if setting.is_list else "minimize" if sign > 0 else "maximize"
        landscape, best = _planted(
            _landscape(plain, case, setting, generator, args, sign), generator
        )
        budget = int(_MAX_EVALS ** generator.uniform(0.7, 1.1))
        # The other sense would be compiled anew.
        for solve in ["solve"] if case.numpy_only or trial else ["solve", "compiled"]:
            call = setting.call(solve, search, landscape.box, landscape.data, budget)
            judge = functools.partial(_contradictions, landscape, script, best=best)
            yield from script.failures(call, judge, counts)
