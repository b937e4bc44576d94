"""Tables and sentences as plain text."""

import textwrap
import unicodedata
from collections.abc import Iterable

from .numbers import MISSING, plain
from .tables.table import Table

_WIDTH = 118


def joined(blocks: Iterable[str]) -> str:
    """With an empty line between the blocks."""
    return "\n\n".join(filter(None, blocks))


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def warning_lines(warnings: Iterable[str]) -> str:
    return "\n".join(paragraph(f"Warning: {plain(warning)}") for warning in warnings)


def grid(table: Table) -> str:
    """The title, the rows in aligned columns, and the caption."""
    cells = [table.headers, *([cell.replace("\n", " ") for cell in row] for row in table.rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    is_text = [column.is_text for column in table.columns]
    lines = ["  ".join(map(_padded, row, widths, is_text)).rstrip() for row in cells]
    rest = f"... {table.left_out:,} more rows in to_frame()" if table.left_out else ""
    return "\n".join(filter(None, [table.title, *lines, rest, paragraph(table.caption)]))


def entries(table: Table) -> str:
    """A table whose cells are too long for columns: a paragraph for each row."""
    if not table.total:
        return ""
    lines = [table.title]
    for name, contents, *others in table.rows:
        remarks = [
            f"{header}: {cell}." for header, cell in zip(table.headers[2:], others, strict=True) if cell != MISSING
        ]
        lines.append(paragraph(" ".join([f"{name}: {contents}.", *remarks]), "    "))
    if table.left_out:
        lines.append(f"... and {table.left_out:,} more")
    return "\n".join(lines)


def _width(cell: str) -> int:
    """On a terminal, where an East Asian character takes two places and an accent none."""
    letters = [character for character in cell if not unicodedata.combining(character)]
    return len(letters) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in letters)


def _padded(cell: str, width: int, is_text: bool) -> str:
    padding = " " * (width - _width(cell))
    return cell + padding if is_text else padding + cell
