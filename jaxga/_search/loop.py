"""The one loop on the host, with the callback, the checkpoint, the bar, the clock and Ctrl-C."""

import contextlib
import enum
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np

from jaxga._problem.deadline import TimeIsUp
from jaxga._problem.problem import Problem
from jaxga._runtime.hosts import Hosts
from jaxga._search.callbacks import Callback
from jaxga._search.checkpoint.saving import Checkpoint
from jaxga._search.plan import Plan
from jaxga._search.progress import Progress
from jaxga._search.result import MinimizeResult
from jaxga._search.stepper import Stepper, Summary


class Halt(enum.Enum):
    """Why a search ended early."""

    CALLBACK = "The callback stopped the search."
    INTERRUPT = "The search was interrupted: this is the best point so far."
    TIME = "The time was used; raise max_time to search further."


def drive(
    stepper: Stepper,
    plan: Plan,
    callback: Callback | None = None,
    checkpoint: Checkpoint | None = None,
    progress: Progress | None = None,
    started: bool = False,
) -> Halt | None:
    """Searches until every trial ends, or something halts them all.

    Saving and reporting gather the trials from every host, so at each pause the hosts first agree
    on what is due. Ctrl-C is raised only if neither this job nor one `started` earlier has a point.
    """
    hosts, unsaved, problem = Hosts(stepper.mesh), False, plan.problem
    progress = progress or Progress(False, 0)
    try:
        (often,) = hosts.any(callback is not None)
        with _ctrl_c_noted(hosts.several) as presses:
            for calls_back in stepper.advance(often):
                unsaved = True
                if checkpoint is not None:
                    checkpoint.note_pause()
                save, show, late, interrupted = hosts.any(
                    checkpoint is not None and checkpoint.due,
                    progress.due,
                    plan.deadline.passed,
                    bool(presses),
                )
                if save and checkpoint is not None:
                    checkpoint.save()
                if show or calls_back:
                    so_far = _so_far(stepper.summary(), problem)
                    if progress.due:
                        progress.show(so_far.nfev, so_far.fun)
                    if calls_back and _stops(callback, so_far, hosts):
                        return Halt.CALLBACK
                if late or interrupted:
                    return Halt.INTERRUPT if interrupted else Halt.TIME
    except KeyboardInterrupt as halt:
        interrupted = not isinstance(halt, TimeIsUp)
        if interrupted and not started and not _has_begun(stepper.summary()):
            raise
        unsaved = True
        return Halt.INTERRUPT if interrupted else Halt.TIME
    except BaseException as error:
        if hosts.several:
            unsaved = False  # The other hosts may not have failed, and would not join.
        elif isinstance(error, Exception):
            with contextlib.suppress(Exception):  # A failed chunk has used up its trials.
                unsaved |= _add_result(error, stepper.summary(), problem)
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


def _has_begun(summary: Summary) -> bool:
    return bool(summary.nit.any() or summary.nfev.any())


def _so_far(summary: Summary, problem: Problem) -> MinimizeResult:
    best = summary.fitness.argmin()
    return MinimizeResult(
        x=problem.variables.x_of(summary.x[best]),
        fun=float(problem.values(np.asarray(summary.fitness[best]))),
        nfev=int(summary.nfev.sum(dtype=np.int64)),
        nit=int(summary.nit.max()),
    )


def result_in(error: Exception) -> MinimizeResult | None:
    """Returns the result so far that an error carries, if it has one."""
    carried = (vars(error).get(name) for name in ("jaxga_result", "result"))
    return next((each for each in carried if isinstance(each, MinimizeResult)), None)


def _add_result(error: Exception, summary: Summary, problem: Problem) -> bool:
    """The search cannot go on, but what it found is still good. Says whether there is any."""
    broken = isinstance(error, BrokenExecutor)
    if not (broken or _has_begun(summary)):
        return False
    so_far = _so_far(summary, problem)
    name = "jaxga_result" if hasattr(error, "result") else "result"
    vars(error)[name] = so_far
    note = (
        f"The best value in {so_far.nfev:,} calls was {so_far.fun:.6g}. To get its point, catch "
        f"this error and read error.{name}.x. With checkpoint=, a rerun goes on from here."
    )
    if broken:
        error.args = (f"{error}\n{note}",)
    else:
        error.add_note(note)
    return _has_begun(summary)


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
