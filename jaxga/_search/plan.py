"""All that the user asked of `minimize`, whichever route the search takes."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jax.sharding import Mesh

from jaxga import _checks
from jaxga._evaluate.workers.pool import Workers, worker_count
from jaxga._problem import precision, seeds
from jaxga._problem.deadline import Deadline
from jaxga._problem.problem import Problem
from jaxga._runtime import devices
from jaxga._runtime.resources import usable_cores
from jaxga._search import methods
from jaxga._search.callbacks import Callback
from jaxga._search.study.choosing import any_order_algorithm
from jaxga.algorithms.base import Algorithm
from jaxga.spaces import Space

if TYPE_CHECKING:
    from jaxga._search.checkpoint.saving import Stored

_MOST_CALLS_BY_MODEL = 300


@dataclasses.dataclass(frozen=True)
class Plan:
    """Checked arguments. See `minimize` for those with the same names."""

    problem: Problem
    method: str | Callable[[Space], Algorithm]
    batch_size: int | None  # As the user, the workers or a checkpoint set it.
    boundary: str
    seed: seeds.Seed | None
    trials: int
    budget: int
    target: float | None  # In the sign of the search.
    settle: bool  # Whether "auto" may stop once its runs agree.
    deadline: Deadline
    jit: bool | None
    workers: Workers
    timeout: float | None
    skips_errors: bool
    asynchronous: bool
    keep_evaluations: bool
    polish: bool
    path: Path | None
    stored: "Stored | None"  # The search in the file at that path.
    callback: Callback | None
    progress: bool
    dtype: np.dtype | None  # The precision that the user or a checkpoint demands.

    @functools.cached_property
    def words(self) -> np.ndarray:
        """Each trial's key. It is drawn once, so that every route runs the same search."""
        return seeds.key_words(self.seed, self.trials)

    @functools.cached_property
    def parallel_calls(self) -> int:
        """How many calls an asynchronous search keeps running."""
        if count := worker_count(self.workers) or self.batch_size:
            return count
        _checks.warn(
            "this executor does not say how many workers it has, so asynchronous=True assumes one "
            "for each core here: pass their number as batch_size"
        )
        return usable_cores()

    @property
    def host_dtype(self) -> np.dtype:
        return self.problem.variables.widest if self.dtype is None else self.dtype

    @property
    def mesh(self) -> Mesh:
        """The devices for compiled trials: all, or as many of this host's as there are trials."""
        every = devices.default_devices()
        own = Mesh(np.array(every), ("devices",)).local_devices
        chosen = own[: self.trials] if self.trials < len(every) else every
        return Mesh(np.array(chosen), ("devices",))

    def algorithm(self, dtype: np.dtype, compiled: bool) -> Algorithm:
        with precision.scope(dtype):
            space = self.problem.variables.space(self.boundary, dtype)
            if self.asynchronous:
                algo = self._any_order_algorithm(space)
            else:
                algo = methods.build_algorithm(self, space, compiled)
        if getattr(algo, "mesh", None) is not None:
            raise ValueError("minimize chooses the devices: build the method without a mesh")
        return algo

    def _any_order_algorithm(self, space: Space) -> Algorithm:
        by_model, width = self.budget <= _MOST_CALLS_BY_MODEL, self.batch_size
        if self.stored is not None:  # It keeps its algorithm, whatever its budget or workers now.
            by_model, width = self.stored.method == "Surrogate", self.stored.batch_size
        workers = min(self.parallel_calls, self.budget)
        return any_order_algorithm(self.method, space, self.problem, by_model, width, workers)
