"""What a run returns, and how it is shown."""

import enum
import html
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxga._engine.history import History
from jaxga._pytree import Frozen, brief
from jaxga.algorithms.base import State


class Status(enum.IntEnum):
    """Why a run ended."""

    RUNNING = 0
    TARGET = 1
    BUDGET = 2
    STOPPED = 3


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.TARGET: "The target was reached.",
    Status.BUDGET: "The budget is spent: raise max_evals to search further.",
    Status.STOPPED: "The stop function returned true.",
}
NOTHING_FINITE = "No finite value was seen: check f inside the bounds."
NOTHING_FEASIBLE = (
    "No feasible point with a finite value was found, and x is the least infeasible: check the "
    "constraints, or raise max_evals."
)
UNBOUNDED = "f is infinite at x, in the direction sought: check f there."
_MOST_TRIALS_SHOWN = 10


class Result(Frozen, optional=("aux", "maxcv", "on_front")):
    """The outcome of `run`. From `run_trials` or `vmap`, each field has a leading trial axis.

    Attributes:
        x, fun: The best point evaluated, and f there; +inf if f was never lower.
        aux: With `has_aux=True`, f's auxiliary output at x.
        maxcv: With constraints, the largest violation at x.
        on_front: With several objectives, `x` and `fun` have a row a member, and this marks the
            feasible ones that no other beats.
        success: Whether x is feasible, `fun` is finite, and any target or stop was met.
        status: Why the run ended, as a `Status`. `message` puts it in words.
        nfev, candidates, nit: Calls of f, candidates scored, and steps taken.
        history: The course of the run.
        state: The last `State`, to inspect or to go on from. `run_trials` leaves it None unless
            it is called with `keep_state=True`.
    """

    x: PyTree[Array]
    fun: Array
    aux: PyTree[Array]
    maxcv: Array | None
    on_front: Array | None
    success: Array
    status: Array
    nfev: Array
    candidates: Array
    nit: Array
    history: History
    state: State

    @property
    def message(self) -> str | list[str]:
        """Why the run ended; a list for many trials. It cannot be read under `jit`."""

        def explain(status: int, fun: float, maxcv: float) -> str:
            if maxcv > 0:
                return NOTHING_FEASIBLE
            if np.isfinite(fun):
                return _MESSAGES[Status(status)]
            return UNBOUNDED if fun < 0 else NOTHING_FINITE

        fun, maxcv = (self._least(each) for each in (self.fun, self.maxcv))
        return np.vectorize(explain, otypes=[object])(self.status, fun, maxcv).tolist()

    def _least(self, values: Array | None) -> np.ndarray:
        """One number a trial, where a front has many."""
        if values is None:
            return np.zeros(np.shape(self.status))
        axes = tuple(range(np.ndim(self.status), np.ndim(values)))
        return np.fmin.reduce(np.asarray(values), axis=axes)

    def __repr__(self) -> str:
        shown = ("x", "fun", *["maxcv"] * (self.maxcv is not None), "success", "nfev", "nit")
        return f"Result({', '.join(f'{name}={brief(getattr(self, name))}' for name in shown)})"

    def _repr_html_(self) -> str:
        if np.ndim(self.status) == 0:
            fields = self._trial_fields(()) | {"message": str(self.message)}
            return html_table(fields.items())
        shape = np.shape(self.status)
        indices = list(itertools.islice(np.ndindex(shape), _MOST_TRIALS_SHOWN))
        if not indices:
            return html_table([], caption="No trials")
        trials = {", ".join(map(str, index)): self._trial_fields(index) for index in indices}
        caption = trials_text(self._least(self.fun), self.success)
        if len(trials) < np.size(self.status):
            caption += f". The first {len(trials)} are shown."
        rows = [(name, *fields.values()) for name, fields in trials.items()]
        return html_table(rows, ["trial", *next(iter(trials.values()))], caption)

    def _trial_fields(self, index: tuple[int, ...]) -> dict[str, str]:
        def read(name: str) -> Any:
            return np.asarray(getattr(self, name))[index]

        def spelled(leaf: Any) -> str:
            limit = 6 if index else 40
            return np.array2string(
                np.asarray(leaf)[index], precision=4, threshold=limit, edgeitems=2
            )

        leaves = [(jax.tree_util.keystr(path), x) for path, x in jax.tree.leaves_with_path(self.x)]
        return {
            "fun": spelled(self.fun) if read("fun").ndim else f"{read('fun'):.6g}",
            "success": str(read("success")),
            "status": Status(read("status")).name,
            "nfev": f"{read('nfev'):,}",
            "nit": f"{read('nit'):,}",
            "x": "\n".join(f"{path} {spelled(leaf)}".lstrip() for path, leaf in leaves),
        }


def trials_text(fun: Any, success: Any) -> str:
    """Sums up many trials in a line."""
    values = np.asarray(fun).ravel()
    return (
        f"{np.count_nonzero(success)} of {len(values)} succeeded; fun from {values.min():.6g} to "
        f"{values.max():.6g}, median {np.median(values):.6g}"
    )


def html_table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), caption: str = "") -> str:
    """Lays out text for a notebook. The first cell of a row is its name."""

    def cells(tag: str, texts: Sequence[str], style: str = "") -> str:
        return "".join(f"<{tag}{style}>{html.escape(text)}</{tag}>" for text in texts)

    left = ' style="text-align: left; white-space: pre-wrap"'
    parts = [cells("caption", [caption], left)] if caption else []
    if header:
        parts.append(f"<tr>{cells('th', header[:1])}{cells('th', header[1:], left)}</tr>")
    parts += [f"<tr>{cells('th', row[:1])}{cells('td', row[1:], left)}</tr>" for row in rows]
    return f"<table>{''.join(parts)}</table>"
