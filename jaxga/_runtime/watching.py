"""Sees what a function does while it runs, beyond its result."""

import contextlib
import dataclasses
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxga._runtime.reach import is_foundation

_CALLBACKS = frozenset({"pure_callback", "io_callback", "debug_callback", "debug_print"})
# Every unseeded generator of NumPy's starts from one of these.
_ENTROPY = tuple(
    getattr(random.SystemRandom, name).__code__ for name in ("random", "getrandbits", "randbytes")
)


@dataclasses.dataclass
class Events:
    """What happened in this thread while `watching`."""

    callback: bool = False  # The code asked JAX to call back into Python.
    entropy: bool = False  # It drew random numbers from the operating system.
    refusal: bool = False  # It met an error about a tracer, and may have caught it.


@contextlib.contextmanager
def watching() -> Iterator[Events]:
    """Uses the hook that debuggers use, since a caught exception leaves no other mark."""
    events, previous = Events(), sys.gettrace()

    def on_call(frame: types.FrameType, event: str, argument: Any) -> Any:
        code = frame.f_code
        if is_foundation(frame.f_globals):
            events.callback |= code.co_name in _CALLBACKS
            events.entropy |= any(code is each for each in _ENTROPY)
            return None  # JAX catches errors of its own in the ordinary course of a trace.
        frame.f_trace_lines = False
        return in_frame

    def in_frame(frame: types.FrameType, event: str, argument: Any) -> Any:
        events.refusal |= event == "exception" and _is_about_tracer(argument[1])
        return in_frame

    sys.settrace(on_call)
    try:
        yield events
    finally:
        sys.settrace(previous)


def _is_about_tracer(error: BaseException) -> bool:
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    if isinstance(error, AttributeError):  # Libraries ask all sorts of things with hasattr.
        return isinstance(error.obj, jax.core.Tracer) and hasattr(np.ndarray, error.name or "")
    return isinstance(error, TypeError) and any(word in str(error) for word in ("JAX", "Tracer"))
