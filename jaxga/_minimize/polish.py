"""A last descent from a trial's best point: L-BFGS directions, projected onto the bounds."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np

from jaxga._minimize.arguments import precision
from jaxga._minimize.arguments.problem import Problem
from jaxga._minimize.driver import Driver, Find, Standings

_MOST_ITERATIONS = 1000
_RESERVED_ITERATIONS = 100
_RESERVED_SHARE = 0.1
_MOST_HALVINGS = 30
_FIRST_STEP = 0.01  # In box widths.


def reserve(budget: int, dim: int, compiled: bool) -> int:
    """The calls to hold back from the search."""
    iteration = 3 if compiled else dim + 2
    return min(int(_RESERVED_SHARE * budget), _RESERVED_ITERATIONS * iteration)


def polish_trials(driver: Driver, problem: Problem, raw: Standings, budget: int) -> list[Find]:
    """Descends from every trial's feasible best point. Ctrl-C keeps what was gained."""
    descents = [
        _Descent(driver, Find(int(i), raw.x[i], raw.fitness[i], 0), budget - int(raw.nfev[i]))
        for i in np.flatnonzero(np.isfinite(problem.values(raw.fitness)))
    ]
    with contextlib.suppress(KeyboardInterrupt):
        for descent in descents:
            descent.run()
    return [descent.find for descent in descents]


class _Descent:
    """Moves the continuous variables of one point downhill. `find` is always the best so far."""

    def __init__(self, driver: Driver, start: Find, budget: int) -> None:
        self.find, self._driver, self._budget = start, driver, budget
        space = driver.job.algo.space
        self._dtype = space.dtype
        self._lower, self._upper = np.asarray(space.lower), np.asarray(space.upper)
        continuous = True if space.grid is None else space.grid.step == 0
        # Working in box widths makes the descent independent of the units of x.
        self._width = np.where(continuous, self._upper.astype(float) - self._lower, 0)

    def run(self) -> None:
        """Descends until no step helps, or the budget or the target is reached."""
        memory, unit = None, None
        for _ in range(_MOST_ITERATIONS):
            x, done = self.find.x, self.find.fitness <= self._driver.job.target
            slope = None if done else self._slope(x)
            if slope is None:
                return
            held = ((x <= self._lower) & (slope > 0)) | ((x >= self._upper) & (slope < 0))
            slope = np.where(held, 0, slope)
            if not slope.any():
                return
            unit = unit or np.abs(slope).max()  # And this, of the units of f.
            place = (x - self._lower) / np.where(self._width > 0, self._width, 1)
            fresh = memory is None
            direction, memory = self._direction(place, slope / unit, memory)
            direction = np.where(held, 0, direction)
            if fresh or not direction @ slope > 0 or not self._line_search(x, direction):
                if not self._line_search(x, _FIRST_STEP * slope / np.abs(slope).max()):
                    return
                memory = memory if fresh else None

    def _direction(self, place: np.ndarray, slope: np.ndarray, memory: Any) -> Any:
        init, update = _lbfgs()
        place, slope = place.astype(self._dtype), slope.astype(self._dtype)
        # optax mixes its integer types in 64-bit mode.
        with precision.scope(self._dtype), jax.numpy_dtype_promotion("standard"):
            direction, memory = update(slope, init(place) if memory is None else memory, place)
        return np.asarray(direction), memory

    def _line_search(self, x: np.ndarray, direction: np.ndarray) -> bool:
        """Halves a step against `direction` until it gives a better point."""
        for halvings in range(_MOST_HALVINGS):
            point = self._inside(x - direction * self._width / 2**halvings)
            if self.find.calls >= self._budget or np.array_equal(point, x):
                break
            (fitness,) = self._evaluate(point[None])
            if fitness < self.find.fitness:
                self.find = self.find._replace(x=point, fitness=fitness)
                return True
        return False

    def _slope(self, x: np.ndarray) -> np.ndarray | None:
        """The gradient in box widths: exact if JAX has it, else by differences inside the box."""
        left, free = self._budget - self.find.calls, np.flatnonzero(self._width)
        if left < 2 or not len(free):
            return None
        gradient = self._driver.gradient(x)
        if gradient is not None:
            self.find = self.find._replace(calls=self.find.calls + 1)
        elif left <= len(free):
            return None
        else:
            size = np.maximum(np.finfo(self._dtype).eps ** 0.5 * self._width, np.spacing(abs(x)))
            moved = self._inside(np.where(x + size <= self._upper, x + size, x - size))
            points = np.where(free[:, None] == np.arange(len(x)), moved, x)
            gradient = np.zeros(len(x))
            with np.errstate(all="ignore"):
                gradient[free] = (self._evaluate(points) - self.find.fitness) / (moved - x)[free]
        with np.errstate(all="ignore"):
            slope = gradient * self._width
        return np.where(np.isfinite(slope), slope, 0)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        fitness, calls = self._driver.fitness(points)
        self.find = self.find._replace(calls=self.find.calls + calls)
        return fitness

    def _inside(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x.astype(self._dtype), self._lower, self._upper)


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    import optax

    transform = optax.scale_by_lbfgs()
    return jax.jit(transform.init), jax.jit(transform.update)
