"""Rows of results as text."""

import csv
import io
from typing import Any

Rows = list[dict[str, Any]]
_DECIMALS = {"bpp": 3, "ssim": 4}  # two otherwise


def aligned(rows: Rows) -> str:
    """A table for a terminal, with text to the left and numbers to the right."""

    def cell(name: str, value: Any) -> str:
        return (
            "-" if value is None else f"{value:.{_DECIMALS.get(name, 2)}f}" if isinstance(value, float) else str(value)
        )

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
    writer.writerows(rows)
    return text.getvalue()
