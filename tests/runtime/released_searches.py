"""The searches whose checkpoints lie in the folders `format_2`, `format_3` and `format_4`.

Commits 6276ddb, 0b58a57 and 96d7c9c wrote them, by `SEARCHES[name].run(path, budget)`, and pickled
some results. The functions use plain operators and `lax` alone, whose traces are the same in every
version of JAX. That of a black box is not.
"""

import functools
import math
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from jax import lax

import jaxopt_bb as bb
from tests.runtime.stored_searches import CAMEL, WELL, above_a_line, camel, six_wells, wells


def upside_down(x):
    return -camel(x)


def chain(x):
    return six_wells(x) + sum((x[i] - x[i + 1]) ** 2 for i in range(5))


def wells_beside_a_block(x):
    """The last term ties six of the eight variables together, and is 0 at the minimum."""
    tie = (x[0] * x[1] * x[2] - x[3] * x[4] * x[5]) ** 2
    return sum((x[i] ** 2 - 1) ** 2 + x[i] for i in range(8)) + tie


# Each time has two readings, which lie 0.5 above and below a sine.
TIMES = np.repeat(np.arange(12) / 4, 2)
WAVE = np.round(2 * np.sin(3 * TIMES + 1), 9) + np.tile([0.5, -0.5], 12)


def misfit(x):
    return lax.reduce_sum((x[0] * lax.sin(x[1] * TIMES + x[2]) - WAVE) ** 2, (0,))


def negated_first(x):
    return -x[0]


def distances(x):
    """Of three points in a square, less the square of the least distance."""
    pairs = ((1, 3), (1, 5), (3, 5))
    return [(x[i] - x[j]) ** 2 + (x[i + 1] - x[j + 1]) ** 2 - x[0] for i, j in pairs]


def distance(number, x):
    return distances(x)[number]


def last(x):
    return x[2]


def defines_last(x):
    return x[2] - camel(x)


def energy_of_spins(x):
    """The autocorrelations of a sequence of signs. Barker's code of length 13 has the least."""
    s = [2 * x[i] - 1 for i in range(13)]
    return sum(sum(s[i] * s[i + k] for i in range(13 - k)) ** 2 for k in range(1, 13))


def sines(x):
    return lax.sin(3 * x) - 0.25 * lax.rev(x, (0,))


STEPS = np.arange(200.0)
SIGNAL = (STEPS >= 123) + 0.8 * np.random.default_rng(1).normal(size=200)


def changepoint(x):
    levels = lax.concatenate([np.array([0.0, 1.0]), lax.slice(x, (1,), (2,))], 0)
    errors = (SIGNAL[:, None] - lax.broadcast_in_dim(levels, (200, 3), (1,))) ** 2
    before, after = (lax.slice(errors, (0, k), (180, k + 1)) for k in (0, 1))
    chosen = lax.select(STEPS[:180, None] < x[0], before, after)
    tail = lax.slice(errors, (180, 2), (200, 3))
    return lax.reduce_sum(chosen, (0, 1)) + lax.reduce_sum(tail, (0, 1))


LEAST_MISFIT = 20 * SIGNAL[180:].var() + min(
    ((SIGNAL[:180] - (STEPS[:180] >= k)) ** 2).sum() for k in range(181)
)


def ceiling(x):
    return lax.ceil(x[0])


def first(x):
    return x[0]


def bump(x):
    return (1 - x[0] ** 2) * lax.exp(-(x[0] ** 2))


def far_from_fifty(x):
    return (x[0] - 50) ** 2


def exponential(x):
    return lax.exp(x[0])


class Simulator:
    def __call__(self, x, c):
        return math.cosh(x[0] - c) + (x[1] + 0.5) ** 2


class Search(NamedTuple):
    entry: str
    fun: Any
    bounds: Any
    options: dict[str, Any]
    budget: int | None  # of the stored run; None if it ran to its end
    best: float | None  # the true optimum
    count: int | None = None  # the true length of a list

    def run(self, path, max_evals=None, **changes):
        options = {"fun": self.fun, "bounds": self.bounds} | self.options | changes
        return getattr(bb, self.entry)(**options, checkpoint=path, max_evals=max_evals)


