"""Speaks up where the trace of an objective is not the function that was written.

`minimize` can call such a function from the host instead. The pure API cannot.
"""

import types
import weakref
from collections.abc import Callable
from typing import Any

from jax.extend.core import Literal

from jaxga import _checks
from jaxga._runtime.code import Code
from jaxga._runtime.reach import Snapshot, is_library_scope
from jaxga._runtime.watching import watching

_OTHER_WAYS = "or use jaxga.minimize or ask and tell, which take any Python function"
_watched: weakref.WeakSet[Code] = weakref.WeakSet()


def vet(closed: Any, code: Code, before: Snapshot, trace_again: Callable[[], Any]) -> None:
    """Raises or warns if the objective froze a random draw, or caught an error of the trace."""
    if before.drew_random_numbers():
        _checks.warn(
            "f draws random numbers outside JAX, and compiled code repeats that one draw: wrap f "
            f"in jaxga.Noisy and draw from its key, {_OTHER_WAYS}"
        )
    is_constant = not _depends_on_last_input(closed.jaxpr)
    # Watching takes a second, slower trace, so it needs a reason.
    if not is_constant and (code in _watched or not any(map(_can_catch, before.objects))):
        return
    with watching() as events:
        trace_again()
    if not events.refusal:
        _watched.add(code)
    elif is_constant:
        raise TypeError(
            "f catches an error that JAX raised while tracing it, and then returns a constant: "
            f"write it with jax.numpy and without the try, {_OTHER_WAYS}"
        )
    else:
        _checks.warn(
            "f catches an error that JAX raised while tracing it, so compiled code always takes "
            f"that except branch: write it with jax.numpy and without the try, {_OTHER_WAYS}"
        )


def _depends_on_last_input(jaxpr: Any) -> bool:
    reached = {jaxpr.invars[-1]}

    def is_reached(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    for step in jaxpr.eqns:
        if any(map(is_reached, step.invars)):
            reached.update(step.outvars)
    return is_reached(jaxpr.outvars[0])


def _can_catch(item: Any) -> bool:
    is_users = isinstance(item, types.FunctionType) and not is_library_scope(item.__globals__)
    return is_users and bool(item.__code__.co_exceptiontable)
