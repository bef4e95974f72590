"""What a run returns."""

import enum
from typing import Any

import numpy as np
from jax import Array

from jaxga._history import History
from jaxga._pytree import Frozen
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
_NOTHING_FINITE = "No finite value was seen: check f inside the bounds."


class Result(Frozen):
    """The outcome of `run`. From `run_trials` or `vmap`, each field has a leading trial axis.

    Attributes:
        x, fun: The best point evaluated, and f there; +inf if f was never lower.
        success: Whether `fun` is below +inf and, if there was a target or a stop, one was met.
        status: Why the run ended, as a `Status`. `message` puts it in words.
        nfev, candidates, nit: Calls of f, candidates scored, and steps taken.
        history: The course of the run.
        state: The last `State`, to inspect or to go on from with `step`.
    """

    x: Array
    fun: Array
    success: Array
    status: Array
    nfev: Array
    candidates: Array
    nit: Array
    history: History
    state: State | None

    @property
    def message(self) -> Any:
        """Why the run ended; a list for many trials. It cannot be read under `jit`."""

        def explain(status: int, fun: float) -> str:
            return _MESSAGES[Status(status)] if fun < np.inf else _NOTHING_FINITE

        return np.vectorize(explain, otypes=[object])(self.status, self.fun).tolist()

    def __repr__(self) -> str:
        shown = ("x", "fun", "success", "nfev", "nit")
        return f"Result({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"
