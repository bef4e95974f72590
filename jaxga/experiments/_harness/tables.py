"""A table of text, for the terminal and for Markdown."""

import dataclasses
from collections.abc import Sequence

import rich.box
import rich.console
import rich.table


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows under a header, then notes. The first `labels` columns are names, the rest numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    labels: int = 1

    def show(self) -> None:
        """Prints to stdout. No figure is ever cut to fit a narrow terminal."""
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for index, name in enumerate(self.header):
            table.add_column(name, justify="left" if index < self.labels else "right")
        for row in self.rows:
            table.add_row(*row)
        console = rich.console.Console(width=1000, markup=False, highlight=False)
        # A console in a legacy code page gets a stand-in for a symbol, not a crash.
        if hasattr(console.file, "reconfigure"):
            console.file.reconfigure(errors="replace")
        console.print(self.title, style="bold")
        console.print(table)
        for note in self.notes:
            console.print(note)
        console.print()

    def markdown(self) -> str:
        """Returns the table as a Markdown section."""
        rule = ["---" if index < self.labels else "--:" for index in range(len(self.header))]
        lines = ["| " + " | ".join(row) + " |" for row in (self.header, rule, *self.rows)]
        parts = [f"## {self.title}", "\n".join(lines), "\n".join(self.notes)]
        return "\n\n".join(parts).rstrip() + "\n"
