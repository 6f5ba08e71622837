"""What the portfolio needs from an engine."""

import abc
from typing import ClassVar

import numpy as np

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.search.boxes.state import BoxState
from jaxopt_bb.search.engines.decomposition.remainder import Remainder

FIRST_LOOK, BOXES, RELAXATIONS = "first look", "boxes", "relaxations"
PARTS, REMAINDER = "decomposition", "boxes of the remainder"
ENUMERATION, MULTISTART, ATTACK = "enumeration", "multistart", "attack"


class Engine(abc.ABC):
    """It is made with the ledger, and tells that of every point and every closed region."""

    # Whether a step changes nothing until it ends, so that it can be dropped when time is up.
    is_abandonable: ClassVar[bool] = False
    # Whether it covers the problem with regions, and so has a bound.
    has_regions: ClassVar[bool] = True

    work: float = 0  # in microseconds, as counted; the search for points is part of it
    remainder: Remainder | None = None  # if its regions and bounds are only those of a remainder

    @abc.abstractmethod
    def step(self) -> None:
        """Some work, which takes a fraction of a second or looks at the clock."""

    @property
    @abc.abstractmethod
    def is_open(self) -> bool:
        """Whether it can take another step."""

    @property
    def bound(self) -> float:
        """The least bound of its open regions; +inf if there are none."""
        return -np.inf

    @property
    def is_unfinished(self) -> bool:
        """Whether a larger budget or more memory could raise its bound."""
        return self.is_open

    @property
    def nbytes(self) -> int:
        """The memory of its open regions."""
        return 0

    @property
    def is_too_large(self) -> bool:
        """Whether it has stopped for want of memory."""
        return False

    def open_boxes(self) -> Boxes | None:
        """Its open regions for a checkpoint, if they are boxes."""
        return None

    def saved(self, state: BoxState) -> BoxState:
        """The state for a checkpoint, with whatever else it has to store."""
        return state

    def resume(self, state: BoxState) -> None:  # noqa: B027
        """Go on from a checkpoint's state, in the ledger's variables. By default it starts anew."""
