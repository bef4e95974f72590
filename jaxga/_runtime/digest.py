"""Names a jaxpr by what it computes."""

import enum
import hashlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

_MOST_REMEMBERED = 64
_PLAIN = (type(None), int, str, np.integer, np.dtype, enum.Enum, jax.sharding.Sharding)


class Digest(NamedTuple):
    """A hash of lowered code. The host callbacks that it may have do not show in the hash."""

    sha256: bytes
    calls_host: bool


class _NotPlainError(Exception):
    """The jaxpr holds a function, an array or something else that only lowering can compare."""


_BY_OUTLINE: dict[Hashable, Digest] = {}


def digest(jaxpr: Any) -> Digest:
    """Lowers the jaxpr, which takes several times as long as tracing, unless it is a known one."""
    try:
        outline = _outline(jaxpr)
    except _NotPlainError:
        return _of_lowered(jaxpr)
    if (known := _BY_OUTLINE.get(outline)) is None:
        if len(_BY_OUTLINE) >= _MOST_REMEMBERED:
            _BY_OUTLINE.clear()
        known = _BY_OUTLINE[outline] = _of_lowered(jaxpr)
    return known


def _of_lowered(jaxpr: Any) -> Digest:
    abstract = [
        [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]
        for variables in (jaxpr.constvars, jaxpr.invars)
    ]
    program = jax.jit(lambda cs, xs: jax.core.eval_jaxpr(jaxpr, cs, *xs), keep_unused=True)
    text = program.lower(*abstract).as_text()
    return Digest(hashlib.sha256(text.encode()).digest(), "callback" in text)


def _outline(jaxpr: Any) -> Hashable:
    """Returns a value that is equal only for jaxprs of the same operations, wired the same way."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        kind = atom.aval
        if not isinstance(atom, Literal):
            return kind, numbers.setdefault(atom, len(numbers))
        if kind.shape or not isinstance(kind.dtype, np.dtype):
            raise _NotPlainError
        return kind, np.asarray(atom.val, kind.dtype).tobytes()

    def names(*groups: Any) -> Hashable:
        return tuple(tuple(map(name, group)) for group in groups)

    def operation(equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name == "jit":  # Its other settings change no value.
            params = {"jaxpr": params["jaxpr"]}
        wires = names(equation.invars, equation.outvars)
        return equation.primitive, _setting(tuple(params.items())), wires

    inputs = names(jaxpr.constvars, jaxpr.invars)
    return inputs, tuple(map(operation, jaxpr.eqns)), names(jaxpr.outvars)


def _setting(value: Any) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_setting, value))
    if isinstance(value, ClosedJaxpr) and not value.consts:
        return _outline(value.jaxpr)
    if not isinstance(value, _PLAIN):
        raise _NotPlainError
    return type(value).__name__, value
