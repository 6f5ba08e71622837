"""Recognise formulas whose plain enclosure is infinite or loose, and give each a twin.

A rule takes nodes of one form, and returns their second formula or None. It goes by the structure
alone, since a graph serves every call, whatever numbers that brings.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import special
from jaxopt_bb.graph.forms import patterns, softmax, twins
from jaxopt_bb.graph.forms.patterns import (
    Monomial,
    are_same,
    inside,
    monomial,
    operands,
    quotient,
    tightest,
    varies,
)
from jaxopt_bb.graph.forms.preconditioning import SEALED
from jaxopt_bb.graph.groups import runs
from jaxopt_bb.graph.nodes import ONE, VARIES, ZERO, Graph, Nodes

Rule = Callable[[Graph, Nodes], Nodes | None]

_LOG1P, _LOG2, _ERF, _ERFC = (ops.MONOTONE[name] for name in ("log1p", "log2", "erf", "erfc"))
_LOGS = (ops.LOG, _LOG1P, _LOG2)
# An array whose entries have more different formulas than this gets no twins.
_MOST_FORMS = 16
_MOST_TERMS, _MOST_SHARES, _HIGHEST_DEGREE = 12, 64, 8
_DEEPEST_CHOICE = 5  # levels between a `where` and an inner one on the same condition


def _has(graph: Graph, *operations: Any) -> bool:
    return any(graph.code_of(operation) >= 0 for operation in operations)


def _times_log(graph: Graph, product: Monomial, log: Nodes) -> Nodes | None:
    """u log m = (u / m) m log m."""
    operation = graph.operation_of(log)
    if operation not in _LOGS:
        return None
    argument = graph.operands_of(log)[:, 0]
    if operation is _LOG1P:
        return _times_log1p(graph, product, argument)
    if (rest := quotient(graph, product, argument)) is None:
        return None
    found = rest.built(graph, graph(twins.XLOGX, tightest(graph, argument)))
    return (
        graph(ops.DIV, found, graph(ops.LOG, np.full_like(log, graph.constant(2))))
        if operation is _LOG2
        else found
    )


def _times_log1p(graph: Graph, product: Monomial, x: Nodes) -> Nodes | None:
    """(c + x) log(1 + x), if c turns out to be 1."""
    negated = inside(graph, x, ops.NEG)
    for place, factor in enumerate(product.above):
        pair = operands(graph, factor, ops.ADD if negated is None else ops.SUB) or []
        for one, other in (pair, pair[::-1])[: 2 if negated is None else 1] if pair else ():
            if are_same(other, x if negated is None else negated) and not varies(graph, one):
                plain = graph(ops.MUL, factor, graph(_LOG1P, x))
                found = _assuming(graph, [(one, 1)], graph(twins.XLOGX, factor), plain)
                return product.without(place).built(graph, found)
    return None


def _with_xlogx(graph: Graph, product: Monomial, *, distributes: bool) -> Nodes | None:
    for place, factor in enumerate(product.above):
        others = product.without(place)
        if (found := _times_log(graph, others, factor)) is not None:
            return found
        signed = patterns.terms(graph, factor, _MOST_TERMS) if distributes else []
        if len(signed) < 2 or not any(varies(graph, own) for own in others.above):
            continue
        parts = [
            _with_xlogx(graph, others.times(monomial(graph, term)), distributes=False)
            for term, _ in signed
        ]
        if any(part is not None for part in parts):
            pairs = list(zip(parts, signed, strict=True))
            tight = [(part, sign) for part, (_, sign) in pairs if part is not None]
            if rest := [own for part, own in pairs if part is None]:
                tight.append((others.built(graph, patterns.total(graph, rest)), False))
            return patterns.total(graph, tight)
    return None


def _xlogx(graph: Graph, nodes: Nodes) -> Nodes | None:
    if not _has(graph, *_LOGS):
        return None
    return _with_xlogx(graph, monomial(graph, nodes), distributes=True)


def _self_power(graph: Graph, nodes: Nodes) -> Nodes | None:
    base, exponent = graph.operands_of(nodes).T
    if (
        not varies(graph, exponent)
        or (rest := quotient(graph, monomial(graph, exponent), base)) is None
    ):
        return None
    raised = graph(ops.EXP, rest.built(graph, graph(twins.XLOGX, base)))
    return graph(ops.SELECT, graph(ops.LE, 0, base), nodes, raised)


def _sinc(graph: Graph, nodes: Nodes) -> Nodes | None:
    """sin(u) / v = (u / v) sinc(u), as often as the product has such a pair."""
    if not _has(graph, ops.SIN):
        return None
    product, found = monomial(graph, nodes), False
    for sine in list(product.above):
        angle = inside(graph, sine, ops.SIN)
        place = next((k for k, own in enumerate(product.above) if own is sine), None)
        if angle is None or place is None:
            continue
        factors = monomial(graph, angle)
        changed = product.without(place).times(factors).cancelled()
        if sum(varies(graph, x) for x in changed.below) < sum(
            varies(graph, x) for x in product.below
        ):
            product, found = changed.times(Monomial([graph(special.sinc(0), angle)], [])), True
    return product.built(graph) if found else None


def _share(graph: Graph, nodes: Nodes) -> Nodes | None:
    part, whole = graph.operands_of(nodes).T
    signed = patterns.terms(graph, whole, _MOST_SHARES)
    if len(signed) < 2 or len(signed) > _MOST_SHARES or any(sign for _, sign in signed):
        return None
    table, product = np.stack([term for term, _ in signed], axis=1), monomial(graph, part)
    candidates = [(part, Monomial([], []))]
    candidates += [(own, product.without(k)) for k, own in enumerate(product.above)]
    if len(signed) <= _MOST_TERMS:
        candidates += [(own, quotient(graph, product, own)) for own in table.T]  # type: ignore[misc]
    for own, factor in candidates:
        is_own = table == own[:, None]
        if factor is not None and varies(graph, own) and is_own.any(axis=1).all():
            is_own &= np.cumsum(is_own, axis=1) == 1
            rest = graph.total(table[~is_own].reshape(len(table), -1))
            return factor.built(graph, graph(twins.SHARE, own, rest))
    return None


def _assuming(
    graph: Graph, values: list[tuple[Nodes, int]], found: Nodes, otherwise: Nodes
) -> Nodes:
    """`found`, in a call in which each of these nodes has its value."""
    for nodes, value in values:
        is_constant = graph.code[nodes] == graph.code[ONE]
        if not (is_constant.all() and (graph.constants[graph.first[nodes]] == value).all()):
            found = graph(ops.SELECT, graph(ops.EQ, nodes, value), otherwise, found)
    return found


def _normal_distribution(graph: Graph, nodes: Nodes) -> Nodes | None:
    """JAX's `ndtr` chooses among three formulas for erfc(-x), which would count as jumps."""
    _, tails, middle = graph.operands_of(nodes).T
    choice, near = operands(graph, tails, ops.SELECT), operands(graph, middle, ops.ADD)
    if not (choice and near) or (x := inside(graph, near[1], _ERF)) is None:
        return None
    test, upper = operands(graph, choice[0], ops.LT), operands(graph, choice[2], ops.SUB)
    size = inside(graph, choice[1], _ERFC, ops.ABS)
    if not (test and upper) or size is None:
        return None
    if not (are_same(size, x) and are_same(test[1], x) and are_same(upper[1], choice[1])):
        return None
    numbers = [(near[0], 1), (test[0], 0), (upper[0], 2)]
    if any(varies(graph, own) for own, _ in numbers):
        return None
    return _assuming(graph, numbers, graph(_ERFC, graph(ops.NEG, x)), nodes)


