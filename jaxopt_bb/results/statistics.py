"""Which parts of a search ran, what each cost, and what it achieved. Pickles name these classes."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

KINDS = PREPARATION, ENGINE, CONTRACTOR, FINDER, CHECK = (
    "preparation",
    "engine",
    "contractor",
    "finder",
    "check",
)


class Size(NamedTuple):
    variables: int  # those that are not fixed
    integers: int
    constraints: int

    def __str__(self) -> str:
        return f"variables {self[0]:,}, integers {self[1]:,}, constraints {self[2]:,}"


@dataclasses.dataclass
class Row:
    """One part's account. Its `seconds` leave out those of the parts that it called."""

    kind: str
    unit: str  # of the work
    calls: int = 0
    work: int = 0
    seconds: float = 0.0
    achieved: dict[str, float] = dataclasses.field(default_factory=dict)

    def count(self, achievement: str, number: int = 1) -> None:
        if number:
            self.achieved[achievement] = self.achieved.get(achievement, 0) + int(number)

    def _cells(self) -> list[str]:
        work = f"{self.work:,} {self.unit}" if self.work else ""
        achieved = ", ".join(
            f"{name} {value:{',' if isinstance(value, int) else '.10g'}}"
            for name, value in self.achieved.items()
        )
        return [self.kind, f"{self.calls:,}", work, f"{self.seconds:.3f}", achieved]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Statistics(Mapping[str, Row]):
    """The rows by the names of their parts. It prints as a table.

    Attributes:
        given: The size of the problem.
        presolved: Its size after presolve, if that ran.
        seconds: Of the whole call.
    """

    rows: dict[str, Row] = dataclasses.field(default_factory=dict)
    given: Size | None = None
    presolved: Size | None = None
    seconds: float = 0.0

    def __getitem__(self, name: str) -> Row:
        return self.rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        if not self.rows:
            return "No statistics: only a result that comes straight from an eager call has them."
        ordered = sorted(self.items(), key=lambda item: KINDS.index(item[1].kind))
        table = [
            ["part", "kind", "calls", "work", "seconds", "achieved"],
            *([name, *row._cells()] for name, row in ordered),
            ["whole call", "", "", "", f"{self.seconds:.3f}", ""],
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "<<>>><", widths)).rstrip() for row in table]
        sizes = {"As given": self.given, "After presolve": self.presolved}
        return "\n".join([*(f"{when}: {size}" for when, size in sizes.items() if size), *lines])
