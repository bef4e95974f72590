"""Reduces the settings of a JAX operation to values that are equal only if they act alike."""

import contextvars
import dataclasses
import functools
import hashlib
import os
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxga._runtime.internals import bind

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_MOST_NESTED_FUNCTIONS = 8
_OUTLINES: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()
_IN_RULE = contextvars.ContextVar("in_rule", default=False)


def is_part_of_jax(jaxpr: Any) -> bool:
    """Says whether a jaxpr was traced from one of JAX's own functions, such as `jnp.where`."""
    return _JAX_FOLDER in (jaxpr.debug_info.func_src_info or "")


def of_operation(equation: Any) -> Hashable:
    """Describes what one equation of a jaxpr does to its inputs."""
    name, params = equation.primitive.name, equation.params
    if name in ("custom_jvp_call", "custom_vjp_call"):
        # The rules are new Python objects in every trace, so we compare what they compute.
        params = {"jaxpr": params["call_jaxpr"], "derivative": _of_derivative(equation)}
    settings = tuple((key, _of_setting(value)) for key, value in params.items())
    return equation.primitive, settings, equation.ctx


def of_array(value: Any) -> Hashable:
    """Describes an array or a number by its contents."""
    if isinstance(value, jax.core.Tracer):
        return _Same(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _of_jaxpr(jaxpr: Any) -> Hashable:
    if (known := _OUTLINES.get(jaxpr)) is not None:
        return known
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, of_array(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def names(*groups: Any) -> Hashable:
        return tuple(tuple(map(name, group)) for group in groups)

    inputs = names(jaxpr.constvars, jaxpr.invars)
    steps = tuple((of_operation(step), names(step.invars, step.outvars)) for step in jaxpr.eqns)
    outline = inputs, steps, names(jaxpr.outvars)
    if is_part_of_jax(jaxpr) and not _IN_RULE.get():  # These come up in trace after trace.
        _OUTLINES[jaxpr] = outline
    return outline


def _of_derivative(equation: Any) -> Hashable:
    """Describes a custom derivative rule by the code of the gradient that it gives."""
    if _IN_RULE.get():  # A rule often calls its own function.
        return None

    def differentiable_outputs(*inputs: Any) -> list[Any]:
        outputs = bind(equation.primitive, equation.params, inputs)
        return [out for out in outputs if jax.dtypes.issubdtype(out.dtype, np.inexact)]

    def gradient(*inputs: Any) -> Any:
        outputs, pull_back = jax.vjp(differentiable_outputs, *inputs)
        return pull_back(outputs)

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    token = _IN_RULE.set(True)
    try:
        return _of_setting(jax.make_jaxpr(gradient)(*shapes))
    except Exception:  # The rule is the user's code, and only a gradient needs it to work.
        return None
    finally:
        _IN_RULE.reset(token)


def _of_setting(value: Any, depth: int = 0) -> Any:
    if isinstance(value, ClosedJaxpr):
        return _of_jaxpr(value.jaxpr), tuple(map(of_array, value.consts))
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value)
    if isinstance(value, tuple):
        return type(value), *(_of_setting(item, depth) for item in value)
    if isinstance(value, float | complex | np.generic):
        return type(value), of_array(value)  # By its bits, since 0.0 == -0.0 and nan != nan.
    if isinstance(value, jax.core.Tracer):  # A callback that reads `x.dtype` has closed over x.
        return value.aval
    if callable(value) and depth < _MOST_NESTED_FUNCTIONS and (parts := _parts_of(value)):
        return type(value), _of_setting(parts, depth + 1)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


def _parts_of(callback: Any) -> tuple[Any, ...]:
    """Takes a callback apart, so that a lambda that f makes anew on each call stays the same."""
    if isinstance(callback, functools.partial):
        return callback.func, callback.args, tuple(callback.keywords.items())
    if isinstance(callback, types.FunctionType):
        try:
            closure = [cell.cell_contents for cell in callback.__closure__ or ()]
        except ValueError:  # A variable that is not assigned yet.
            return ()
        if callback.__code__.co_filename.startswith(_JAX_FOLDER):  # Its wrappers change no dict.
            closure = [tuple(item.items()) if type(item) is dict else item for item in closure]
        defaults = callback.__defaults__, tuple((callback.__kwdefaults__ or {}).items())
        return callback.__code__, callback.__globals__, defaults, *closure
    if dataclasses.is_dataclass(callback) and type(callback).__module__.startswith("jax."):
        return tuple(getattr(callback, field.name) for field in dataclasses.fields(callback))
    return ()


class _Same:
    """Is equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
