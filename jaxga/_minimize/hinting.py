"""Tells `Portfolio` what its descent may learn of a problem, beyond the values of f."""

import jax
import numpy as np

from jaxga._minimize.arguments import precision
from jaxga._minimize.arguments.problem import Problem
from jaxga._minimize.compiled.detection import Route
from jaxga._minimize.host.evaluation import Evaluator
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.portfolio.hints import with_hints
from jaxga.spaces import Space


def hinted(algo: Algorithm, problem: Problem, route: Route) -> Algorithm:
    """Returns an algorithm that follows the constraints or takes exact gradients, if it can."""
    if problem.noisy:
        return algo
    compiled = route.traced is not None
    return with_hints(algo, lambda: _count_margins(algo.space, problem, route), compiled)


def _count_margins(space: Space, problem: Problem, route: Route) -> int:
    if not problem.constraints:
        return 0
    # Multiples of an irrational number avoid the centre and the walls, where formulas break.
    shares = np.arange(1, space.dim + 1) * 2**0.5 % 1
    point = (space.lower + shares * (space.upper - space.lower)).astype(space.dtype)
    with precision.scope(space.dtype):
        if route.traced is not None:
            return jax.eval_shape(lambda: route.traced.violations(point))[2].size
        point = np.asarray(_decode(space, point))
    evaluator = Evaluator(problem)
    return evaluator.margins(evaluator.constraint_values(point[None])).size


_decode = jax.jit(lambda space, genes: space.decode(genes))
