"""The account of the calls that a run makes to its black boxes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxopt_bb.problem.blackbox import Blackbox
from jaxopt_bb.problem.journal import Journal


class Calls:
    """`boxes` has the black box of each call in the objective, and then in each constraint."""

    def __init__(
        self, boxes: Sequence[Sequence[Blackbox]], *, is_blackbox: bool, are_saved: bool
    ) -> None:
        uses = [box for of_function in boxes for box in of_function]
        self._journals = {box: Journal(is_saved=are_saved) for box in uses}
        self._of_objective = self._journals[uses[0]] if boxes[0] else None
        self._per_evaluation = uses.count(uses[0]) if boxes[0] else 0
        # The objective's journal, if each of its calls is one evaluation.
        is_plain = is_blackbox and self._per_evaluation == 1
        self.evaluations = self._of_objective if is_plain else None
        self._counted, self._is_muted = 0, False

    def __bool__(self) -> bool:
        return bool(self._journals)

    @contextlib.contextmanager
    def watched(self, should_stop: Callable[[], bool]) -> Iterator[None]:
        """Once one call has gone without a value, the rest of that step is void, and makes none."""

        def is_halted() -> bool:
            return self._is_muted or self.are_cut_short or should_stop()

        with contextlib.ExitStack() as meanwhile:
            for box, journal in self._journals.items():
                meanwhile.enter_context(box.watched(is_halted, journal))
            yield

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        """Meanwhile no black box is called, because only the shape of the outcome is wanted."""
        self._is_muted = True
        try:
            yield
        finally:
            self._is_muted = False
            self.begin_step(0)

    @property
    def error(self) -> BaseException | None:
        """What a black box raised."""
        return next((box.error for box in self._journals if box.error is not None), None)

    @property
    def are_cut_short(self) -> bool:
        return any(journal.is_cut_short for journal in self._journals.values())

    @property
    def made(self) -> int:
        return sum(journal.made for journal in self._journals.values())

    def begin_step(self, nfev: int) -> None:
        """The steps so far are finished, and have counted `nfev` evaluations."""
        self._counted = nfev
        for journal in self._journals.values():
            journal.begin_step()

    def nfev(self, counted: int) -> int:
        """The evaluations that were really made, if the search has `counted` so many."""
        if self._of_objective is None:
            return counted
        made = self._counted + self._of_objective.calls // self._per_evaluation
        if self.evaluations is not None:
            return made
        return min(made, counted) if self.are_cut_short else counted

    def saved(self) -> dict[str, np.ndarray]:
        """The names are part of the checkpoint format."""
        return {
            f"{name} {number}": array
            for number, journal in enumerate(self._journals.values())
            for name, array in zip(("keys", "values"), journal.saved(), strict=True)
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        for number, journal in enumerate(self._journals.values()):
            if f"keys {number}" in arrays:
                journal.restore(arrays[f"keys {number}"], arrays[f"values {number}"])
