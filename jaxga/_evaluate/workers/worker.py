"""What runs in a worker process, and the replies that it sends."""

import contextlib
import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxga._evaluate.workers import module_state
from jaxga._runtime.versions import x64_enabled

# The settings of JAX that change what a function returns or raises.
_JAX_SETTINGS = (
    "jax_debug_infs",
    "jax_debug_nans",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)


class Failure(NamedTuple):
    """An exception on its way to the parent. Plain pickling loses or alters many."""

    whole: bytes | None  # Where pickling keeps it as it is.
    kind: type[BaseException]
    args: tuple[Any, ...]
    attributes: dict[str, Any]
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        whole = None
        with contextlib.suppress(Exception):
            copy = pickle.loads(data := cloudpickle.dumps(error))
            whole = data if type(copy) is type(error) and str(copy) == str(error) else None
        kind = next(each for each in type(error).__mro__ if _sendable(each) is each)
        attributes = {name: _sendable(value) for name, value in vars(error).items()}
        trace = "".join(traceback.format_exception(error))
        return cls(whole, kind, tuple(map(_sendable, error.args)), attributes, trace)

    def rebuilt(self) -> BaseException:
        """Returns the exception, with the worker's traceback as its cause."""
        if self.whole is not None:
            error = pickle.loads(self.whole)
        else:  # Its __init__ takes other arguments than it keeps, so that is passed over.
            error = self.kind.__new__(self.kind, *self.args)
            error.args = self.args
            vars(error).update(self.attributes)
        error.__cause__ = RuntimeError(f"in a worker:\n{self.trace}")
        return error


Reply = tuple[Any, Failure | None]


def modes() -> tuple[dict[str, Any], Any]:
    """Returns how JAX and NumPy compute in this thread, for a worker to do the same."""
    settings = {name: getattr(jax.config, name) for name in _JAX_SETTINGS}
    return settings | {"jax_enable_x64": x64_enabled()}, np.geterr()


def serve(pipe: Any, lifeline: Any) -> None:
    """Answers the parent: with a survey of modules, then by loading f, then with f's values."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends us.
    if hasattr(os, "setsid"):
        os.setsid()  # The programs that f starts join our process group, and end with it.
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        (settings, float_errors), modules = pipe.recv()
        _reply(pipe, _attempt(lambda: _survey(settings, float_errors, modules)))
        changes, code = pipe.recv()
        function, failure = _attempt(lambda: _load(changes, code))
        del changes, code
        _reply(pipe, (None, failure))
        while True:
            _reply(pipe, _call_each(function, pipe.recv()))
    _end_with_parent(lifeline)


def _survey(settings: dict[str, Any], float_errors: Any, modules: list[str]) -> Any:
    for name, value in settings.items():
        jax.config.update(name, value)
    np.seterr(**{k: v for k, v in float_errors.items() if v not in ("call", "log")})
    return module_state.survey(modules)


def _load(changes: Any, code: bytes) -> Any:
    module_state.apply(changes)
    return pickle.loads(code)


def _call_each(function: Callable[[Any], Any], items: list[Any]) -> Reply:
    values = []
    try:
        for item in items:
            value = function(item)
            values.append(value if isinstance(value, float) else _sendable(value))
    except BaseException as error:
        return values, Failure.of(error)
    return values, None


def _attempt(action: Callable[[], Any]) -> Reply:
    try:
        return action(), None
    except BaseException as error:
        return None, Failure.of(error)


def _reply(pipe: Any, reply: Reply) -> None:
    for stream in (sys.stdout, sys.stderr):  # We end by a signal, which flushes nothing.
        with contextlib.suppress(Exception):
            stream.flush()
    pipe.send_bytes(cloudpickle.dumps(reply))


def _sendable(value: Any) -> Any:
    """Returns a value if it survives pickling, or else its text."""
    try:
        pickle.loads(cloudpickle.dumps(value))
    except Exception:
        return repr(value)
    return value


def _end_with_parent(lifeline: Any) -> None:
    """Waits for the parent's end of a pipe to close, as it does however the parent ends."""
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv()
    if hasattr(os, "killpg"):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)
