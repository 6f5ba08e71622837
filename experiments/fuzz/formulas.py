"""Random models that `exact.py` can evaluate, built around a planted point.

The objective jumps, or is steep, at that point. The constraints are flat there, or hold decimals
that cancel, or numbers so large that float32 barely tells their sums apart.
"""

import re
from typing import NamedTuple

import numpy as np

from experiments.fuzz.expressions import Node, pick

# `{0}` and `{1}` are operands. The other fields are drawn by `_field`.
_ROWS = {
    "linear": (
        *("{0}", "{decimal} * {0}", "{0} / {decimal}", "{0} + {1}", "{0} - {decimal} * {1}"),
        *("jnp.array({decimals}) @ x", "jnp.array({weights}) @ x", "{scale} * {0}"),
        *("jnp.sum(jnp.array({shares}) * {0}) - {0}", "jnp.sum(jnp.array([{decimal}, {0}]) * {1})"),
        *("{0} / 3.0 + {1}", "jnp.array({measurements}) @ x"),
    ),
    "flat": (
        *("{0} ** {power}", "{0} ** {power} + {1}", "{0} * jnp.exp(-{0} ** 2)"),
        *("{0} * jnp.exp(-jnp.abs({1}) * 20.0)", "{0} / (1.0 + {0} ** 2) ** {power}"),
    ),
    "curved": (
        *(
            "{0} * {1}",
            "{0} ** 2 + {1} ** 2",
            "jnp.abs({0}) + {1}",
            "jnp.sqrt({0})",
            "jnp.log({0})",
        ),
        *("jnp.floor({0}) + {1}", "jnp.sin({0})", "{decimal} * {0} ** 2 - {1}"),
    ),
    "polynomial": ("{polynomial}",),
    "infinite": (
        "jnp.array([{0}, {1}]) / jnp.array({gaps}) - jnp.array([{variable}, {variable}])",
    ),
}
_SHARES_OF_ROWS = (0.45, 0.22, 0.13, 0.1, 0.1)
_TERMS = (
    *("{0}", "{scale} * {0}", "jnp.array({prices}) @ x", "({0} - {shift}) ** 2", "{0} * {1}"),
    *("jnp.ceil({0})", "jnp.floor({0})", "jnp.sign({0})", "jnp.ceil({0}) - {1} / 4.0"),
    *("jnp.log({variable})", "jnp.sqrt({0})", "100000.0 + {0}"),
    *("({0} - {shift}) ** 2 + ({1} - {decimal}) ** 2 + {decimal} * {0} * {1}", "jnp.sum(x)"),
    "({0} + {decimal} * {1}) * ({0} - {shift}) + ({1} + 1.0) ** 2",
)
# Of a variable `y` without bounds. Some have no finite value at a face.
DEFINITIONS = ("jnp.log({})", "-jnp.log({})", "1.0 / {}", "jnp.sqrt({})", "0.1 * {}", "{} ** 3")
USES = ("jnp.exp({})", "jnp.exp(-{})", "1.0 / (1.0 + {} ** 2)", "jnp.ceil({})", "{}")
# Each is zero wherever its operand is, so that beside that equation it is a dependent one.
DEPENDENT = ("{}", "2.0 * {}", "-{}", "{} * x[0]", "{} * (1.0 + x[-1] ** 2)", "{0} + {0} ** 2")
_SHARES_OF_VARIABLES = {"binary": 0.15, "integer": 0.25, "real": 0.35, "tiny": 0.1}
_SHARES_OF_VARIABLES |= {"open": 0.08, "free": 0.07}
_SHARE_ALIKE, _SHARE_SHIFTED, _SHARE_NESTED = 0.5, 0.5, 0.2
_MOST_BINARIES = 10


class Variable(NamedTuple):
    low: float
    planted: float
    high: float
    is_integer: bool = False


def _variable(generator: np.random.Generator, kind: str) -> Variable:
    if kind == "binary":
        return Variable(0.0, float(generator.random() < 0.7), 1.0, is_integer=True)
    if kind == "integer":
        low = pick(generator, (0.0, 0.0, 1.0, -3.0))
        return Variable(low, low + int(generator.integers(10)), low + 9, is_integer=True)
    if kind == "tiny":
        return Variable(0.0, float(f"1e-{generator.integers(3, 25)}"), 1.0)
    planted = pick(generator, (0.0, 0.0, 1.0, 2.0, 3.0, -1.0, 0.5, 0.7, 1.3))
    if kind == "free":
        return Variable(-np.inf, planted, np.inf)
    below, above = (pick(generator, (0.0, 2.0**-7, 1.0, 3.0, 100.0)) for _ in "ab")
    return Variable(planted - below, planted, np.inf if kind == "open" else planted + (above or 1))


