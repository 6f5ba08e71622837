"""The tables that experiments return, and their display."""

import dataclasses
import importlib.util
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from experiments.measure import environment

T = TypeVar("T")
# A checkout that is not installed may lack it, as on a borrowed GPU machine.
_HAS_RICH = importlib.util.find_spec("rich") is not None


@dataclasses.dataclass
class Table:
    """Rows of plain numbers and text; None is a figure that does not exist."""

    title: str
    rows: list[dict[str, Any]]
    note: str = ""
    figure: Any = None  # a matplotlib figure that goes with it
    has_failure: bool = False  # a check in it failed, which the exit code will show

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

    @property
    def slug(self) -> str:
        return "-".join(re.findall(r"[a-z0-9]+", self.title.lower()))

    def cells(self) -> list[list[str]]:
        return [[_text(row.get(name)) for name in self.columns] for row in self.rows]

    def markdown(self) -> str:
        rows = [self.columns, ["---"] * len(self.columns), *self.cells()]
        body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return f"**{self.title}**\n\n{body}\n\n{self.note}".rstrip() + "\n"


def _text(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _draw(table: Table) -> None:
    import rich.box
    import rich.console
    import rich.table
    import rich.text

    console = rich.console.Console()
    if not console.is_terminal:
        console.width = 200
    drawn = rich.table.Table(title=table.title, caption=table.note, box=rich.box.SIMPLE_HEAD)
    for i, name in enumerate(table.columns):
        drawn.add_column(name, justify="right" if i else "left", overflow="fold")
    for row in table.cells():
        drawn.add_row(*map(rich.text.Text, row))
    console.print(drawn)


def show(tables: Iterable[Table], *, markdown: bool, folder: Path) -> None:
    """Print the tables and what they were measured on, and save their figures in `folder`."""
    for table in tables:
        if table.figure is not None:
            folder.mkdir(parents=True, exist_ok=True)
            table.figure.savefig(folder / f"{table.slug}.png", dpi=110)
            print(f"Figure: {folder / table.slug}.png")
        if markdown or not _HAS_RICH:
            print(table.markdown())
        else:
            _draw(table)
    print("; ".join(f"{name} {value}" for name, value in environment().items()))


def with_progress(items: Sequence[T], description: str) -> Iterator[T]:
    """The items, with a progress bar on standard error if that is a terminal."""
    if not _HAS_RICH:
        yield from items
        return
    import rich.console
    import rich.progress

    console = rich.console.Console(stderr=True)
    yield from rich.progress.track(
        items, description, console=console, transient=True, disable=not console.is_terminal
    )


def new_figure(width: float, height: float) -> Any:
    """An empty matplotlib figure of this size in inches; None if matplotlib is not installed."""
    if importlib.util.find_spec("matplotlib") is None:
        return None
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")
