"""Judges f by its first calls, which are ordinary evaluations of a search on the host."""

from collections.abc import Callable
from typing import Any

import jax

from jaxga._evaluate.calls import holds_jax
from jaxga._evaluate.host import Evaluator
from jaxga._problem.problem import Problem
from jaxga._runtime.reach import Snapshot
from jaxga._runtime.watching import watching


class Audition:
    """Stands in for an evaluator's calls of f until it is clear what kind of code f is.

    f is worth compiling if it returns a JAX array and leaves Python's state alone. Its first call
    may change that state, to set something up.

    Args:
        evaluator: Whose calls to watch.
        verdict: Is called at most once, if f returns JAX arrays, with whether it left the state
            alone and the points evaluated so far. It may raise, to end the search on the host.
    """

    def __init__(self, evaluator: Evaluator, verdict: Callable[[bool, int], None]) -> None:
        self._evaluator, self._verdict = evaluator, verdict
        self._call, evaluator.call = evaluator.call, self._watched_call
        self._points = 0

    def _watched_call(self, item: Any) -> Any:
        problem, is_first = self._evaluator.problem, not self._points
        before = Snapshot(problem.function, problem.args)
        if is_first:  # No hook yet, since this may be a simulator, or under a debugger.
            answer, has_callbacks = self._call(item), False
        else:
            with watching() as events:
                answer = self._call(item)
            has_callbacks = events.callback
        self._points += _count_points(problem, item)
        value, _ = problem.split(answer)
        if not holds_jax(value):
            self._evaluator.call = self._call
            return answer
        jax.block_until_ready(value)
        jax.effects_barrier()
        # Compiled code still runs its callbacks, so what they change is no obstacle.
        is_jitted = isinstance(problem.function, jax.stages.Wrapped)
        pure = has_callbacks or is_jitted or not (before.changed() or before.drew_random_numbers())
        if pure or not is_first:
            self._evaluator.call = self._call
            self._verdict(pure, self._points)
        return answer


def _count_points(problem: Problem, item: Any) -> int:
    return len(item[1] if problem.noisy else item) if problem.vectorized else 1
