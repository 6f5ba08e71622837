"""The function and the bounds that a command line names."""

import contextlib
import importlib
import inspect
import math
import re
import runpy
import sys
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from jaxopt_bb.interfaces.formula import Comparison, parse_comparisons, parse_formula, parse_number
from jaxopt_bb.interfaces.formula_nodes import Formula, negated
from jaxopt_bb.interfaces.tokens import plain
from jaxopt_bb.problem.constraints import Constraint

Ranges = dict[str, tuple[float, float]]

_CLOSED_LIMITS = {
    **dict.fromkeys(("<=", "<"), (-math.inf, 0)),
    **dict.fromkeys((">=", ">"), (0, math.inf)),
    "=": (0, 0),
}
_STRICT_SIGNS = {"<": -1, ">": 1}
_INFINITY = re.compile(r"(?:\+|([-−]))?\s*(?:inf|infinity|∞)", re.IGNORECASE)
_PYTHON_NAME = re.compile(r"(?P<where>.+\.py|[A-Za-z_][\w.]*):(?P<name>[A-Za-z_]\w*)")


def read_ranges(words: Sequence[str]) -> Ranges:
    """Bounds written as x=LOW:HIGH, or x=VALUE for a fixed variable, in the order given.

    A side that is left out, or is inf, is open.
    """
    ranges: Ranges = {}
    for word in words:
        name, equals, text = word.partition("=")
        name, ends = plain(name.strip()), text.split(":")
        if not (equals and name.isidentifier() and len(ends) <= 2):
            raise ValueError(
                f"Expected bounds such as x=-5:5, but found {word!r}. If that is part of the "
                "formula, put the whole formula in quotes."
            )
        if name in ranges:
            raise ValueError(f"{name} has bounds twice; keep one.")
        try:
            low, high = (
                (_end(ends[0], -1), _end(ends[1], 1)) if ends[1:] else [parse_number(text)] * 2
            )
        except ValueError as error:
            raise ValueError(f"In the bounds of {name}, written {name}=LOW:HIGH: {error}") from None
        if not (low < math.inf and high > -math.inf):
            raise ValueError(
                f"The bounds of {name} must hold a finite number, unlike {low}:{high}."
            )
        if low > high:
            raise ValueError(f"The bounds of {name} are reversed; write {name}={high:g}:{low:g}.")
        ranges[name] = (low, high)
    return ranges


def _end(text: str, sign: int) -> float:
    if not text.strip():
        return sign * math.inf
    infinite = _INFINITY.fullmatch(text.strip())
    return parse_number(text) if infinite is None else -math.inf if infinite[1] else math.inf


def read_integers(words: Sequence[str], names: Sequence[str]) -> set[str]:
    """The variables that the words name, one each or several with commas."""
    named = {plain(name.strip()) for word in words for name in word.split(",")}
    if unknown := sorted(named - set(names)):
        raise ValueError(
            f"--integer names {unknown[0]!r}, which has no bounds. Give them, as in n=0:9."
        )
    return named


def read_function(text: str, names: Sequence[str]) -> Callable[[Any], Any]:
    """A formula, file.py:name or module:name, as a function of the vector of variables."""
    match = _PYTHON_NAME.fullmatch(text.strip())
    if match is not None:
        return _by_signature(_load(match["where"], match["name"]), names)
    if text.strip().endswith(".py"):
        raise ValueError(f"Name the function in the file too: {text}:NAME.")
    return _of_vector(parse_formula(text, names), names)


def read_claim(text: str, names: Sequence[str]) -> Callable[[Any], Any]:
    """What is to be positive: a function, or the margin of each link in a chain of < and >."""
    if not _is_comparison(text):
        return read_function(text, names)
    links = parse_comparisons(text, names, {})
    for link in links:
        if link.relation == "=":
            raise ValueError(
                "verify proves only strict inequalities, not equations. To bound the difference "
                "of a and b, write '|a - b| < 1e-6'; to solve a = b, use roots."
            )
        if link.relation not in _STRICT_SIGNS:
            strict = link.relation[0]
            raise ValueError(
                f"verify proves only strict inequalities, not {link.relation}. Write {strict}, and "
                f"if the sides can be equal, allow a margin: 'a {strict} b "
                f"{'+' if strict == '<' else '-'} 1e-9'."
            )
    margins = [
        _of_vector(link.difference if link.relation == ">" else negated(link.difference), names)
        for link in links
    ]
    return lambda x: [margin(x) for margin in margins]


