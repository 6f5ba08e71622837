"""Objectives in several variables: random programs inside each shape that is taken apart.

The programs hide narrow wells at the point `c`. A well sits at any depth of a program, so it passes
through whatever rewrite lies above it.
"""

import functools

import numpy as np

from experiments.fuzz.expressions import (
    NESTED_LOOP,
    OPERATIONS,
    Node,
    pick,
    random_fit,
    random_tree,
)

# Each is 1 at `{centre}`, and next to nothing a few widths away.
BUMPS = (
    "jnp.exp(-jnp.sum((({x} - {centre}) / {width}) ** 2))",
    "1 / (1 + jnp.sum((({x} - {centre}) / {width}) ** 2))",
    "jax.nn.relu(1 - jnp.sum(jnp.abs({x} - {centre})) / {width})",
    "jnp.where(jnp.sum(({x} - {centre}) ** 2) < {width} ** 2, 1.0, 0.0)",
)
WIDTHS = (0.03, 0.01, 0.001)
_WELLS = (
    *("{0} + {height} * {bump}", "{0} + {height} * {bump}", "{0} * (1 - {bump})"),
    "jnp.where({bump} > 0.5, {level}, {0})",
)
# What is constant on a whole region can be exactly zero there, with either sign.
_PLATEAUS = (
    "jnp.where({bump} > 0.5, {level}, {height})",
    "{height} * ({bump} < 0.5).astype(float)",
)
_HEIGHTS, _LEVELS = (-2.0, -1.0, -0.5, 0.5, 1.0, 2.0), (0.0, 0.0, -0.0, 1.0, -3.0)
_TIES = {
    "singles": [(0,), (1,), (2,), (3,), (4,)],
    "pairs": [(0, 3), (4, 1), (2, 5)],
    "chain": [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)],
    "ring": [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)],
    "tree": [(0, 1), (2, 1), (1, 3), (3, 4), (5, 3)],
    "band": [(0, 1), (1, 2), (0, 2), (2, 3), (1, 3), (3, 4), (2, 4), (4, 5)],
}
_APART = ([(0, 1), (2,)], [(0,), (1,), (2,)], [(2, 0), (1, 3)], [(0,), (1, 2), (3,)])
# The other terms are mild, so that a search gets far enough to make claims.
_MILD = (
    *("jnp.sin(1.5 * (x[0] - x[-1]) + p[0]) ** 2 / 8", "jnp.cos(2 * x[0]) * jnp.sin(x[-1]) / 4"),
    *("(x[0] - x[-1] / 2 - p[1]) ** 2 / 8", "1 + jnp.sum(x**2)", "2 + jnp.sin(3 * x[0] + x[-1])"),
)
_JOINS = (
    *("{0} + {1}", "{0} - {1}", "{0} * {1}", "{0} * {1}", "{0} / {1}", "{0} / {1}"),
    *("jnp.maximum({0}, {1})", "jnp.minimum({0}, {1})", "jnp.logaddexp({0}, {1})"),
)
_OUTERS = (
    *("{0}", "-{0}", "jnp.abs({0})", "{0} ** 2", "{0} ** 3", "jnp.sqrt({0})", "jnp.log({0})"),
    *("1 / {0}", "-1 / {0}", "{0} ** -1", "-2 / -{0}", "{0} ** -3", "{0} ** -2"),
)
_BOUNDED = ("{0}", "jnp.tanh({0})", "jnp.arctan({0})", "jax.nn.sigmoid({0})")
_SHARES_OF_SHAPES = {"whole": 0.3, "fit": 0.2, "sum": 0.25, "nested": 0.25}
_SHARE_WITH_WELL, _SHARE_OF_DESCENTS, _SHARE_OF_PLATEAUS = 0.8, 0.7, 0.15


def _well(generator: np.random.Generator, templates: tuple[str, ...]) -> str:
    places = pick(generator, ("", "[0]", "[-1]"))
    bump = pick(generator, BUMPS).format(
        x=f"x{places}", centre=f"c{places}", width=pick(generator, WIDTHS)
    )
    return pick(generator, templates).format(
        "{0}", bump=f"({bump})", height=pick(generator, _HEIGHTS), level=pick(generator, _LEVELS)
    )


def _plateau(generator: np.random.Generator) -> Node:
    return Node(f"({_well(generator, _PLATEAUS)})")


def _with_well(generator: np.random.Generator, tree: Node) -> Node:
    if tree.operands and generator.random() < _SHARE_OF_DESCENTS:
        operands, place = list(tree.operands), generator.integers(len(tree.operands))
        operands[place] = _with_well(generator, operands[place])
        return tree._replace(operands=tuple(operands))
    if generator.random() < _SHARE_OF_PLATEAUS:
        return _plateau(generator)
    return Node(_well(generator, _WELLS), (tree,))


def _program(generator: np.random.Generator) -> Node:
    """Small, and with one kind of operation on top, so that every kind comes up often."""
    kind = pick(generator, list(OPERATIONS))
    tree = random_tree(generator, [kind], 1)
    operands = [
        random_tree(generator, [kind, "arithmetic", "elementary"], int(generator.integers(2)))
        for _ in tree.operands
    ]
    tree = tree._replace(operands=tuple(operands)).without(NESTED_LOOP)
    return _with_well(generator, tree) if generator.random() < _SHARE_WITH_WELL else tree


def _on(variables: tuple[int, ...], tree: Node) -> Node:
    """The program's value when it sees these variables alone."""
    places = f"np.array({list(variables)})"
    return Node(f"(lambda x, c: jnp.sum({{0}}))(x[{places}], c[{places}])", (tree,))


def _fit(generator: np.random.Generator) -> Node:
    return random_fit(generator, ["arithmetic", "elementary"], depth=1)


def _terms(generator: np.random.Generator, scopes: list[tuple[int, ...]], term: Node) -> list[Node]:
    """The given term has one of the scopes, and mild ones have the others."""
    mild, place = Node(f"({pick(generator, _MILD)})"), generator.integers(len(scopes))
    return [_on(scope, term if i == place else mild) for i, scope in enumerate(scopes)]


def _sum(generator: np.random.Generator, scopes: list[tuple[int, ...]]) -> Node:
    term = pick(generator, (_program,) * 7 + (_fit,))(generator)
    return functools.reduce(lambda a, b: Node("{0} + {1}", (a, b)), _terms(generator, scopes, term))


def _nested(generator: np.random.Generator, scopes: list[tuple[int, ...]]) -> Node:
    term = pick(generator, (_program,) * 4 + (_plateau,) * 3 + (_fit,))(generator)
    tree, *others = _terms(generator, scopes, term)
    for other in others:
        tree = Node(pick(generator, _JOINS), (tree, other))
    return Node(pick(generator, _BOUNDED), (Node(pick(generator, _OUTERS), (tree,)),))


def random_composition(generator: np.random.Generator) -> tuple[Node, int]:
    """An objective, and the number of its variables."""
    shape = generator.choice(list(_SHARES_OF_SHAPES), p=list(_SHARES_OF_SHAPES.values()))
    if shape == "whole":
        return _program(generator), int(generator.integers(1, 3))
    if shape == "fit":
        return _fit(generator), int(generator.integers(1, 3))
    scopes = pick(generator, list(_TIES.values()) if shape == "sum" else _APART)
    return (_sum if shape == "sum" else _nested)(generator, scopes), max(map(max, scopes)) + 1
