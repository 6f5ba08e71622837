"""A random problem, and the inputs on which it is tried."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from experiments.fuzz.architectures import random_network, random_network_with_well
from experiments.fuzz.compositions import random_composition
from experiments.fuzz.expressions import (
    NESTED_LOOP,
    Node,
    random_fit,
    random_kinds,
    random_tree,
    source,
)
from experiments.fuzz.formulas import random_model, variables_of
from experiments.fuzz.vocabulary import LENGTH

# Programs in a thousand. The first two checks are several times as quick as the others, and so get
# about half of the time.
_CHECKS = {"wells": 345, "feasibility": 335, "slopes": 26, "curvatures": 12, "values": 8}
_CHECKS |= {"minimum": 8, "list": 5, "lifted": 26, "model": 12, "forms": 18}
_CHECKS |= {"parts": 13, "roots": 9, "minima": 9, "batch": 4, "pieces": 8, "stopped": 12}
_CHECKS |= {"planes": 100, "networks": 50}
_SHARE_COMPILED = 0.06  # Compiling takes a program ten to twenty times as long.
_SHARE_OF_NETWORKS_COMPILED = 0.01  # For them it is fifty times and more.
_SHARE_CONSTRAINED, _SHARE_NOT_FINITE = 0.4, 0.5
_SHARE_WITH_BOWL, _SHARE_FREE_MODELS, _SHARE_MODELS_NOT_FINITE = 0.4, 0.3, 0.1
_SHARE_WITH_WAVES = 0.7  # they give a program several roots and minima, and tie its variables
_SHARE_OF_FITS = {"forms": 0.5, "minimum": 0.3}
_SHARES_IN_WELLS = 0.2, 0.15  # with a constraint, and with data that are not finite
_ROUND_NUMBERS = np.array([-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0])


class Case(NamedTuple):
    check: str
    objective: Node
    constraint: Node | None
    size: int
    has_gaps: bool  # the data hold a NaN or an infinity
    seed: tuple[int, int]
    numpy_only: bool = False

    @classmethod
    def random(cls, seed: int, number: int, only: str | None = None) -> "Case":
        """A check that is chosen by `only` is always compiled too."""
        generator = np.random.default_rng([seed, number])
        drawn = str(generator.choice(list(_CHECKS), p=np.array([*_CHECKS.values()]) / 1000))
        check = only or drawn
        is_network = check in ("planes", "networks")
        share = _SHARE_OF_NETWORKS_COMPILED if is_network else _SHARE_COMPILED
        is_compiled = generator.random() < share
        build = cls._general
        if check in ("lifted", "model"):
            build = cls._model
        elif check in ("wells", "feasibility"):
            build = cls._planted
        elif check in ("parts", "roots", "minima"):
            build = cls._structured
        elif is_network:
            build = cls._network
        case = build(check, generator, (seed, number))
        return case._replace(numpy_only=not (is_compiled or only or check == "batch"))

    @classmethod
    def _general(cls, check: str, generator: np.random.Generator, seed: tuple[int, int]) -> "Case":
        searches, kinds = check in ("minimum", "list", "batch", "stopped"), random_kinds(generator)
        objective = random_tree(generator, kinds, int(generator.integers(2, 4 if searches else 5)))
        if check in _SHARE_OF_FITS and generator.random() < _SHARE_OF_FITS[check]:
            objective = random_fit(generator, kinds)
        elif searches:
            # A bowl makes most minimizers isolated, so that there are proofs to check.
            objective = Node("{0} + jnp.sum((x - p[2]) ** 2) / 4", (objective,))
        constrained = searches and generator.random() < _SHARE_CONSTRAINED
        constraint = (
            random_tree(generator, kinds, int(generator.integers(1, 3))) if constrained else None
        )
        has_gaps = bool(generator.random() < _SHARE_NOT_FINITE)
        return cls(check, objective, constraint, int(generator.integers(1, 3)), has_gaps, seed)

    @classmethod
    def _planted(cls, check: str, generator: np.random.Generator, seed: tuple[int, int]) -> "Case":
        if check == "feasibility":
            variables = variables_of(seed)
            return cls(check, *random_model(generator, variables), len(variables), False, seed)
        objective, size = random_composition(generator)
        is_constrained, has_gaps = generator.random(2) < _SHARES_IN_WELLS
        constraint = random_tree(generator, ["arithmetic", "structure"], int(generator.integers(2)))
        return cls(
            check, objective, constraint if is_constrained else None, size, bool(has_gaps), seed
        )

    @classmethod
    def _network(cls, check: str, generator: np.random.Generator, seed: tuple[int, int]) -> "Case":
        build = random_network if check == "planes" else random_network_with_well
        return cls(check, *build(generator), False, seed)

    @classmethod
    def _model(cls, check: str, generator: np.random.Generator, seed: tuple[int, int]) -> "Case":
        kinds = ["arithmetic", "structure", "quadratics"]
        kinds += random_kinds(generator)[: generator.integers(5)]
        objective, constraint = (
            random_tree(generator, kinds, int(generator.integers(1, 4))) for _ in "fg"
        )
        if generator.random() < _SHARE_WITH_BOWL:
            objective = Node("{0} + jnp.sum((x - p[2]) ** 4) / 4", (objective,))
        is_free, has_gaps = generator.random(2) < (_SHARE_FREE_MODELS, _SHARE_MODELS_NOT_FINITE)
        size = int(generator.integers(1, 4))
        return cls(check, objective, None if is_free else constraint, size, bool(has_gaps), seed)

    @classmethod
    def _structured(
        cls, check: str, generator: np.random.Generator, seed: tuple[int, int]
    ) -> "Case":
        """A system has the constraint as its second equation."""
        kinds = ["arithmetic", "elementary", *random_kinds(generator)[: generator.integers(5)]]
        objective, second = (
            random_tree(generator, kinds, int(generator.integers(1, 4))) for _ in "fg"
        )
        # One search on it would take minutes.
        objective, second = objective.without(NESTED_LOOP), second.without(NESTED_LOOP)
        size = 2 if check == "parts" else int(generator.integers(1, 3))
        if generator.random() < _SHARE_WITH_WAVES:
            objective = Node("{0} + jnp.sin(3 * x[0]) * jnp.cos(2 * x[-1] + p[2])", (objective,))
        is_constrained, has_gaps = generator.random(2) < (
            _SHARE_FREE_MODELS,
            _SHARE_MODELS_NOT_FINITE,
        )
        if check == "roots":
            second = Node("{0} + jnp.sin(2 * x[-1]) + p[0] * x[0]", (second,))
        has_second = {"parts": is_constrained, "roots": size == 2, "minima": False}[check]
        return cls(check, objective, second if has_second else None, size, bool(has_gaps), seed)

    def text(self, tree: Node) -> str:
        return source(tree, mirrored=self.check == "list")

    def simplifications(self) -> Iterator["Case"]:
        if self.constraint is not None:
            yield self._replace(constraint=None)
            yield from (self._replace(constraint=c) for c in self.constraint.simplifications())
        yield from (self._replace(objective=o) for o in self.objective.simplifications())

    @property
    def nodes(self) -> int:
        return self.objective.size + (self.constraint.size if self.constraint else 0)

    def trials(self, count: int) -> Iterator[tuple[np.random.Generator, tuple[Any, ...]]]:
        """A generator for each trial, and its `args`. New `args` compile nothing."""
        for trial in range(count):
            generator = np.random.default_rng([*self.seed, trial + 1])
            finite, data = numbers(generator, (2, LENGTH), 2.0)
            if self.has_gaps:
                data[generator.integers(LENGTH)] = generator.choice(
                    [np.nan, np.nan, np.inf, -np.inf]
                )
            yield generator, (finite, data, generator.integers(-LENGTH - 1, LENGTH + 2, LENGTH))


def numbers(generator: np.random.Generator, shape: tuple[int, ...], most: float) -> np.ndarray:
    """Uniform numbers, and a quarter of round ones, which is where kinks and poles lie."""
    uniform = generator.uniform(-most, most, shape)
    return np.where(
        generator.random(shape) < 0.25, generator.choice(_ROUND_NUMBERS, shape), uniform
    )
