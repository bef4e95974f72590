"""Reads the history of any kind of result, as arrays with a leading trial axis."""

from typing import Any

import numpy as np


def history_of(result: Any) -> Any:
    """Finds the history in a result, or accepts one."""
    trials = getattr(result, "trials", None)
    source = trials if hasattr(trials, "history") else result
    history: Any = getattr(source, "history", source)
    if not (hasattr(history, "nfev") and np.ndim(history.nfev) > 0):
        raise TypeError(
            "result must come from jaxga.run, run_trials or minimize, or be the history of one, "
            f"got {type(result).__name__}"
        )
    return history


def by_trial(history: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns (trials, entries) calls of f, and the (trials, entries, ...) values at them."""
    nfev, values = np.asarray(history.nfev), np.asarray(values, float)
    entries = nfev.shape[-1]
    return nfev.reshape(-1, entries), values.reshape(-1, entries, *values.shape[nfev.ndim :])


def recorded(result: Any, rank: int, record: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns `by_trial` of the recorded array. `record` is the argument to suggest in errors."""
    history = history_of(result)
    values = getattr(history, "recorded", None)
    if getattr(values, "ndim", None) != np.ndim(history.nfev) + rank:
        found = "nothing" if values is None else "something else"
        raise ValueError(f"this run recorded {found}: run it with record={record}")
    return by_trial(history, values)
