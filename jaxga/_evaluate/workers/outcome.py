"""What a call of f gave, in a form that arrives whole from another process."""

import contextlib
import dataclasses
import pickle
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

Function = Callable[[Any], Any]
Catching = type[BaseException] | tuple[type[BaseException], ...]


@dataclasses.dataclass(slots=True)
class Outcome:
    """A call's value, or else the error with which it raised, timed out or killed its process."""

    value: Any
    error: BaseException | None
    seconds: float

    def __reduce__(self) -> tuple[Callable[..., "Outcome"], tuple[object, ...]]:
        if self.error is None:
            return Outcome, (self.value, None, self.seconds)
        return _failed, (_dumps(_Failure.of(self.error)), self.seconds)


def attempt(function: Function, item: object, catching: Catching = Exception) -> Outcome:
    """Calls a function, and times it."""
    began = time.perf_counter()
    try:
        return Outcome(function(item), None, time.perf_counter() - began)
    except catching as error:
        return Outcome(None, error, time.perf_counter() - began)


def timed_out(timeout: float) -> Outcome:
    """Returns the outcome of a call that took too long."""
    return Outcome(None, TimeoutError(f"f did not return within timeout={timeout:g} s"), timeout)


def _failed(failure: bytes, seconds: float) -> Outcome:
    return Outcome(None, pickle.loads(failure).rebuilt(), seconds)


class _Failure(NamedTuple):
    """An exception on its way to the parent. Plain pickling loses or alters many."""

    whole: bytes | None  # Where pickling keeps it as it is.
    kind: type[BaseException]
    args: tuple[object, ...]
    attributes: dict[str, object]
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "_Failure":
        whole = None
        with contextlib.suppress(Exception):
            copy = pickle.loads(data := _dumps(error))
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


def _dumps(value: object) -> bytes:
    """Names a class where it can, since a forked worker shares the script's classes by name."""
    try:
        return pickle.dumps(value)
    except Exception:
        return cloudpickle.dumps(value)


def _sendable(value: object) -> object:
    """Returns a value if it survives pickling, or else its text."""
    try:
        pickle.loads(_dumps(value))
    except Exception:
        return repr(value)
    return value
