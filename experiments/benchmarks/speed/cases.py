"""The objectives, written once for NumPy and JAX, on the box [−5, 5]ⁿ."""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

BOUND = 5.0
FUNCTIONS = ("sphere", "ellipsoid", "rastrigin", "schwefel")
# How far each coordinate of the optimum lies from the centre, on a random side.
PLACES = {"centre": (0.0, 0.5), "edge": (4.4, 4.9), "corner": (BOUND, BOUND)}


class Case(NamedTuple):
    """What one batch of trials is asked to do. A target of None runs the whole budget."""

    function: str
    place: str
    dim: int
    trials: int
    budget: int
    target: float | None
    dtype: str
    batch: int | None = None  # Candidates a step; None leaves each optimiser its default.

    @property
    def optimum(self) -> np.ndarray:
        rng = np.random.default_rng(0)
        sides = rng.choice([-1, 1], self.dim)
        return (sides * rng.uniform(*PLACES[self.place], self.dim)).astype(self.dtype)


def value(xp: ModuleType, function: str, x: Any, optimum: Any) -> Any:
    """Evaluates along the last axis. Each function is 0 at `optimum`."""
    z = x - optimum
    if function == "sphere":
        return xp.sum(z * z, axis=-1)
    if function == "ellipsoid":
        return xp.sum((z @ _ellipsoid_axes(z.shape[-1], z.dtype.name)) ** 2, axis=-1)
    if function == "rastrigin":
        return xp.sum(z * z + 10 - 10 * xp.cos(2 * np.pi * z), axis=-1)
    # Schwefel has deeper valleys outside ±500, so the shifted function repeats that range.
    z = (100 * z + 920.9687463599821) % 1000 - 500
    return xp.sum(418.9828872724338 - z * xp.sin(xp.sqrt(xp.abs(z))), axis=-1)


@functools.cache
def _ellipsoid_axes(dim: int, dtype: str) -> np.ndarray:
    """A rotation, scaled to a condition number of 1e6."""
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((dim, dim)))[0]
    return (rotation * np.logspace(0, 3, dim)).astype(dtype)