def _is_comparison(text: str) -> bool:
    return not _PYTHON_NAME.fullmatch(text.strip()) and bool(re.search("[=<>≤≥]", text))


def read_constraints(
    texts: Sequence[str], ranges: Ranges, integers: Collection[str]
) -> list[Constraint]:
    """Each text has two or more formulas, joined by <=, >=, =, < or >."""
    names, least = list(ranges), {name: ranges[name][0] for name in integers}
    links = [link for text in texts for link in parse_comparisons(text, names, least)]
    return [constraint for link in links for constraint in _constraints(link, names)]


def _constraints(comparison: Comparison, names: Sequence[str]) -> list[Constraint]:
    """Constraints that allow exactly the points of the comparison."""
    difference = _of_vector(comparison.difference, names)
    closed = Constraint(difference, *_CLOSED_LIMITS[comparison.relation])
    if (sign := _STRICT_SIGNS.get(comparison.relation)) is None:
        return [closed]
    if denominator := comparison.difference.denominator:
        # The product is whole. Halfway between 0 and 1, no rounding error decides anything.
        return [Constraint(lambda x: sign * denominator * difference(x), lower=0.5)]
    # A margin would cut off feasible points, so a step excludes the boundary and nothing else.
    # The closed form is kept for its derivatives, which give the bounds.
    step = Constraint(lambda x: jnp.where(sign * difference(x) > 0, 1.0, 0.0), lower=0.5)
    return [closed, step]


def read_system(words: Sequence[str]) -> tuple[Callable[[Any], Any], Ranges]:
    """Equations, and the bounds of their variables. Any word such as x=1:2 or x=1 is a bound."""
    ranges = read_ranges([word for word in words if _is_range(word)])
    texts, names = [word for word in words if not _is_range(word)], list(ranges)
    if not texts:
        raise ValueError("Give the equations, each in quotes, such as 'x^2 - 2'.")
    equations = [equation for text in texts for equation in _equations(text, names)]
    if not names:
        raise ValueError("Give the bounds of each variable, such as x=-5:5.")
    return lambda x: [equation(x) for equation in equations], ranges


def _is_range(word: str) -> bool:
    name, equals, text = word.partition("=")
    if not (equals and plain(name.strip()).isidentifier()):
        return False
    with contextlib.suppress(ValueError):
        return ":" in text or parse_number(text) is not None
    return False


def _equations(text: str, names: Sequence[str]) -> list[Callable[[Any], Any]]:
    if not _is_comparison(text):
        return [read_function(text, names)]
    links = parse_comparisons(text, names, {})
    if any(link.relation != "=" for link in links):
        raise ValueError(f"roots takes equations, not inequalities such as {text!r}.")
    return [_of_vector(link.difference, names) for link in links]


def _of_vector(formula: Formula, names: Sequence[str]) -> Callable[[Any], Any]:
    return lambda x: formula(dict(zip(names, x, strict=True)))


def _load(where: str, name: str) -> Any:
    is_file = where.endswith(".py")
    if is_file and not Path(where).is_file():
        raise ValueError(f"There is no file {where!r}; check the path.")
    # As with `python file.py` and `python -m module`, its neighbours can be imported.
    sys.path.insert(0, str(Path(where).resolve().parent if is_file else Path.cwd()))
    try:
        members = runpy.run_path(where) if is_file else vars(importlib.import_module(where))
    except Exception as error:
        raise ValueError(f"Loading {where} failed: {type(error).__name__}: {error}") from error
    if not callable(members.get(name)):
        defined = [key for key, value in members.items() if inspect.isfunction(value)]
        raise ValueError(
            f"{where} has no function {name!r}. It has: {', '.join(defined) or 'none'}."
        )
    return members[name]


def _by_signature(fun: Any, names: Sequence[str]) -> Callable[[Any], Any]:
    """A function whose parameters are the variables gets them by name; any other gets a vector."""
    try:
        parameters = inspect.signature(fun).parameters
    except (TypeError, ValueError):
        return fun
    if len(names) > 1 and all(name in parameters for name in names):
        return lambda x: fun(**dict(zip(names, x, strict=True)))
    return fun
