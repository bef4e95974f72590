"""Builds the space and the algorithm that `boundary` and `method` name."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from jaxga import _checks, spaces
from jaxga._problem.variables import Variables
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.chc import CHC
from jaxga.algorithms.de import DE
from jaxga.algorithms.dpmbga import DPMBGA
from jaxga.algorithms.emgg import EMGG
from jaxga.algorithms.es import ES
from jaxga.algorithms.g3 import G3
from jaxga.algorithms.ga import GA
from jaxga.algorithms.jgg import JGG
from jaxga.algorithms.mgg import MGG
from jaxga.algorithms.openes import OpenES
from jaxga.algorithms.portfolio import Portfolio

Method = Literal["auto", "chc", "mgg", "emgg", "dpmbga", "ga", "jgg", "g3", "de", "es", "openes"]
Boundary = Literal["clip", "reflect", "resample", "mirror", "torus", "quotient", "extended"]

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
    "g3": G3,
    "de": DE,
    "es": ES,
    "openes": OpenES,
}


def _extended(lower: Any, upper: Any, **box: Any) -> spaces.Space:
    interpolation: Any = "multilinear" if len(lower) <= _MOST_MULTILINEAR else "simplex"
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


def build_space(boundary: str, variables: Variables, dtype: np.dtype) -> spaces.Space:
    """Returns the space of flat vectors that is searched."""
    kind = BOUNDARIES[_checks.choice("boundary", boundary, BOUNDARIES)]
    lower, upper, step, periodic = variables.searched
    return kind(lower, upper, step=step, periodic=periodic, dtype=dtype)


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