def variables_of(seed: tuple[int, int]) -> list[Variable]:
    generator = np.random.default_rng(seed[::-1])
    kinds = generator.choice(list(_SHARES_OF_VARIABLES), 3, p=list(_SHARES_OF_VARIABLES.values()))
    kinds = kinds[: generator.integers(1, 4)]
    if generator.random() < _SHARE_ALIKE:
        count = generator.integers(2, _MOST_BINARIES + 1) if kinds[0] == "binary" else len(kinds)
        kinds = np.repeat(kinds[:1], count)
    return [_variable(generator, kind) for kind in kinds]


def _decimal(generator: np.random.Generator) -> float:
    return int(generator.integers(1, 20)) / pick(generator, (10, 10, 100))


def _polynomial(generator: np.random.Generator, variable: str) -> str:
    """Powers of one difference, of which some are multiplied out."""
    shift, terms = pick(generator, (-1.0, 0.5, 1.0, 2.0)), []
    for power in generator.choice([1, 2, 2, 2, 3, 3, 4], generator.integers(2, 5)):
        term = f"({variable} - {shift}) ** {power}"
        if generator.random() < 0.4:
            factors = np.polynomial.polynomial.polypow([-shift, 1], power)
            term = " + ".join(f"{c} * {variable} ** {n}" for n, c in enumerate(factors) if n)
            term = f"({term} + {factors[0]})"
        terms.append(pick(generator, ("", "", "2.0 * ", "-")) + term)
    return " + ".join(terms)


def _field(generator: np.random.Generator, name: str, size: int) -> object:
    variable = f"x[{generator.integers(size)}]"
    match name:
        case "variable":
            return variable
        case "polynomial":
            return _polynomial(generator, variable)
        case "decimal":
            return _decimal(generator)
        case "decimals":
            return [_decimal(generator) for _ in range(size)]
        case "measurements":  # They have too many digits to be read as decimals.
            return generator.uniform(0.1, 2, size).tolist()
        case "shares":  # They add up to 1.
            whole = 10 ** pick(generator, (1, 1, 1, 9, 16))
            cuts = np.sort(1 + generator.choice(whole - 1, generator.integers(1, 5), False))
            return [int(share) / whole for share in np.diff([0, *cuts, whole])]
        case "weights":
            return (10.0 ** generator.integers(3, 7) + generator.integers(3, size=size)).tolist()
        case "prices":
            return generator.integers(-9, 10, size).astype(float).tolist()
        case "gaps":
            return generator.permutation([pick(generator, (np.inf, -np.inf)), 10.0]).tolist()
        case "scale":
            return float(f"1e{generator.integers(-16, 21)}")
        case "shift":
            return pick(generator, (-50.0, -1.0, 0.25, 2.0, 50.0))
        case _:
            return generator.integers(2, 11)


def _filled(generator: np.random.Generator, template: str, variables: list[Variable]) -> Node:
    size = len(variables)
    template = re.sub(r"\{([a-z]+)}", lambda name: f"{_field(generator, name[1], size)}", template)
    operands = []
    for _ in range(sum(f"{{{place}}}" in template for place in range(2))):
        i = generator.integers(size)
        shift = variables[i].planted if generator.random() < _SHARE_SHIFTED else 0
        operand = Node(f"(x[{i}] - {shift})" if shift else f"x[{i}]")
        if generator.random() < _SHARE_NESTED:
            operand = _filled(generator, pick(generator, _ROWS["linear"]), variables)
        operands.append(operand)
    return Node(template if operands else f"({template})", tuple(operands))


def random_model(generator: np.random.Generator, variables: list[Variable]) -> tuple[Node, Node]:
    """The objective, and an array of constraints."""
    objective = _filled(generator, pick(generator, _TERMS), variables)
    if generator.random() < 0.3:
        other = _filled(generator, pick(generator, _TERMS), variables)
        objective = Node("{0} + {1}", (objective, other))
    kinds = generator.choice(list(_ROWS), pick(generator, (1, 1, 2)), p=_SHARES_OF_ROWS)
    rows = tuple(_filled(generator, pick(generator, _ROWS[kind]), variables) for kind in kinds)
    return objective, rows[0] if len(rows) == 1 else Node("jnp.hstack([{0}, {1}])", rows)
