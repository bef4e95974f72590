"""What `minimize` returns."""

import enum
import reprlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxga._engine.history import History
from jaxga._engine.result import html_table, trials_text

_SHORT = reprlib.Repr()
_SHORT.maxlist = _SHORT.maxtuple = 40


class MinimizeResult(dict[str, Any]):
    """The outcome of `minimize`. As in SciPy, a field is both a key and an attribute.

    Attributes:
        x, fun: The best point evaluated, shaped like the bounds, and f there.
        success: Whether that point is feasible with a finite value, any target was reached, and
            nothing halted the search.
        status, message: Why the search ended, as a `Status` and in words.
        nfev, nit: Calls of f by all trials together, and steps of the best trial.
        history: The best trial's `nfev` and best `fun`, at steps that thin out as it goes.
        aux: With `has_aux=True`, the auxiliary output of f at x.
        stderr: For a noisy f, the standard error of `fun`, then a mean of fresh calls at x.
        maxcv: With constraints, the largest violation at x.
        nfail: With `on_error="skip"` or from `Search`, the calls that failed.
        evaluations: With `keep_evaluations=True` or from `Search`, a dict of columns with a row a
            call, for `pandas.DataFrame`.
        trials: The fields above for every trial, along a leading axis.
        spread: The standard deviation of `trials.fun`.
        compiled: Whether f ran compiled, and not on the host.

    >>> import jaxga
    >>> result = jaxga.MinimizeResult(fun=0.5, nfev=12)
    >>> result.fun, result["nfev"]
    (0.5, 12)
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"the result has no {name!r}, only {', '.join(self)}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return [*self, *super().__dir__()]

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        newline = "\n" + " " * (width + 2)
        return "\n".join(
            f"{name:>{width}}: {newline.join(text.splitlines())}" for name, text in self._rows()
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        single = "trials" in self and len(self.trials.fun) == 1
        hidden = ("trials", "spread") if single else ()
        return [(name, _field_text(name, self[name])) for name in self if name not in hidden]


def _field_text(name: str, value: Any) -> str:
    if name == "message" and isinstance(value, list):
        return "\n".join(f"{value.count(text)} × {text}" for text in dict.fromkeys(value))
    if name == "evaluations" and isinstance(value, dict):
        return f"{len(next(iter(value.values())))} calls, with columns {', '.join(value)}"
    return _text(value)


def _text(value: Any) -> str:
    if isinstance(value, MinimizeResult):
        return trials_text(value.fun, value.success)
    if isinstance(value, History):
        return f"nfev and fun at {value.fun.shape[-1]} steps"
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=40, max_line_width=80)
    if type(value) is dict and value:
        return "\n".join(f"{path} = {_text(entry)}" for path, entry in _entries(value))
    if type(value) in (list, tuple, dict) and not _holds_arrays(value):
        return _SHORT.repr(value)
    if jax.tree_util.all_leaves([value]) or value is None:
        return str(value)
    leaves = jax.tree.leaves_with_path(value)
    return "\n".join(f"{jax.tree_util.keystr(path)} = {_text(leaf)}" for path, leaf in leaves)


def _entries(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Walks nested dicts as they were written. JAX would sort their keys, and leave out None."""
    if type(node) is dict and node:
        for key, value in node.items():
            yield from _entries(value, f"{path}[{key!r}]")
    elif _holds_arrays(node):
        for inner, leaf in jax.tree.leaves_with_path(node):
            yield path + jax.tree_util.keystr(inner), leaf
    else:
        yield path, node


def _holds_arrays(tree: Any) -> bool:
    return any(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(tree))
