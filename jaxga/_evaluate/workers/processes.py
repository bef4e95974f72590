"""A pool of our own processes, each of which is replaced if it hangs or dies."""

import collections
import contextlib
import importlib.util
import math
import os
import pickle
import queue
import signal
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from jaxga._evaluate.workers import module_state, pickling, worker
from jaxga._evaluate.workers.base import Chunking, Finished, Pool, Ticket, seconds_to_wait
from jaxga._evaluate.workers.outcome import Function, Outcome, timed_out

_SECONDS_BETWEEN_CHECKS = 1.0


class ProcessPool(Pool):
    """Processes that each hold the function, so that it and its data travel only once.

    A thread here feeds each process and waits on its pipe alone. So timeouts hold while the caller
    is busy, and no wait meets Windows's limit of 63 handles.
    """

    def __init__(self, count: int, timeout: float | None) -> None:
        self._count, self._timeout = count, timeout
        self._function: Function | None = None
        self._outstanding = 0
        self._ended: queue.SimpleQueue[Finished | BaseException] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._first_draws: collections.Counter[bytes] = collections.Counter()
        self._has_warned = False
        self._lock = threading.Condition()  # For the four below.
        self._waiting: collections.deque[tuple[Ticket, object]] = collections.deque()
        self._processes: set[_Process] = set()
        self._chunking = Chunking(count)
        self._open = False

    def submit(
        self, function: Function, items: Iterable[object], tickets: Iterable[Ticket]
    ) -> None:
        if function is not self._function and function != self._function:
            earlier = list(self.finished())
            self._start(function)
            self._outstanding = len(earlier)
            for each in earlier:
                self._ended.put(each)
        calls = list(zip(tickets, items, strict=True))
        self._outstanding += len(calls)
        with self._lock:
            self._waiting.extend(calls)
            self._lock.notify(len(calls))

    def finished(self, until: float | None = None) -> Iterator[Finished]:
        while self._outstanding:
            wait = seconds_to_wait(until)
            try:
                ended = self._ended.get(timeout=wait)
            except queue.Empty:
                if wait:
                    continue
                return
            if isinstance(ended, Warning):
                warnings.warn(ended, stacklevel=2)
            elif isinstance(ended, BaseException):
                self.close()
                raise ended
            else:
                self._outstanding -= 1
                yield ended

    def cancel(self) -> list[Ticket]:
        with self._lock:
            dropped = [ticket for ticket, _ in self._waiting]
            self._waiting.clear()
        self._outstanding -= len(dropped)
        return dropped

    def close(self) -> None:
        with self._lock:
            self._open = False
            self._lock.notify_all()
            for process in self._processes:
                process.kill()
        for thread in self._threads:
            thread.join()
        for process in self._processes:
            process.release()
        self._waiting.clear()
        self._function, self._threads, self._processes = None, [], set()
        self._outstanding, self._ended = 0, queue.SimpleQueue()

    def _start(self, function: Function) -> None:
        self.close()
        pickled = pickling.pickled(function)
        modules = module_state.reached_from(pickled)
        self._open, self._modes = True, (worker.Modes.here(), modules)
        # It takes two fresh imports to see which values an import makes anew each time.
        surveyors = 2 if modules else 0
        processes = [self._new_process() for _ in range(max(self._count, surveyors))]
        surveys = [process.survey() for process in processes[:surveyors]]
        self._setup = module_state.changes(modules, surveys), pickled.code
        for spare in processes[self._count :]:
            self._retire(spare)
        for process in processes[: self._count]:
            thread = threading.Thread(target=self._feed, args=(process,), daemon=True)
            thread.start()
            self._threads.append(thread)
        self._function = function

    def _new_process(self) -> "_Process":
        with self._lock:
            if not self._open:
                raise EOFError
            self._processes.add(process := _Process())
        process.send(self._modes)
        return process

    def _retire(self, process: "_Process") -> None:
        with self._lock:
            process.kill()
            self._processes.remove(process)
        process.release()

    def _feed(self, process: "_Process") -> None:
        try:
            while True:
                process.load(self._setup)
                while (chunk := self._next_chunk()) and self._run(process, chunk):
                    pass
                if not self._open:
                    return
                self._retire(process)
                process = self._new_process()
        except BaseException as error:
            self._ended.put(error)

    def _next_chunk(self) -> list[tuple[Ticket, object]]:
        with self._lock:
            self._lock.wait_for(lambda: self._waiting or not self._open)
            size = self._chunking.size(len(self._waiting)) if self._open else 0
            return [self._waiting.popleft() for _ in range(size)]

    def _run(self, process: "_Process", chunk: list[tuple[Ticket, object]]) -> bool:
        """Runs a chunk, and says whether the process is fit for more. Each call reports alone."""
        done, fit = 0, process.is_alive()
        if fit:
            process.send([item for _, item in chunk])
        while fit and done < len(chunk):
            began = time.monotonic()
            try:
                outcome, draws = process.receive(self._timeout)
            except TimeoutError:
                outcome, draws, fit = timed_out(self._timeout or 0), [], False
            except EOFError:
                outcome, draws = Outcome(None, process.death(), time.monotonic() - began), []
                fit = False
            if draws:
                self._note_first_draws(draws)
            self._chunking.note(outcome.seconds)
            self._ended.put((chunk[done][0], outcome))
            done += 1
        if not fit:
            with self._lock:
                self._waiting.extendleft(reversed(chunk[done:]))
                self._lock.notify_all()
        return fit

    def _note_first_draws(self, draws: list[bytes]) -> None:
        with self._lock:
            self._first_draws.update(set(draws))
            if max(self._first_draws.values()) > 1 and not self._has_warned:
                self._has_warned = True
                self._ended.put(RuntimeWarning(worker.REPEATED_DRAWS))


