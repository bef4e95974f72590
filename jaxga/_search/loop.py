"""Runs a driver to its end, with the callback, the checkpoint, the bar, the clock and Ctrl-C."""

import contextlib
import enum
import inspect
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np

from jaxga._problem.deadline import Deadline, TimeIsUp
from jaxga._problem.problem import Problem
from jaxga._runtime.hosts import Hosts
from jaxga._search.checkpoint.saving import Checkpoint
from jaxga._search.driver import Driver
from jaxga._search.progress import Progress
from jaxga._search.result import MinimizeResult

Callback = Callable[[MinimizeResult], Any]


class Halt(enum.Enum):
    """Why a search ended early."""

    CALLBACK = "The callback stopped the search."
    INTERRUPT = "The search was interrupted: this is the best point so far."
    TIME = "The time was used; raise max_time to search further."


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
    deadline: Deadline,
) -> Halt | None:
    """Searches until every trial ends, or something halts them all.

    Saving and reporting gather the trials from every host, so at each pause the hosts first agree
    on what is due.
    """
    hosts, unsaved = Hosts(driver.mesh), False
    try:
        (often,) = hosts.any(callback is not None)
        with _ctrl_c_noted(hosts.several) as presses:
            for _ in driver.advance(often=often):
                unsaved = True
                save, show, late, interrupted = hosts.any(
                    checkpoint is not None and checkpoint.due,
                    progress.due,
                    deadline.passed,
                    bool(presses),
                )
                if save and checkpoint is not None:
                    checkpoint.save()
                if show or often:
                    so_far = _so_far(driver, problem)
                    if progress.due:
                        progress.show(so_far.nfev, so_far.fun)
                    if often and _stops(callback, so_far, hosts):
                        return Halt.CALLBACK
                if late or interrupted:
                    return Halt.INTERRUPT if interrupted else Halt.TIME
    except KeyboardInterrupt as halt:
        interrupted = not isinstance(halt, TimeIsUp)
        if interrupted and not driver.unfinished and not driver.standings().nit.any():
            raise
        unsaved = True
        return Halt.INTERRUPT if interrupted else Halt.TIME
    except BrokenExecutor as error:
        _add_best_point(error, _so_far(driver, problem))
        raise
    except BaseException:
        unsaved &= not hosts.several  # The other hosts may not have failed, and would not join.
        raise
    finally:
        progress.close()
        if checkpoint is not None and unsaved:
            checkpoint.save()
    return None


def _stops(callback: Callback | None, so_far: MinimizeResult, hosts: Hosts) -> bool:
    try:
        stop = callback is not None and bool(callback(so_far))
    except StopIteration:
        stop = True
    except Exception:
        hosts.any(True, True)
        raise
    stop, failed = hosts.any(stop, False)
    if failed:
        raise RuntimeError("the callback raised an error on another host: see that host's output")
    return stop


def _so_far(driver: Driver, problem: Problem) -> MinimizeResult:
    standings = driver.standings()
    best = standings.fitness.argmin()
    found = [(standings.fitness[best], standings.x[best])]
    found += [(find.fitness, find.x) for find in driver.unfinished]
    fitness, x = min(found, key=lambda pair: pair[0])
    return MinimizeResult(
        x=problem.variables.x_of(x),
        fun=float(problem.values(np.asarray(fitness))),
        nfev=int(standings.nfev.sum(dtype=np.int64)) + sum(f.calls for f in driver.unfinished),
        nit=int(standings.nit.max()),
    )


def _add_best_point(error: Any, so_far: MinimizeResult) -> None:
    """A pool that has lost a worker cannot go on, but what the search found is still good."""
    error.result = so_far
    error.args = (
        f"{error}\nThe best value in {so_far.nfev:,} calls was {so_far.fun:.6g}. To get its point, "
        "catch this error and read error.result.x. With checkpoint=, a rerun goes on from here.",
    )


@contextlib.contextmanager
def _ctrl_c_noted(wanted: bool) -> Iterator[list[Any]]:
    """Lists the presses of Ctrl-C in place of raising them, so that hosts can stop together."""
    presses: list[Any] = []
    handler = signal.getsignal(signal.SIGINT)
    if not (wanted and callable(handler) and threading.current_thread() is threading.main_thread()):
        yield presses
        return
    signal.signal(signal.SIGINT, lambda *event: presses.append(event))
    try:
        yield presses
    finally:
        signal.signal(signal.SIGINT, handler)
