"""The calls of a black box since its search last finished a step.

A step can make hundreds of calls, and a run may have to stop between any two of them. The step
then runs to its end on NaN, and is void. A checkpoint holds the state before it, and this journal.
When the step is taken again, the journal answers the calls that were already made.
"""

import collections
import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_KEY_BYTES = 16
# The first few calls tend to be at the centre or at corners, where many functions agree.
_CALLS_BEFORE_SAMPLE = 8


class Journal:
    """Unless it `is_saved`, it only counts."""

    def __init__(self, *, is_saved: bool = False) -> None:
        self._is_saved = is_saved
        self._answered: list[tuple[bytes, np.ndarray]] = []
        self._waiting: dict[bytes, collections.deque[np.ndarray]] = {}
        self.calls = 0  # those that no finished step has counted, from any run
        self.made = 0  # by this run
        self.most: float = math.inf  # that this run may make
        self.is_cut_short = False  # a call of this step got no value
        self.sample: tuple[np.ndarray, np.ndarray] | None = None  # an early point, and its value

    def keys(self, points: np.ndarray, arguments: Sequence[Any]) -> list[bytes]:
        """What tells the call at each row from other calls, in any process."""
        if not self._is_saved:
            return []
        common = hashlib.blake2b(digest_size=_KEY_BYTES)
        for leaf in arguments:
            if isinstance(leaf, np.ndarray | np.generic | str | int | float):
                common.update(np.asarray(leaf).tobytes())
        salt = common.digest()
        return [
            hashlib.blake2b(point.tobytes(), digest_size=_KEY_BYTES, key=salt).digest()
            for point in points
        ]

    def replay(self, keys: list[bytes], values: np.ndarray) -> np.ndarray:
        """Fill in the rows that an earlier run has evaluated. Returns the numbers of the others."""
        is_new = np.ones(len(values), bool)
        for row, key in enumerate(keys):
            if self._waiting.get(key):
                values[row], is_new[row] = self._waiting[key].popleft(), False
                self._answered.append((key, values[row].copy()))
        return np.flatnonzero(is_new)

    def count(self, calls: int) -> None:
        self.calls += calls
        self.made += calls

    def record(
        self, keys: list[bytes], rows: np.ndarray, points: np.ndarray, values: np.ndarray
    ) -> None:
        """Take note of the values that the black box has just given for these rows."""
        if not self._is_saved:
            return
        self._answered += [(keys[row], values[row].copy()) for row in rows]
        is_early = self.sample is None or self.made <= _CALLS_BEFORE_SAMPLE
        if is_early and np.isfinite(values[rows[-1]]).all():
            self.sample = points[rows[-1]].copy(), values[rows[-1]].copy()

    def begin_step(self) -> None:
        """The last step was finished, and has counted the calls that it used."""
        self._answered.clear()
        self._waiting = {key: values for key, values in self._waiting.items() if values}
        self.calls, self.is_cut_short = sum(map(len, self._waiting.values())), False

    def saved(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys and the values of the calls that no finished step has counted."""
        waiting = [(key, value) for key, values in self._waiting.items() for value in values]
        entries = self._answered + waiting
        keys = np.frombuffer(b"".join(key for key, _ in entries), np.uint8)
        return keys.reshape(-1, _KEY_BYTES), np.array([value for _, value in entries])

    def restore(self, keys: np.ndarray, values: np.ndarray) -> None:
        for key, value in zip(keys, values, strict=True):
            self._waiting.setdefault(key.tobytes(), collections.deque()).append(value)
        self.begin_step()
