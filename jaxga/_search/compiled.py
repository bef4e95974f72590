"""Searches a JAX problem in compiled chunks of steps."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxga._engine.job import Job, Trial
from jaxga._engine.result import Status
from jaxga._engine.trials import SECONDS_PER_CHUNK, begin_trials, chunks
from jaxga._problem import precision
from jaxga._runtime import compiling, devices
from jaxga._search import programs
from jaxga._search.stepper import Summary, reconsidered

Tree = TypeVar("Tree")

_EVALS_PER_CALLBACK = 200
# Under `max_time` chunks are short, so that one in which f gets far costlier still ends soon.
_SECONDS_PER_TIMED_CHUNK = 0.003


class CompiledStepper:
    """A `Stepper` whose trials are sharded over a mesh."""

    def __init__(self, job: Job, count: int, mesh: Mesh, timed: bool) -> None:
        self.job, self._count, self._mesh = job, count, mesh
        self.mesh: Mesh | None = mesh
        self._platform = mesh.devices.flat[0].platform
        self._size = mesh.size * math.ceil(count / mesh.size)
        self._dtype = job.algo.space.dtype
        self._effort = programs.effort_for(job, count)
        self._seconds = _SECONDS_PER_TIMED_CHUNK if timed else SECONDS_PER_CHUNK

    def begin(self, words: np.ndarray) -> None:
        with precision.scope(self._dtype):
            if self._size == 1:
                self._trials = programs.begin(self.job, words, self._platform)
            else:
                self._trials = begin_trials(self.job, words, self._mesh, self._size)

    def resume(self, trials: Trial) -> None:
        rows = np.arange(self._size)
        with precision.scope(self._dtype):
            trials = jax.device_get(compiling.jit(reconsidered)(self.job, trials))
            trials = jax.tree.map(lambda leaf: leaf[rows % self._count], trials)
            status = np.where(rows < self._count, trials.status, np.int32(Status.STOPPED))
            trials = trials.replace(status=status)
            single = self._size == 1
            self._trials = jax.device_put(trials) if single else devices.shard(trials, self._mesh)

    def advance(self, often: bool) -> Iterator[bool]:
        if not often:
            yield from (False for _ in self._chunks(None))
            return
        stride = math.ceil(_EVALS_PER_CALLBACK / self.job.algo.batch_size)
        while True:
            status, nit = devices.to_host((self._trials.status, self._trials.state.nit))
            if not (running := status == Status.RUNNING).any():
                return
            yield from self._chunks(stride * (int(nit[running].min()) // stride + 1))

    def _chunks(self, until: int | None) -> Iterator[bool]:
        """Yields after each chunk, with whether it was the last before step `until`."""
        if self._size == 1:
            stream = programs.chunks_of_one(
                self.job, self._trials, self._effort, self._platform, until, self._seconds
            )
        else:
            stream = chunks(self.job, self._trials, self._mesh, until, self._seconds)
        running = 1
        while running:
            # A chunk uses up the trials that it is given, so it must not be left half way.
            with _ctrl_c_deferred(), precision.scope(self._dtype):
                self._trials, running = next(stream)
            yield not running

    def summary(self) -> Summary:
        return self._on_host(Summary.of(self._trials))

    def snapshot(self) -> Trial:
        return self._on_host(self._trials)

    def _on_host(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: leaf[: self._count], devices.to_host(tree))


@contextlib.contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *event: received.append(event))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if received:
        handler(*received[0])
