"""Tells `Portfolio` what its descent may learn of a problem, beyond the values of f."""

from jaxga._evaluate.host import Evaluator
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.portfolio.hints import with_hints


def hinted(algo: Algorithm, evaluator: Evaluator, compiled: bool) -> Algorithm:
    """Returns an algorithm that follows the constraints or takes exact gradients, if it can."""
    problem = evaluator.problem

    def count_margins() -> int:
        if not problem.constraints:
            return 0
        return evaluator.margins(evaluator.constraint_values(problem.variables.scattered(1))).size

    return algo if problem.noisy else with_hints(algo, count_margins, compiled)