def _in_branch(graph: Graph, nodes: Nodes, which: Nodes, truth: bool, depth: int = 0) -> Nodes:
    """The nodes, with every inner choice on this condition made."""
    own = patterns.original(graph, nodes)
    operation = graph.operation_of(own)
    is_deep = depth == _DEEPEST_CHOICE or graph.level[own[0]] <= graph.level[which[0]]
    if is_deep or not isinstance(operation, ops.Operation) or operation in (ops.SUM, SEALED):
        return nodes
    old = list(graph.operands_of(own).T)
    if operation is ops.SELECT and are_same(old[0], which):
        return old[1 + truth]
    new = [_in_branch(graph, operand, which, truth, depth + 1) for operand in old]
    return nodes if all(map(are_same, old, new)) else recognised(graph, graph(operation, *new))


def _guarded(graph: Graph, nodes: Nodes) -> Nodes | None:
    """A `where` inside a `where` keeps a gradient finite, but hides the formula that it guards."""
    which, *cases = graph.operands_of(nodes).T
    if not (varies(graph, which) and _has(graph, *_LOGS, ops.DIV)):
        return None
    made = [_in_branch(graph, case, which, bool(truth)) for truth, case in enumerate(cases)]
    if all(
        are_same(old, new) or tightest(graph, new) is new
        for old, new in zip(cases, made, strict=True)
    ):
        return None
    return graph(ops.SELECT, which, *(tightest(graph, case) for case in made))


