"""The parts of a report, tables and prose, for the terminal and for Markdown."""

import dataclasses
import textwrap
from collections.abc import Sequence

import rich.box
import rich.console
import rich.table

_LINE = 100


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows under a header, then notes. The first `labels` columns are text, the rest numbers."""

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
        console = _console()
        console.print(self.title, style="bold")
        console.print(table)
        if self.notes:
            console.print(_bullets(self.notes) + "\n")

    def markdown(self) -> str:
        """Returns the table as a Markdown section."""
        rule = ["---" if index < self.labels else "--:" for index in range(len(self.header))]
        lines = ["| " + " | ".join(row) + " |" for row in (self.header, rule, *self.rows)]
        parts = [f"## {self.title}", "\n".join(lines), _bullets(self.notes)]
        return "\n\n".join(parts).rstrip() + "\n"


@dataclasses.dataclass(frozen=True)
class Prose:
    """Paragraphs under a title, or a list of points if `bulleted`."""

    title: str
    paragraphs: Sequence[str]
    bulleted: bool = False

    def show(self) -> None:
        """Prints to stdout."""
        console = _console()
        console.print(self.title, style="bold")
        console.print(f"\n{self._text()}\n")

    def markdown(self) -> str:
        """Returns the text as a Markdown section."""
        return f"## {self.title}\n\n{self._text()}\n"

    def _text(self) -> str:
        if self.bulleted:
            return _bullets(self.paragraphs)
        return "\n\n".join(_wrapped(paragraph) for paragraph in self.paragraphs)


def _console() -> rich.console.Console:
    console = rich.console.Console(width=1000, markup=False, highlight=False)
    # In a legacy code page, print a stand-in for a symbol such as ε, and do not crash.
    if hasattr(console.file, "reconfigure"):
        console.file.reconfigure(errors="replace")
    return console


def _wrapped(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text, _LINE, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _bullets(points: Sequence[str]) -> str:
    return "\n".join(_wrapped(point, "- ", "  ") for point in points)
