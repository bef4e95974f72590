"""Searches a JAX problem in compiled chunks of steps."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxga._engine.job import Job, Trial
from jaxga._engine.result import Status
from jaxga._engine.trials import begin_trials, chunks
from jaxga._evaluate.traced import TracedProblem
from jaxga._objective import Objective, call_each, nan_last
from jaxga._problem import precision
from jaxga._problem.variables import Variables
from jaxga._runtime import compiling, devices
from jaxga._search import programs
from jaxga._search.driver import Find, Standings, reconsidered

_EVALS_PER_CALLBACK = 200
_WITNESS_POINTS = 4
_FIXED_KEY: Any = np.zeros(2, np.uint32)


class CompiledDriver:
    """A `Driver` whose trials are sharded over a mesh."""

    def __init__(
        self, job: Job, problem: TracedProblem, variables: Variables, count: int, mesh: Mesh
    ) -> None:
        self.job, self.unfinished = job, list[Find]()
        self.mesh: Any = mesh
        self.memo: Any = None
        self._problem, self._variables, self._count = problem, variables, count
        self._platform = mesh.devices.flat[0].platform
        self._size = mesh.size * math.ceil(count / mesh.size)
        self._dtype = job.algo.space.dtype
        self._differentiable = True
        self._effort = programs.effort_for(job, count)

    def begin(self, words: np.ndarray) -> None:
        with precision.scope(self._dtype):
            if self._size == 1:
                self._trials = programs.begin(self.job, words, self._platform)
            else:
                self._trials = begin_trials(self.job, words, self.mesh, self._size)

    def resume(self, trials: Trial) -> None:
        rows = np.arange(self._size)
        with precision.scope(self._dtype):
            trials = jax.device_get(compiling.jit(reconsidered)(self.job, trials))
            trials = jax.tree.map(lambda leaf: leaf[rows % self._count], trials)
            status = np.where(rows < self._count, trials.status, np.int32(Status.STOPPED))
            trials = trials.replace(status=status)
            single = self._size == 1
            self._trials = jax.device_put(trials) if single else devices.shard(trials, self.mesh)

    def advance(self, often: bool) -> Iterator[None]:
        if not often:
            yield from self._chunks(None)
            return
        stride = math.ceil(_EVALS_PER_CALLBACK / self.job.algo.batch_size)
        while True:
            status, nit = devices.to_host((self._trials.status, self._trials.state.nit))
            if not (running := status == Status.RUNNING).any():
                return
            for _ in self._chunks(stride * (int(nit[running].min()) // stride + 1)):
                pass
            yield

    def _chunks(self, until: int | None) -> Iterator[None]:
        if self._size == 1:
            stream = programs.chunks_of_one(
                self.job, self._trials, self._effort, self._platform, until
            )
        else:
            stream = chunks(self.job, self._trials, self.mesh, until)
        running = 1
        while running:
            # A chunk uses up the trials that it is given, so it must not be left half way.
            with _ctrl_c_deferred(), precision.scope(self._dtype):
                self._trials, running = next(stream)
            yield

    def standings(self) -> Standings:
        return self._on_host(Standings.of(self._trials))

    def snapshot(self) -> Trial:
        return self._on_host(self._trials)

    def fitness(self, points: np.ndarray) -> tuple[np.ndarray, int]:
        with precision.scope(self._dtype):
            return np.asarray(_at_points(self.job.f, points.astype(self._dtype))), len(points)

    def gradient(self, x: np.ndarray) -> np.ndarray | None:
        if self._differentiable:
            try:
                with precision.scope(self._dtype):
                    return np.asarray(_gradient(self.job.f, x.astype(self._dtype)))
            except (NotImplementedError, TypeError, ValueError):  # A while_loop or a callback.
                self._differentiable = False
        return None

    def value(self, x: np.ndarray) -> tuple[float, int]:
        return float(self._problem.at(self._variables.flat_of(x)).values[0]), 0

    def largest_violations(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._problem.at(x).largest for x in self._variables.flat_of(points)])

    def witness(self) -> np.ndarray:
        with precision.scope(self._dtype):
            return np.asarray(_witness(self.job.algo.space, self._problem, self._witness_genes()))

    def _witness_genes(self) -> np.ndarray:
        space = self.job.algo.space
        # Multiples of an irrational number: scattered points that no library's update will move.
        shares = np.arange(1, _WITNESS_POINTS * space.dim + 1).reshape(-1, space.dim) * 2**0.5 % 1
        return (space.lower + shares * (space.upper - space.lower)).astype(self._dtype)

    def _on_host(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[: self._count], devices.to_host(tree))


@compiling.jit
def _at_points(f: Objective, points: Array) -> Array:
    return nan_last(call_each(f, _FIXED_KEY, points))


@compiling.jit
def _gradient(f: Objective, x: Array) -> Array:
    return jax.grad(f)(x)


@compiling.jit
def _witness(space: Any, problem: TracedProblem, genes: Array) -> Array:
    points = problem.inputs(space.decode(genes))
    rows = [call_each(problem.f, _FIXED_KEY, points)]
    if problem.constraints is not None:
        rows.append(jax.vmap(problem.constraints)(points).total)
    return jax.numpy.stack(rows)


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