class _Process:
    """One worker, and the pipes to it."""

    def __init__(self) -> None:
        # Forking is unsafe once JAX runs. loky starts new processes without rerunning the script.
        from loky.backend import get_context

        context = get_context("loky")
        self._pipe, far_end = context.Pipe()
        watched, self._lifeline = context.Pipe(duplex=False)
        # Left to itself, JAX would take most of a GPU's memory in every worker.
        self._process = context.Process(
            target=worker.serve, args=(far_end, watched), env={"JAX_PLATFORMS": "cpu"}
        )
        self._process.start()
        far_end.close()
        watched.close()
        self._is_surveyed = self._is_busy = False

    def survey(self) -> module_state.Survey:
        self._is_surveyed = True
        return self._answer()

    def load(self, setup: object) -> None:
        if not self._is_surveyed:
            self.survey()
        self.send(setup)
        self._answer()

    def send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # If it has died, `receive` says so.
            self._pipe.send(message)

    def receive(self, timeout: float | None) -> tuple[Outcome, list[bytes]]:
        """Returns the next reply. Raises TimeoutError, or EOFError if the process has died."""
        end, self._is_busy = time.monotonic() + (timeout or math.inf), True
        try:
            while not self._pipe.poll(min(_SECONDS_BETWEEN_CHECKS, end - time.monotonic())):
                if not self.is_alive():  # A child of its own may be holding the pipe open.
                    raise EOFError
                if time.monotonic() >= end:
                    break
            else:
                message, self._is_busy = self._pipe.recv_bytes(), False
        except OSError:
            raise EOFError from None
        if self._is_busy:
            raise TimeoutError
        try:
            return pickle.loads(message)
        except Exception as error:
            return Outcome(None, error, math.nan), []

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def death(self) -> Exception:
        from loky.process_executor import TerminatedWorkerError

        self._process.join(_SECONDS_BETWEEN_CHECKS)
        return TerminatedWorkerError(
            f"a worker died with exit code {self._process.exitcode}: f may have crashed in native "
            "code, or run out of memory."
        )

    def kill(self) -> None:
        """Ends the process, and the programs that f has started in it."""
        from loky.backend.utils import kill_process_tree

        # Windows has no process groups, and elsewhere a program may have left ours.
        if self._is_busy and (os.name == "nt" or importlib.util.find_spec("psutil")):
            with contextlib.suppress(Exception):
                if self.is_alive():
                    kill_process_tree(self._process)
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.terminate()

    def release(self) -> None:
        self._process.join()
        self._pipe.close()
        self._lifeline.close()

    def _answer(self) -> Any:
        try:
            outcome, _ = self.receive(None)
        except EOFError:
            raise self.death() from None
        if outcome.error is not None:
            raise RuntimeError(
                f"workers could not load f ({outcome.error!r}): define what it names in a module "
                "that can be imported, and set only values there that survive pickling"
            ) from outcome.error
        return outcome.value
