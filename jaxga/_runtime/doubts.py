"""Speaks up where the trace of an objective is not the function that was written.

`minimize` can call such a function from the host instead. The pure API cannot.
"""

import types
from collections.abc import Sequence

from jax.extend.core import Jaxpr, Literal

from jaxga import _checks
from jaxga._runtime.reach import Snapshot, is_library
from jaxga._runtime.watching import Events

_OTHER_WAYS = "or use jaxga.minimize or ask and tell, which take any Python function"


def vet(jaxpr: Jaxpr, before: Snapshot, events: Events) -> None:
    """Raises or warns if the objective froze a random draw, or caught an error of the trace."""
    if before.drew_random_numbers():
        _checks.warn(
            "f draws random numbers outside JAX, and compiled code repeats that one draw: wrap f "
            f"in jaxga.Noisy and draw from its key, {_OTHER_WAYS}"
        )
    # Other libraries refuse a tracer with errors of their own, which `events` does not show.
    suspects = jaxpr.outvars[:1] if events.refusal else jaxpr.outvars
    if (events.refusal or any(map(_can_catch, before.objects))) and _are_constant(suspects, jaxpr):
        raise TypeError(
            "f catches an error that JAX raised while tracing it, and then returns a constant: "
            f"write it with jax.numpy and without the try, {_OTHER_WAYS}"
        )
    if events.refusal:
        _checks.warn(
            "f catches an error that JAX raised while tracing it, so compiled code always takes "
            f"that except branch: write it with jax.numpy and without the try, {_OTHER_WAYS}"
        )


def _are_constant(outputs: Sequence[object], jaxpr: Jaxpr) -> bool:
    """Says whether none of these outputs depends on the last input."""
    reached = {jaxpr.invars[-1]}

    def is_reached(atom: object) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    for step in jaxpr.eqns:
        if any(map(is_reached, step.invars)):
            reached.update(step.outvars)
    return not any(map(is_reached, outputs))


def _can_catch(item: object) -> bool:
    has_try = isinstance(item, types.FunctionType) and bool(item.__code__.co_exceptiontable)
    return has_try and not is_library(item)
