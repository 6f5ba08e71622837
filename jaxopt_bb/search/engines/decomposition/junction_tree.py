"""Arrange narrowly tied variables in a tree of small sets, called bags.

Every term has its variables in one bag, and the bags that hold any one variable are connected. So
the two sides of an edge of the tree meet only in the variables that its two bags share. A chain has
bags of two variables, a ring has bags of three, and a band three wide has bags of four.
"""

import heapq
import itertools
from collections.abc import Collection, Iterable
from typing import NamedTuple

LARGEST_BAG = 5

Scope = tuple[int, ...]  # variables, in order


class Bag(NamedTuple):
    variables: Scope
    parent: int | None  # it comes later in the list


def _eliminated(scopes: Iterable[Scope]) -> dict[int, set[int]] | None:
    """Each variable in the order of elimination, with its neighbours at that time.

    Taking a variable out ties its neighbours together. The one that adds the fewest ties goes next.
    """
    neighbours: dict[int, set[int]] = {}
    for scope in scopes:
        for variable in scope:
            neighbours.setdefault(variable, set()).update(set(scope) - {variable})

    def merit(variable: int) -> tuple[float, int, int]:
        own = neighbours[variable]
        if len(own) >= LARGEST_BAG:
            return float("inf"), 0, variable
        added = sum(b not in neighbours[a] for a, b in itertools.combinations(own, 2))
        return added, len(own), variable

    queue, order = sorted(map(merit, neighbours)), dict[int, set[int]]()
    while neighbours:
        added, _, variable = entry = heapq.heappop(queue)
        if variable not in neighbours:
            continue
        if entry != (current := merit(variable)):
            heapq.heappush(queue, current)
            continue
        if added == float("inf"):
            return None
        order[variable] = own = neighbours.pop(variable)
        for other in own:
            neighbours[other] |= own
            neighbours[other] -= {variable, other}
        for other in own:
            heapq.heappush(queue, merit(other))
    return order


def junction_tree(scopes: Collection[Scope]) -> tuple[list[Bag], list[int]] | None:
    """The bags of connected scopes, and a bag that holds each scope. None if the ties are dense."""
    if (order := _eliminated(scopes)) is None:
        return None
    time = {variable: step for step, variable in enumerate(order)}
    # From the root on. A bag that holds all of its parent takes the parent's place.
    bags: list[set[int]] = []
    parents: list[int | None] = []
    home: dict[int, int] = {}
    for variable, others in reversed(order.items()):
        parent = home[min(others, key=time.__getitem__)] if others else None
        if parent is not None and bags[parent] == others:
            bags[parent].add(variable)
            home[variable] = parent
        else:
            home[variable] = len(bags)
            bags.append(others | {variable})
            parents.append(parent)
    last = len(bags) - 1
    tree = [
        Bag(tuple(sorted(bag)), None if parent is None else last - parent)
        for bag, parent in zip(bags, parents, strict=True)
    ]
    return tree[::-1], [last - home[min(scope, key=time.__getitem__)] for scope in scopes]
