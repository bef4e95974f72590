"""Reads a callback in any of SciPy's forms."""

import inspect
from collections.abc import Callable

from jaxga._search.result import MinimizeResult

Callback = Callable[[MinimizeResult], object]

_NAMES_OF_A_RESULT = ("intermediate_result", "result", "res", "r")


def read_callback(callback: Callable[..., object] | None) -> Callback | None:
    """Returns a function of the result so far."""
    if callback is None:
        return None
    try:
        signature = inspect.signature(callback)
        names = list(signature.parameters)
        if names[1:2] == ["convergence"] and names[0] not in _NAMES_OF_A_RESULT:
            # SciPy's measure belongs to its own population. 0 stands for "not converged".
            return lambda result: callback(result.x, convergence=0.0)
        first = signature.parameters.get("intermediate_result")
        if first is not None and first.kind is first.KEYWORD_ONLY:
            signature.bind(intermediate_result=None)
            return lambda result: callback(intermediate_result=result)
        signature.bind(None)
    except ValueError:  # A built-in that does not tell its signature.
        pass
    except TypeError as error:
        raise TypeError(
            "callback must be a function of one argument, the result so far, as in "
            f"callback=lambda result: print(result.x, result.fun), got {callback!r}"
        ) from error
    return callback
