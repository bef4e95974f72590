"""The set-up that Tables 3 to 7 of the unbiased-crossover paper share.

Yoon, Kim, Moraglio and Moon (2011), "A theoretical and empirical study on unbiased
boundary-extended crossover for real-valued representation".
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxga
from jaxga import problems
from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import greater, lesser
from jaxga.crossover import BLX, Box
from jaxga.mutation import Context, HarmonicDecay, Mutation, TypeI, TypeII
from jaxga.spaces import Bounded, Extended, Space

METHODS = ("blx", "box", "quotient", "extended")
POPULATION = 400
BUDGET = 1_000_000

_CORNER, CENTRE = "in a corner", "at the centre"


class Function(NamedTuple):
    """A row of the paper's Table 1. A solution has every variable from `low` to `high`."""

    f: jaxga.Separable
    dim: int
    lower: float
    upper: float
    low: float
    high: float
    shape: str
    optimum: str

    @property
    def on_boundary(self) -> bool:
        return self.optimum == _CORNER


def _sphere_or_rastrigin(rugged: Any, x: Array) -> Array:
    pitted, smooth = problems.rastrigin.terms, problems.sphere.terms
    return per_platform(
        jnp.asarray(rugged)[0],
        x,
        cpu=lambda flag, x: lax.cond(flag, pitted, smooth, x),
        accelerator=lambda flag, x: jnp.where(flag, pitted(x), smooth(x)),  # A GPU would wait.
    )


# An array picks the function at run time, so the four 20-variable problems compile only once.
_SPHERE = jaxga.Separable(partial(_sphere_or_rastrigin, np.array([False])))
_RASTRIGIN = jaxga.Separable(partial(_sphere_or_rastrigin, np.array([True])))

FUNCTIONS = {
    "f3": Function(problems.floor_sum, 5, -5.12, 5.11, -5.125, -5.000001, "a staircase", _CORNER),
    "schwefel": Function(
        problems.schwefel,
        10,
        -512,
        511,
        420.468746,
        421.468746,
        "valleys far apart",
        "near a corner",
    ),
    "m-sphere": Function(_SPHERE, 20, 0, 5.11, -0.005, 0.005, "a smooth bowl", _CORNER),
    "sphere": Function(_SPHERE, 20, -5.12, 5.11, -0.005, 0.005, "a smooth bowl", CENTRE),
    "m-rastrigin": Function(_RASTRIGIN, 20, 0, 5.11, -0.005, 0.005, "a pitted bowl", _CORNER),
    "rastrigin": Function(_RASTRIGIN, 20, -5.12, 5.11, -0.005, 0.005, "a pitted bowl", CENTRE),
}


class Confined(Mutation):
    """A mutation whose genes are clipped or restored if they leave the range, even a glued one.

    The paper states no such rule, and the one that fits it depends on where the optimum lies. So
    this belongs to the experiments alone.
    """

    mutation: Mutation
    clip: Any

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        moved = self.mutation(key, genes, context)
        clipped = lesser(greater(moved, context.lower), context.upper)
        return jnp.where(self.clip | (clipped == moved), clipped, genes)


def paper_chc(
    method: str,
    lower: Any,
    upper: Any,
    *,
    clip: bool | None,
    extension: float = 0.1,
    **settings: Any,
) -> jaxga.CHC:
    """Returns one of the four `METHODS`. `clip` picks the mutations' repair; None has no mutation.

    Box crossover is BLX with α = 0, and the quotient space is the extended one with ε = 0. Written
    so, the four methods need only two compiled programs.
    """
    first, second = (0.0, 0.05) if method == "blx" else (0.5, 0.1)
    mutations = (TypeI(HarmonicDecay(first)), TypeII(HarmonicDecay(second)))
    confined = None if clip is None else [Confined(mutation=m, clip=clip) for m in mutations]
    if method in ("blx", "box"):
        crossover = BLX(0.5 if method == "blx" else 0.0, bounded=True)
        return jaxga.CHC(Bounded(lower, upper), crossover=crossover, mutation=confined, **settings)
    space = Extended(lower, upper, extension=extension if method == "extended" else 0.0)
    return jaxga.CHC(space, crossover=Box(), mutation=confined, **settings)


class _MaybeGlued(Extended):
    """A space in which gluing is a run-time flag. With no glue and no strip, it is a plain box."""

    has_seam: Any

    def __init__(self, space: Space) -> None:
        super().__init__(space.lower, space.upper, extension=getattr(space, "extension", 0.0))
        self.has_seam = space.glued

    @property
    def glued(self) -> Array:
        return jnp.asarray(self.has_seam)


def in_one_program(algo: jaxga.CHC) -> jaxga.CHC:
    """Restates a `paper_chc` so that the four methods differ only in data, and compile once."""
    crossover = algo.crossover if isinstance(algo.crossover, BLX) else BLX(0.0, bounded=True)
    return algo.replace(space=_MaybeGlued(algo.space), crossover=crossover)


def evaluations_to_solve(task: Any, function: Function, algo: jaxga.CHC) -> tuple[Any, Any]:
    """Runs a cell. Returns each trial's count, in the paper's terms, and whether it was solved.

    The paper's counts leave out the first population, and take an interpolated value as one call.
    """
    lower, upper = algo.space.lower, algo.space.upper
    period = (upper - lower) * (1 + getattr(algo.space, "extension", 0.0))
    window = np.stack([upper, period, 0 * upper + function.low, 0 * upper + function.high])
    stop = partial(_best_member_solves, window)
    result = task.run(algo, function.f, max_evals=BUDGET + POPULATION, stop=stop)
    return result.candidates - POPULATION, result.success


def _best_member_solves(window: Any, state: jaxga.State) -> Array:
    upper, period, low, high = jnp.asarray(window)
    best = state.population[jnp.argmin(state.fitness)]
    # The strip leads from the upper bound round to the lower one, so a gene at its far end counts
    # as lying just below the lower bound.
    best = jnp.where(best > upper, best - period, best)
    return jnp.all((best >= low) & (best <= high)) & (state.candidates > POPULATION)
