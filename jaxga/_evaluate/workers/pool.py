"""The `map` that spreads calls of f over processes."""

import contextlib
import math
import os
import pickle
import signal
import types
from collections.abc import Callable, Iterable, Iterator
from multiprocessing import connection
from typing import Any

from jaxga import _checks
from jaxga._evaluate.host import Map
from jaxga._evaluate.workers import module_state, worker
from jaxga._runtime.resources import usable_cores

_CHUNKS_PER_WORKER = 4
_SECONDS_BETWEEN_CHECKS = 1.0


def read_workers(workers: Any) -> Map | int | None:
    """Returns a map, a number of processes, or None to call f in this process."""
    if callable(workers):
        return workers
    if hasattr(workers, "map"):
        raise TypeError("workers must be a count or a map function: pass pool.map, not the pool")
    count = 1 if workers is None else _checks.count("workers", workers, -1)
    if count == 0:
        raise ValueError("workers must be at least 1, or -1 for every core, got 0")
    return None if count == 1 else count


def mapper(workers: Map | int | None) -> contextlib.AbstractContextManager[Any]:
    """Provides the map, and ends any processes that it started."""
    if isinstance(workers, int):
        return _Pool(usable_cores() if workers == -1 else workers)
    return contextlib.nullcontext(map if workers is None else workers)


class _Pool:
    """Processes that each hold the function, so that it and its data travel only once.

    Each has a pipe of its own. An executor's shared queue could not set up every process in turn.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._function: Any = None
        self._processes: dict[Any, Any] = {}  # By the pipe to each.
        self._lifelines: list[Any] = []
        self._tasks: dict[Any, tuple[object, int]] = {}  # A busy pipe's batch and chunk.
        self._raised: BaseException | None = None

    def __enter__(self) -> Map:
        return self._map

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._end()
        # Python turns a StopIteration that leaves a generator into a RuntimeError.
        if isinstance(self._raised, StopIteration) and error and error.__cause__ is self._raised:
            raise self._raised

    def _map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        is_method = isinstance(function, types.MethodType)  # Made anew at each lookup.
        if not (function == self._function if is_method else function is self._function):
            self._start(function)
        items = list(items)
        size = max(1, math.ceil(len(items) / (self._count * _CHUNKS_PER_WORKER)))
        chunks = [items[start : start + size] for start in range(0, len(items), size)]
        for values, failure in self._replies(chunks):
            yield from values
            if failure is not None:
                self._raised = failure.rebuilt()
                raise self._raised

    def _replies(self, chunks: list[list[Any]]) -> Iterator[worker.Reply]:
        """Gives each idle worker the next chunk, and yields the replies in order."""
        batch, unsent = object(), iter(enumerate(chunks))
        replies: dict[int, worker.Reply] = {}
        for wanted in range(len(chunks)):
            while wanted not in replies:
                idle = [pipe for pipe in self._processes if pipe not in self._tasks]
                for pipe, (index, chunk) in zip(idle, unsent, strict=False):
                    self._send(pipe, chunk)
                    self._tasks[pipe] = batch, index
                pipe, reply = self._receive(list(self._tasks))
                asked_by, index = self._tasks.pop(pipe)
                if asked_by is batch:  # An earlier batch may have ended in an error.
                    replies[index] = reply
            yield replies.pop(wanted)

    def _start(self, function: Callable[[Any], Any]) -> None:
        # Forking is unsafe once JAX runs. loky starts new processes without rerunning the script.
        from loky.backend import get_context

        self._end()
        try:
            code, modules = module_state.pickled(function)
        except Exception as error:
            raise pickle.PicklingError(
                f"workers need a copy of f and its args, which cannot be pickled ({error}): open "
                "files and connections inside f, or pass the map of a thread pool as workers"
            ) from error
        context = get_context("loky")
        for _ in range(self._count):
            (pipe, far_end), (watched, lifeline) = context.Pipe(), context.Pipe(duplex=False)
            # Left to itself, JAX would take most of a GPU's memory in every worker.
            process = context.Process(
                target=worker.serve, args=(far_end, watched), env={"JAX_PLATFORMS": "cpu"}
            )
            process.start()
            self._processes[pipe] = process
            self._lifelines.append(lifeline)
            far_end.close()
            watched.close()
        surveys = self._ask_all((worker.modes(), modules))
        self._ask_all((module_state.changes(modules, surveys), code))
        self._function = function

    def _ask_all(self, message: Any) -> list[Any]:
        for pipe in self._processes:
            self._send(pipe, message)
        replies = [self._receive([pipe])[1] for pipe in self._processes]
        for _, failure in replies:
            if failure is not None:
                error = failure.rebuilt()
                raise RuntimeError(
                    f"workers could not load f ({error!r}): its modules must be importable by "
                    "name, and the values that were set in them must survive pickling"
                ) from error
        return [answer for answer, _ in replies]

    def _send(self, pipe: Any, message: Any) -> None:
        try:
            pipe.send(message)
        except OSError:
            raise self._death(pipe) from None

    def _receive(self, pipes: list[Any]) -> tuple[Any, worker.Reply]:
        while not (ready := connection.wait(pipes, _SECONDS_BETWEEN_CHECKS)):
            for each in pipes:  # A child of a dead worker may be holding its pipe open.
                if not self._processes[each].is_alive():
                    raise self._death(each)
        pipe: Any = ready[0]
        try:
            message = pipe.recv_bytes()
        except (EOFError, OSError):
            raise self._death(pipe) from None
        return pipe, pickle.loads(message)

    def _death(self, pipe: Any) -> Exception:
        from loky.process_executor import TerminatedWorkerError

        process = self._processes[pipe]
        process.join(_SECONDS_BETWEEN_CHECKS)
        return TerminatedWorkerError(
            f"a worker died with exit code {process.exitcode}: f may have crashed in native code, "
            "or run out of memory."
        )

    def _end(self) -> None:
        for process in self._processes.values():
            if hasattr(os, "killpg"):  # This also ends the programs that f has started.
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.terminate()
        for process in self._processes.values():
            process.join()
        for pipe in (*self._processes, *self._lifelines):
            pipe.close()
        self._function, self._processes, self._lifelines, self._tasks = None, {}, [], {}