SQUARE, SMALL, FEW = [(-3, 3)] * 2, {"method": bb.IntervalBB(batch=8)}, {"max_minima": 8}
SIMULATION = bb.blackbox(functools.partial(Simulator(), c=1))
APART = [bb.Constraint(functools.partial(distance, k), lower=0) for k in range(3)]
PROOFS = {
    "interval": Search("minimize", camel, SQUARE, SMALL, 300, CAMEL),
    "compiled": Search(
        "minimize", camel, SQUARE, {"method": bb.IntervalBB(local=bb.CG(), batch=8)}, 400, CAMEL
    ),
    "maximum": Search("maximize", upside_down, SQUARE, SMALL, 300, -CAMEL),
    "constrained": Search(
        "minimize",
        camel,
        SQUARE,
        SMALL | {"constraints": bb.Constraint(above_a_line, lower=0)},
        300,
        CAMEL,
    ),
    "relaxations": Search(
        "minimize",
        negated_first,
        [(0, 2)] + [(0, 1)] * 6,
        {"constraints": APART},
        60,
        4 * math.sqrt(3) - 8,
    ),
    "substituted": Search(
        "minimize",
        last,
        [*SQUARE, (None, None)],
        {"constraints": bb.Constraint(defines_last, lower=0, upper=0)},
        600,
        CAMEL,
    ),
    "integers": Search(
        "minimize", energy_of_spins, [(0, 1)] * 13, {"integrality": [True] * 13}, 380, 6
    ),
    "open": Search("minimize", camel, [(None, None)] * 2, {}, 600, CAMEL),
    "parts": Search("minimize", six_wells, [(-3, 2)] * 6, {}, 150, 6 * WELL),
    "elimination": Search("minimize", chain, [(-3, 2)] * 6, {}, 600, 6 * WELL),
    "remainder": Search("minimize", wells_beside_a_block, [(-3, 2)] * 8, {}, 3000, 8 * WELL),
    "fit": Search("minimize", misfit, [(0, 5), (0, 10), (0, 3)], {}, 60, 6),
    "global_minimizers": Search(
        "find_minima", camel, SQUARE, SMALL | FEW | {"only_global": True}, 400, CAMEL, 2
    ),
    "every_minimum": Search("find_minima", camel, SQUARE, SMALL | FEW, 150, CAMEL, 6),
    "roots": Search("find_roots", sines, [(-1.5, 1.5)] * 2, SMALL | {"max_roots": 16}, 50, None, 9),
    "simplicial": Search(
        "minimize", camel, SQUARE, {"method": bb.SimplicialBB(batch=8), "tol": 0.01}, 200, CAMEL
    ),
    "lipschitz": Search(
        "minimize", wells, [(-2, 1.5)], {"method": bb.SimplicialBB(24, batch=8), "tol": 0.01}, 60, 0
    ),
    "intgo": Search(
        "minimize", camel, SQUARE, {"method": bb.IntGO(capacity=256), "tol": 0.5}, 300, CAMEL
    ),
}
# These ended with a certificate for a wrong answer.
FALSE_PROOFS = {
    "changepoint": Search("minimize", changepoint, [(0, 180), (-5, 5)], {}, None, LEAST_MISFIT),
    "ceiling": Search(
        "maximize", ceiling, [(0, 5)], {"constraints": bb.Constraint(first, upper=3)}, None, 3
    ),
    "vanishing_slope": Search(
        "minimize",
        far_from_fifty,
        [(-100, 100)],
        {"constraints": bb.Constraint(bump, lower=0)},
        None,
        2401,
    ),
}
SAMPLERS = {
    "stogo": Search("minimize", camel, SQUARE, {"method": bb.StoGO(capacity=64)}, 300, CAMEL),
    "mcsfilter": Search("find_minima", camel, SQUARE, {"method": "mcsfilter"} | FEW, 300, CAMEL),
    "ssb": Search("minimize", camel, SQUARE, {"method": "ssb"}, 300, CAMEL),
    "multistart": Search("find_minima", camel, SQUARE, {"method": "multistart"} | FEW, 300, CAMEL),
    "default_list": Search("find_minima", camel, SQUARE, FEW, 300, CAMEL, 6),
    "default_black_box": Search("minimize", SIMULATION, SQUARE, {}, 500, 1),
    "black_box": Search("minimize", SIMULATION, SQUARE, {"method": "multistart"}, 99, 1),
}
# These were written without `jax_enable_x64`. The list was proved complete, though it was empty.
IN_FLOAT32 = {
    "float32": Search("minimize", camel, SQUARE, SMALL, 300, CAMEL),
    "float32_black_box": Search("minimize", SIMULATION, SQUARE, {}, 500, 1),
    "overflow": Search(
        "find_minima", exponential, [(87.5, 88.5)], SMALL | FEW, None, math.exp(87.5), 1
    ),
}
SEARCHES = PROOFS | FALSE_PROOFS | SAMPLERS | IN_FLOAT32


def folder_of(version):
    return Path(__file__).with_name(f"format_{version}")


def stored(name, folder, version=4):
    """A copy of the checkpoint, which a search may overwrite."""
    if "black_box" in name and jax.__version_info__ >= (0, 11):
        pytest.skip("This JAX traces a black box differently from the one that stored it.")
    return shutil.copy(folder_of(version) / f"{name}.npz", folder)
