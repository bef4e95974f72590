"""Checks that a user's operator, a function or a subclass, can be called as its kind is."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxga import _checks


def implements(operator: Any, base: type, method: str) -> bool:
    """Says whether `operator` derives from `base` and does its work in `method`.

    A subclass that overrides `__call__` instead does not count: it is used as a plain function.
    """
    if not isinstance(operator, base):
        return False
    owner = next(cls for cls in type(operator).__mro__ if {method, "__call__"} & vars(cls).keys())
    if owner is base:
        raise missing_method(operator, base, method)
    if method not in vars(owner):
        return False
    _check_arity(f"{owner.__name__}.{method}", getattr(operator, method), _parameters(base, method))
    return True


def as_function(name: str, operator: Any, base: type) -> Any:
    """Returns, as a pytree, a function that takes the arguments of `base.__call__`."""
    function = _checks.function(name, operator)
    _check_arity(name, operator, _parameters(base, "__call__"))
    return function


def missing_method(operator: Any, base: type, method: str) -> NotImplementedError:
    """The error for a subclass of `base` that lacks `method`."""
    return NotImplementedError(
        f"{type(operator).__name__} has no method {method}: a subclass of {base.__name__} must "
        f"define {method}(self, {', '.join(_parameters(base, method))})"
    )


def _parameters(base: type, method: str) -> list[str]:
    return list(inspect.signature(getattr(base, method)).parameters)[1:]


def _check_arity(name: str, function: Callable[..., Any], parameters: list[str]) -> None:
    try:
        # A decorator may change the arguments, so the function that it wraps says nothing.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in callables have no signature.
        return
    try:
        signature.bind(*parameters)
    except TypeError:
        raise TypeError(
            f"{name} is called with ({', '.join(parameters)}), by position, "
            f"but the one given takes ({', '.join(signature.parameters)})"
        ) from None
