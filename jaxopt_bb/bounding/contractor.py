"""What every further way to bound or shrink boxes has in common. The plan composes them."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.model import Model
from jaxopt_bb.problem.problem import Problem


class Scope(NamedTuple):
    """What a contractor may read besides its boxes."""

    problem: Problem
    model: Model
    best: Array  # the best point so far
    step: Array  # how many the search has taken
    is_rejected: Callable[[Array], Array]  # whether a box with this bound needs no more work
    sufficient: Array = np.inf  # a bound that is rejected, and may be lower than the cutoff
    may_bind: Array | None = None  # [constraint, lane], after the first-order bounds


class Contracted(NamedTuple):
    boxes: Boxes
    discarded: Array  # no feasible point that was cut off has a lower value; +inf if none was


class Price(NamedTuple):
    """In interval additions: on whole arrays for each step, and on entries for each box."""

    calls: float = 0
    entries: float = 0


class Contractor(abc.ABC):
    """Subclasses are pytree dataclasses, written over `xp` so that they run on both backends."""

    name: ClassVar[str]  # in the statistics, and for a policy that leaves it out
    # Whether its split scores are better than those from the slopes.
    chooses_cuts: ClassVar[bool] = False
    starts_uncut: ClassVar[bool] = False  # blind cuts of the first box would multiply its work
    reads_constraints: ClassVar[bool] = False  # so that its scores serve with those too
    # Whether it makes a box cost as much as dozens of gradients, in work on large arrays. Such a
    # search gains little from being compiled.
    is_dense: ClassVar[bool] = False

    @abc.abstractmethod
    def contract(self, scope: Scope, boxes: Boxes, cutoff: Array) -> Contracted:
        """Raise the bounds and shrink the sides. Points with a value above `cutoff` may go."""

    def price(self, problem: Problem, model: Model) -> Price:
        """What it adds to a step on the host, which sets the size of a batch there."""
        return Price()

    @property
    def replaces_slopes(self) -> bool:
        """Whether the mean-value form would add nothing to it, where there are no constraints."""
        return False

    @property
    def largest_array(self) -> int:
        """Its entries for one box, if that can be far more than the graph has."""
        return 0
