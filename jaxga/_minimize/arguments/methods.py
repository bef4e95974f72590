"""Builds the space and the algorithm that `boundary` and `method` name."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from jaxga import _checks, spaces
from jaxga._minimize.arguments.bounds import Layout
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.chc import CHC
from jaxga.algorithms.dpmbga import DPMBGA
from jaxga.algorithms.emgg import EMGG
from jaxga.algorithms.ga import GA
from jaxga.algorithms.jgg import JGG
from jaxga.algorithms.mgg import MGG
from jaxga.algorithms.portfolio import Portfolio

# Beyond this many variables a multilinear blend, at 2^k calls, would eat the budget.
_MOST_MULTILINEAR = 30

METHODS: dict[str, Callable[[spaces.Space], Algorithm]] = {
    "auto": Portfolio,
    "chc": CHC,
    "mgg": MGG,
    "emgg": EMGG,
    "dpmbga": DPMBGA,
    "ga": GA,
    "jgg": JGG,
}


def _extended(lower: Any, upper: Any, **box: Any) -> spaces.Space:
    interpolation = "multilinear" if len(lower) <= _MOST_MULTILINEAR else "simplex"
    return spaces.Extended(lower, upper, interpolation=interpolation, **box)


BOUNDARIES: dict[str, Callable[..., spaces.Space]] = {
    "clip": partial(spaces.Bounded, repair="clip"),
    "reflect": partial(spaces.Bounded, repair="reflect"),
    "resample": partial(spaces.Bounded, repair="resample"),
    "mirror": spaces.Mirrored,
    "torus": spaces.Torus,
    "quotient": spaces.Quotient,
    "extended": _extended,
}


def build_space(
    boundary: str, lower: Any, upper: Any, layout: Layout, dtype: Any, **grid: Any
) -> spaces.Space:
    """Returns the space. A fault in the bounds names its variable as the user knows it."""
    kind = BOUNDARIES[_checks.choice("boundary", boundary, BOUNDARIES)]
    flat = {name: layout.flatten(name, value) for name, value in grid.items()}
    try:
        return kind(lower, upper, dtype=dtype, **flat)
    except ValueError as error:
        if layout.flat:
            raise
        named = re.sub(r"(?<=^variable )\d+", lambda at: layout.name(int(at[0])), str(error))
        raise ValueError(named) from None


def build_algorithm(method: Any, space: spaces.Space) -> Algorithm:
    """Returns a named algorithm, or the one that a function of the space builds."""
    if not callable(method):
        if isinstance(method, Algorithm):
            raise TypeError(
                "method must be a name or a function of the space, since minimize builds the "
                f"space: pass lambda space: jaxga.{type(method).__name__}(space, ...)"
            )
        return METHODS[_checks.choice("method", method, METHODS)](space)
    algo = method(space)
    if not isinstance(algo, Algorithm) or (algo.space.dim, algo.space.dtype) != (
        space.dim,
        space.dtype,
    ):
        raise TypeError(f"method must return an algorithm on the space it is given, got {algo!r}")
    return algo
