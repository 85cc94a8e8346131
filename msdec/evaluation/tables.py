"""Rows of results as text."""

import csv
import io
from typing import Any

from msdec.errors import printable

Rows = list[dict[str, Any]]
_DECIMALS = {"bpp": 3, "ssim": 4}  # two otherwise


def aligned(rows: Rows) -> str:
    """A table for a terminal, with text to the left and numbers to the right."""

    def cell(name: str, value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.{_DECIMALS.get(name, 2)}f}"
        return "-" if value is None else printable(str(value))

    columns = []
    for name, first in rows[0].items():
        cells = [name, *(cell(name, row[name]) for row in rows)]
        width = max(map(len, cells))
        columns.append([it.ljust(width) if isinstance(first, str) else it.rjust(width) for it in cells])
    return "\n".join("  ".join(line) for line in zip(*columns, strict=True))


def as_csv(rows: Rows) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@")) or value.startswith(tuple("\t\r\n"))
    )
    return f"'{value}" if is_formula else value
