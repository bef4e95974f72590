"""A progress bar for terminals and notebooks. Pipes, files and quick runs get none."""

import html
import sys
import time
from typing import Any

_FIRST_AFTER = 0.5  # Seconds.
_REDRAW_EVERY = 0.2


class Progress:
    """Shows the share of the budget that is spent, and the best value."""

    def __init__(self, wanted: bool, total: int) -> None:
        self._total = total
        self._bar: Any = None
        self._kind: Any = _bar_for_this_output() if wanted else None
        self._due = time.monotonic() + _FIRST_AFTER

    @property
    def due(self) -> bool:
        return self._kind is not None and time.monotonic() >= self._due

    def show(self, nfev: int, best: float) -> None:
        self._bar = self._bar or self._kind(self._total)
        self._bar.show(nfev, f"{nfev:,} of {self._total:,} evaluations, best {best:.6g}")
        self._due = time.monotonic() + _REDRAW_EVERY

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _bar_for_this_output() -> Any:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _NotebookBar
    return _TerminalBar if sys.stderr is not None and sys.stderr.isatty() else None


class _TerminalBar:
    def __init__(self, total: int) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.TextColumn("{task.description}"),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
        )
        self._task = self._bar.add_task("", total=total)
        self._bar.start()

    def show(self, done: int, text: str) -> None:
        self._bar.update(self._task, completed=done, description=text, refresh=True)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """Plain HTML, since rich's live display needs ipywidgets."""

    def __init__(self, total: int) -> None:
        from IPython.display import DisplayHandle

        self._total, self._handle = total, DisplayHandle()
        self._handle.display({"text/html": ""}, raw=True)

    def show(self, done: int, text: str) -> None:
        bar = f'<progress value="{done}" max="{self._total}"></progress> {html.escape(text)}'
        self._handle.update({"text/html": bar, "text/plain": text}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/html": "", "text/plain": ""}, raw=True)
