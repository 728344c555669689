"""Tables for a terminal."""

import io
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table

from tsad.errors import printable

_NEVER_WRAPS = 100_000  # columns


def text_table(titles: Sequence[str], rows: Iterable[Sequence[str]], *, numbers: int = 0) -> str:
    """Aligned columns, of which the last `numbers` are set to the right. No cell is read as markup."""
    table = Table(*titles, box=None, pad_edge=False)
    for column in table.columns[len(titles) - numbers :]:
        column.justify = "right"
    for row in rows:
        table.add_row(*map(printable, row))
    text = io.StringIO()
    Console(
        file=text, width=_NEVER_WRAPS, color_system=None, markup=False, emoji=False, force_jupyter=False
    ).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