def _power_of(graph: Graph, term: Nodes) -> tuple[Nodes, int, Monomial] | None:
    """The base, the exponent and the coefficient of a term with a single factor that varies."""
    product, bases, degree = monomial(graph, term), [], 0
    for factor in (own for own in product.above if varies(graph, own)):
        exponent = getattr(graph.operation_of(factor), "exponent", None) or 0
        bases.append(graph.operands_of(factor)[:, 0] if exponent > 0 else factor)
        degree += max(exponent, 1)
    if not bases or degree > _HIGHEST_DEGREE or any(varies(graph, own) for own in product.below):
        return None
    fixed = product._replace(above=[own for own in product.above if not varies(graph, own)])
    return (bases[0], degree, fixed) if all(are_same(own, bases[0]) for own in bases) else None


def _polynomial(graph: Graph, nodes: Nodes) -> Nodes | None:
    signed = patterns.terms(graph, nodes, _MOST_TERMS)
    if not 1 < len(signed) <= _MOST_TERMS:
        return None
    rest, by_base = [], {}  # type: ignore[var-annotated]
    for term, sign in signed:
        if (power := _power_of(graph, term)) is None:
            rest.append((term, sign))
        else:
            by_base.setdefault(power[0].tobytes(), []).append((*power, term, sign))
    tight = []
    for powers in by_base.values():
        degrees = {degree for _, degree, *_ in powers}
        if len(degrees) == 1:
            rest += [own[-2:] for own in powers]
            continue
        coefficients = [
            patterns.total(
                graph, [(c.built(graph), sign) for _, d, c, _, sign in powers if d == degree]
            )
            if degree in degrees
            else np.array(ZERO, np.int32)
            for degree in range(1, max(degrees) + 1)
        ]
        tight.append((graph(twins.polynomial(max(degrees)), powers[0][0], *coefficients), False))
    return patterns.total(graph, tight + rest) if tight else None


_RULES: dict[Any, tuple[Rule, ...]] = {
    ops.MUL: (_xlogx, _sinc),
    ops.DIV: (softmax.of_quotient, _sinc, _share),
    ops.POW: (_self_power,),
    ops.SELECT: (_normal_distribution, _guarded),
    ops.LOG: (softmax.of_logarithm,),
    ops.ADD: (softmax.of_sum,),
    ops.SUB: (softmax.of_difference,),
}


def _twinned(graph: Graph, nodes: Nodes, rules: Callable[[Any], tuple[Rule, ...]]) -> Nodes:
    flat = nodes.ravel()
    if not flat.size or not (flat.size > 1 or rules(graph.operation_of(flat))):
        return nodes
    forms = graph.form[flat]
    groups: list[Any] = [slice(None)]
    if not are_same(forms, forms[0]):
        groups = [places for _, places in runs(np.unique(forms, return_inverse=True)[1])]
    found = nodes
    for places in groups if len(groups) <= _MOST_FORMS else ():
        own = flat[places]
        for rule in rules(graph.operation_of(own)) if (graph.traits[own] & VARIES).any() else ():
            if (other := rule(graph, own)) is not None:
                found = np.array(found, order="C")
                found.reshape(-1)[places] = graph(twins.TWIN, own, other)
                break
    return found


def recognised(graph: Graph, nodes: Nodes) -> Nodes:
    """The nodes, each with a twin if it has a known form."""
    return _twinned(graph, nodes, lambda operation: _RULES.get(operation, ()))


def as_argument(graph: Graph, nodes: Nodes) -> Nodes:
    """For a root, a logarithm or a divisor, where a loose polynomial would reach the pole.

    Elsewhere the mean-value form and the relaxations deal with polynomials at less cost.
    """
    sums = (ops.ADD, ops.SUB, ops.SUM)
    return _twinned(graph, nodes, lambda operation: (_polynomial,) if operation in sums else ())
