"""The tables as one HTML file that needs no other, and as JSON and CSV."""

import base64
import csv
import datetime
import html
import importlib.metadata
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from experiments.measure import environment
from experiments.tables import Table

VERSION = 1
_PACKAGES = {
    "jaxopt-bb",
    "jaxlib",
    "numpy",
    "scipy",
    "optax",
    "highspy",
    "optimistix",
    "maingopy",
    "pyscipopt",
    "nlopt",
    "cma",
    "coco-experiment",
}
_STYLE = (
    "body{font:15px system-ui,sans-serif;margin:2em}img{max-width:100%}"
    "table{border-collapse:collapse}td,th{padding:.2em .8em;text-align:right;"
    "border-bottom:1px solid #ddd}td:first-child,th:first-child{text-align:left}"
    "td{white-space:pre-wrap}"
)


def _conditions() -> dict[str, Any]:
    installed = {
        (package.name or "").lower(): package.version
        for package in importlib.metadata.distributions()
    }
    versions = {name: installed[name] for name in sorted(_PACKAGES & installed.keys())}
    seeds = "0, 1, 2, ... for trials; the default key otherwise"
    return {"date": datetime.date.today().isoformat(), **environment(), **versions, "seeds": seeds}


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{html.escape(str(text))}</{name}>"


def _html_of(table: Table) -> str:
    rows = [("th", table.columns), *(("td", row) for row in table.cells())]
    body = "".join(f"<tr>{''.join(_tag(kind, text) for text in row)}</tr>" for kind, row in rows)
    parts = [_tag("h2", table.title), f"<table>{body}</table>", _tag("p", table.note)]
    if table.figure is not None:
        picture = io.BytesIO()
        table.figure.savefig(picture, format="png", dpi=100)
        encoded = base64.b64encode(picture.getvalue()).decode()
        parts.append(
            f'<img alt="{html.escape(table.title)}" src="data:image/png;base64,{encoded}">'
        )
    return "\n".join(parts)


def write(sections: Mapping[str, list[Table] | str], folder: Path) -> Path:
    """Write the files. `sections` maps each command to its tables, or to why there are none."""
    folder.mkdir(parents=True, exist_ok=True)
    conditions, figures = _conditions(), []
    page = [
        _tag("h1", "jaxopt-bb: tables and benchmarks"),
        _tag("p", "; ".join(f"{k} {v}" for k, v in conditions.items())),
    ]
    for command, tables in sections.items():
        page += ["<hr>", _tag("code", f"python -m experiments {command}")]
        if isinstance(tables, str):
            page.append(_tag("p", tables))
            continue
        for table in tables:
            page.append(_html_of(table))
            figures.append(
                {"command": command, "title": table.title, "note": table.note, "rows": table.rows}
            )
            with (folder / f"{table.slug}.csv").open("w", newline="", encoding="utf-8") as file:
                writer = csv.DictWriter(file, table.columns)
                writer.writeheader()
                writer.writerows(table.rows)
    document = {"version": VERSION, "conditions": conditions, "tables": figures}
    (folder / "figures.json").write_text(json.dumps(document, indent=1, allow_nan=False))
    head = f'<!doctype html><meta charset="utf-8"><title>jaxopt-bb</title><style>{_STYLE}</style>'
    path = folder / "report.html"
    path.write_text("\n".join([head, *page]), encoding="utf-8")
    return path
