"""Judges f by its first calls, which are ordinary evaluations of a search on the host."""

from collections.abc import Callable

import jax

from jaxga._evaluate.calls import Answer, Item
from jaxga._evaluate.host import Evaluator
from jaxga._runtime.reach import Snapshot
from jaxga._runtime.watching import watching


def watch_first_calls(evaluator: Evaluator, verdict: Callable[[bool, int], None]) -> None:
    """Stands in for an evaluator's calls of f until it is clear what kind of code f is.

    f is worth compiling if it returns a JAX array and leaves Python's state alone. Its first call
    may change that state, to set something up.

    Args:
        evaluator: Whose calls to watch.
        verdict: Is called at most once, if f returns JAX arrays, with whether it left the state
            alone and the points evaluated so far. It may raise, to end the search on the host.
    """
    call, form, points = evaluator.call, evaluator.problem.form, 0

    def watched(item: Item) -> float | Answer:
        nonlocal points
        before, is_first = Snapshot(form.function, evaluator.problem.args), not points
        if is_first:  # No hook yet, since this may be a simulator, or under a debugger.
            answer, has_callbacks = call(item), False
        else:
            with watching() as events:
                answer = call(item)
            has_callbacks = events.callback
        points += len(item[1] if form.noisy else item) if form.vectorized else 1
        if not (isinstance(answer, Answer) and answer.from_jax):
            evaluator.call = call
            return answer
        jax.effects_barrier()
        # Compiled code still runs its callbacks, so what they change is no obstacle.
        is_jitted = isinstance(form.function, jax.stages.Wrapped)
        pure = has_callbacks or is_jitted or not (before.changed() or before.drew_random_numbers())
        if pure or not is_first:
            evaluator.call = call
            verdict(pure, points)
        return answer

    evaluator.call = watched
