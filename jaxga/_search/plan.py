"""All that the user asked of `minimize`, whichever route the search takes."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxga._problem import precision, seeds
from jaxga._problem.deadline import Deadline
from jaxga._problem.problem import Problem
from jaxga._runtime import devices
from jaxga._search import methods
from jaxga.algorithms.base import Algorithm


@dataclasses.dataclass(frozen=True)
class Plan:
    """Checked arguments. See `minimize` for those with the same names."""

    problem: Problem
    method: Any
    boundary: str
    seed: Any
    trials: int
    budget: int
    target: float | None  # In the sign of the search.
    settle: bool  # Whether "auto" may stop once its runs agree.
    deadline: Deadline
    jit: bool | None
    workers: Any
    polish: bool
    path: Path | None
    callback: Callable[..., Any] | None
    progress: bool
    dtype: np.dtype | None  # The precision that the user or a checkpoint demands.

    @functools.cached_property
    def words(self) -> np.ndarray:
        """Each trial's key. It is drawn once, so that every route runs the same search."""
        return seeds.key_words(self.seed, self.trials)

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

    def algorithm(self, dtype: np.dtype) -> Algorithm:
        with precision.scope(dtype):
            space = methods.build_space(self.boundary, self.problem.variables, dtype)
            algo = methods.build_algorithm(self.method, space)
        if getattr(algo, "mesh", None) is not None:
            raise ValueError("minimize chooses the devices: build the method without a mesh")
        return algo
