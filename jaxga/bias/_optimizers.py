"""Runs a whole optimiser on a function that favours no place."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._engine.records import Score
from jaxga._engine.step import StepKeys, ask, tell
from jaxga._kernels import random
from jaxga.algorithms.base import Algorithm, State
from jaxga.bias._points import flat_points
from jaxga.bias._report import Report
from jaxga.bias._seeds import seed_words
from jaxga.bias._tally import FEWEST_GROUPS, Tally, landings
from jaxga.spaces import Space


def of_optimizer(
    optimizer: Algorithm | Callable[[Callable[[Any], Any], int], Any],
    space: Space | None = None,
    *,
    landscape: str = "random",
    runs: int = 100,
    max_evals: int = 5000,
    bins: int = 20,
    seed: int = 0,
) -> Report:
    """Measures every point that independent runs ask for, their first populations included.

    Only whole runs count as independent evidence, so more runs find more than longer ones do.

    Args:
        optimizer: One of our algorithms, or a function `(f, seed)` that runs any other optimiser
            once on that f. It takes a point or rows of points, must be called outside `jit`,
            and ends the run at `max_evals`.
        space: The box that a function `(f, seed)` searches. An algorithm brings its own.
            If its bounds are pytrees, f takes points in that structure, or flat.
        landscape: "random" gives every candidate an independent uniform value. "flat" gives 0,
            so that only the optimiser's rule for ties selects.
        runs: At least 20.
        max_evals: The most candidates in a run.
        bins, seed: As for `of_crossover`.

    >>> import jaxga, scipy.optimize
    >>> def evolve(f, seed):
    ...     scipy.optimize.differential_evolution(f, [(0, 1)] * 2, rng=seed, polish=False)
    >>> box = jaxga.spaces.Bounded([0, 0], [1, 1])
    >>> jaxga.bias.of_optimizer(evolve, box, runs=20, max_evals=100).samples
    2000
    >>> jaxga.bias.of_optimizer(jaxga.CHC(box)).biased
    True
    """
    flat = _checks.choice("landscape", landscape, ("random", "flat")) == "flat"
    keys = seed_words(seed, _checks.count("runs", runs, FEWEST_GROUPS))
    max_evals = _checks.count("max_evals", max_evals)
    if isinstance(optimizer, Algorithm):
        if space is not None and space is not optimizer.space:
            raise ValueError("an algorithm is measured on its own space: leave space out")
        tally, steps = Tally(optimizer.space, bins), math.ceil(max_evals / optimizer.batch_size)
        for key in keys:
            genes = _genes_asked(optimizer, key, flat, steps)
            tally.add(*(np.asarray(part)[:max_evals] for part in landings(optimizer.space, genes)))
        return tally.report()
    _checks.function("optimizer", optimizer)
    if space is None:
        raise TypeError("space is missing: pass the box as jaxga.spaces.Bounded(lower, upper)")
    tally = Tally(space, bins)
    for key in keys:
        tally.add(_points_asked(optimizer, key, flat, max_evals, space))
    return tally.report()


@partial(jax.jit, static_argnames="steps")
def _genes_asked(algo: Algorithm, key: Array, flat: Array, steps: int) -> Array:
    def step(state: State, _: None) -> tuple[State, Array]:
        keys = StepKeys.of(key, state.nit)
        request, state = ask(algo, keys, state)
        genes, points = request.genes, request.points
        values = jnp.where(flat, 0, random.uniform(keys.score, (len(genes),), genes.dtype))
        ranked = algo._ranking.rank(points, Score(values))
        return tell(algo, keys, state, genes, ranked), genes

    return lax.scan(step, algo.init(key), length=steps)[1].reshape(-1, algo.space.dim)


class _Spent(BaseException):
    """Ends a run. It is not an `Exception`, so an optimiser that catches those cannot stop it."""


def _points_asked(
    optimizer: Callable[..., Any], key: np.ndarray, flat: bool, max_evals: int, space: Space
) -> np.ndarray:
    points: list[np.ndarray] = []
    values, dim = np.random.default_rng(key), space.dim

    def f(x: Any) -> Any:
        if _checks.is_traced(x):
            raise TypeError("the meter's f records its points, so call it outside jit and vmap")
        x = flat_points("f's argument", x, space)
        if x.ndim not in (1, 2) or x.shape[-1] != dim:
            raise ValueError(f"f takes shape ({dim},) or (points, {dim}), but got {x.shape}")
        points.extend(x.reshape(-1, dim))
        if len(points) >= max_evals:
            raise _Spent
        return values.random(x.shape[:-1])[()] * (not flat)

    with contextlib.suppress(_Spent):
        # Some libraries read a seed of 0 as "use the clock".
        optimizer(f, int(key[0]) % (2**31 - 1) + 1)
    if not points:
        raise ValueError("the optimizer never called f: it must evaluate its points with it")
    return np.array(points[:max_evals])
