"""Runs a driver to its end, with the callback, the checkpoint, the progress bar and Ctrl-C."""

import enum
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga._minimize.arguments.problem import Problem
from jaxga._minimize.checkpoint.saving import Checkpoint
from jaxga._minimize.driver import Driver, Standings
from jaxga._minimize.progress import Progress
from jaxga._minimize.result import MinimizeResult

Callback = Callable[[MinimizeResult], Any]


class Halt(enum.Enum):
    """Why a search ended early."""

    CALLBACK = "The callback stopped the search."
    INTERRUPT = "The search was interrupted: this is the best point so far."


def check_callback(callback: Any) -> None:
    """Refuses a callback that cannot take the result so far."""
    try:
        inspect.signature(callback).bind(None)
    except ValueError:  # A built-in that does not tell its signature.
        return
    except TypeError as error:
        raise TypeError(
            "callback must be a function of one argument, the result so far, as in "
            f"callback=lambda result: print(result.x, result.fun), got {callback!r}"
        ) from error


def supervise(
    driver: Driver,
    problem: Problem,
    callback: Callback | None,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> Halt | None:
    """Searches until every trial ends, or something halts them all."""
    unsaved = False
    try:
        for _ in driver.advance(often=callback is not None):
            unsaved = True
            if checkpoint is not None:
                checkpoint.save_if_due()
            if progress.due:
                so_far = _so_far(problem, driver.standings())
                progress.show(so_far.nfev, so_far.fun)
            if callback is not None and _stops(callback, _so_far(problem, driver.standings())):
                return Halt.CALLBACK
    except KeyboardInterrupt:
        if not driver.unfinished and not driver.standings().nit.any():
            raise
        unsaved = True
        return Halt.INTERRUPT
    finally:
        progress.close()
        if checkpoint is not None and unsaved:
            checkpoint.save()
    return None


def _stops(callback: Callback, so_far: MinimizeResult) -> bool:
    try:
        return bool(callback(so_far))
    except StopIteration:
        return True


def _so_far(problem: Problem, standings: Standings) -> MinimizeResult:
    best = standings.fitness.argmin()
    return MinimizeResult(
        x=problem.layout.unflatten(standings.x[best].astype(np.float64)),
        fun=float(problem.values(standings.fitness)[best]),
        nfev=int(standings.nfev.sum(dtype=np.int64)),
        nit=int(standings.nit.max()),
    )
