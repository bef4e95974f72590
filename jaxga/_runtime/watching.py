"""Sees what a function does while it runs, beyond its result.

A caught error, a callback or a draw from the operating system leaves no mark afterwards. So while
we watch, the few functions that these pass through are wrapped in one that takes a note. Python's
own hooks are left to debuggers, profilers and coverage tools.
"""

import contextlib
import dataclasses
import random
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxga._runtime.internals import CALLBACK_PRIMITIVES
from jaxga._runtime.reach import is_foundation


@dataclasses.dataclass
class Events:
    """What happened in this thread while `watching`. Read it after the block."""

    callback: bool = False  # The code asked JAX to call back into Python.
    entropy: bool = False  # It drew random numbers from the operating system.
    refusal: bool = False  # It met an error about a tracer, and may have caught it.
    errors: list[BaseException] = dataclasses.field(default_factory=list)


_watchers: dict[int, list[Events]] = {}  # By thread, with the innermost last.
_wrappers = contextlib.ExitStack()
_lock = threading.Lock()


@contextlib.contextmanager
def watching() -> Iterator[Events]:
    """Notes the events of this thread. They also count for any block around this one."""
    events, thread = Events(), threading.get_ident()
    with _lock:
        if not _watchers:
            _wrap_all()
        blocks = _watchers.setdefault(thread, [])
        blocks.append(events)
    try:
        yield events
    finally:
        events.refusal |= any(map(_reached_the_user, events.errors))
        events.errors.clear()  # They hold tracers.
        for outer in blocks:
            outer.callback |= events.callback
            outer.entropy |= events.entropy
            outer.refusal |= events.refusal
        with _lock:
            blocks.pop()
            if not blocks:
                del _watchers[thread]
            if not _watchers:
                _wrappers.close()


def _wrap_all() -> None:
    for kind in (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        _wrap(kind, "__init__", lambda error, *_: _current().errors.append(error))
    for name in ("__setitem__", "__getattr__", "__format__"):  # These raise Python's own errors.
        _wrap(jax.core.Tracer, name)
    for primitive in CALLBACK_PRIMITIVES:
        _wrap(primitive, "bind", lambda *_: setattr(_current(), "callback", True))
    # Every unseeded generator of NumPy's starts from this.
    _wrap(random, "_urandom", lambda *_: setattr(_current(), "entropy", True))


def _wrap(owner: object, name: str, note: Callable[..., None] = lambda *_: None) -> None:
    """Makes a function call `note` first, and keep any error that it raises."""
    original = getattr(owner, name)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        note(*args)
        try:
            return original(*args, **kwargs)
        except (TypeError, AttributeError) as error:
            # Libraries ask for all sorts of attributes, which no array has.
            if name != "__getattr__" or hasattr(np.ndarray, args[1]):
                _current().errors.append(error)
            raise

    if name in vars(owner):
        _wrappers.callback(setattr, owner, name, original)
    else:
        _wrappers.callback(delattr, owner, name)
    setattr(owner, name, wrapper)


def _current() -> Events:
    return (_watchers.get(threading.get_ident()) or [Events()])[-1]


def _reached_the_user(error: BaseException) -> bool:
    """JAX catches errors of its own in the ordinary course of a trace."""
    frames = traceback.walk_tb(error.__traceback__)
    return not all(is_foundation(frame.f_globals) for frame, _ in frames)
