"""Builds the space and the algorithm that `boundary` and `method` name."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from jaxga import _checks, spaces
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

if TYPE_CHECKING:
    from jaxga._search.plan import Plan

Method = Literal["auto", "chc", "mgg", "emgg", "dpmbga", "ga", "jgg", "g3", "de", "es", "openes"]

METHODS: dict[str, Callable[..., Algorithm]] = {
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


# For each method, the settings that give it a batch of so many points, or just under.
_WIDTHS: dict[str, Callable[[int], dict[str, int]]] = {
    "chc": lambda width: {"population_size": 2 * width},
    "mgg": lambda width: {"children": width},
    "emgg": lambda width: {"population_size": width},
    "dpmbga": lambda width: {"population_size": width, "islands": max(1, width // 16)},
    "ga": lambda width: {"population_size": max(width, 60), "children": width},
    "jgg": lambda width: {"children": width},
    "g3": lambda width: {"children": width},
}


def build_algorithm(plan: "Plan", space: spaces.Space, compiled: bool) -> Algorithm:
    """Returns a named algorithm, or the one that a function of the space builds."""
    method = plan.method
    if not callable(method):
        if isinstance(method, Algorithm):
            raise TypeError(
                "method must be a name or a function of the space, since minimize builds the "
                f"space: pass lambda space: jaxga.{type(method).__name__}(space, ...)"
            )
        name, width = _checks.choice("method", method, METHODS), plan.batch_size
        if width is None:
            return METHODS[name](space)
        return METHODS[name](
            space, **_WIDTHS[name](width) if name in _WIDTHS else {"batch_size": width}
        )
    algo = method(space)
    if not isinstance(algo, Algorithm) or (algo.space.dim, algo.space.dtype) != (
        space.dim,
        space.dtype,
    ):
        raise TypeError(f"method must return an algorithm on the space it is given, got {algo!r}")
    return algo
