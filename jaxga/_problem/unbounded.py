"""Variables with an infinite bound, or with a huge one that stands for none."""

from collections.abc import Callable

import numpy as np

from jaxga._kinds.base import Domain
from jaxga._kinds.number import MOST_EXACT
from jaxga.spaces._box import largest_bound, read_mask, read_step, refuser

# An infinite side is searched up to this many times the size of x0, and at least so far.
_REACH, _LEAST_REACH = 1e30, 1e15
# A finite bound counts as none once it is this many times the size of x0, and of 1.
_HUGE = 1e8
_LARGEST = largest_bound(np.dtype(float))


def closed(
    domain: Domain, x0: np.ndarray | None, name: Callable[[int], str], huge_is_open: bool
) -> tuple[Domain, np.ndarray | None]:
    """Returns finite bounds, and the unit of each variable that `Scale` is to compress, or 0."""
    lower, upper = np.broadcast_arrays(domain.lower, domain.upper)
    refuse, dim = refuser(lower, upper, name), len(lower)
    below, above = lower < -_LARGEST, upper > _LARGEST
    log, periodic, whole = (
        False if (mask := read_mask(key, getattr(domain, key), dim, np)) is None else mask
        for key in ("log", "periodic", "integrality")
    )
    refuse((below | above) & periodic, "a periodic variable needs two finite bounds")
    refuse(below & log, "with log=True, its lower bound must be above 0")
    if x0 is None:
        refuse(below | above, "pass x0, a point to search around, or make both finite numbers")
        return domain, None

    size = np.abs(np.atleast_2d(x0)).max(axis=0)
    unit = np.where(size > np.finfo(float).tiny, size, 1)
    step = np.maximum(read_step(domain.step, dim, np), whole)
    with np.errstate(over="ignore"):
        reach = np.maximum(_REACH * unit, _LEAST_REACH)
        reach = np.minimum(reach, np.where(step > 0, MOST_EXACT * step, np.inf))
        huge = np.maximum(abs(lower), abs(upper)) >= _HUGE * np.maximum(size, 1)
    reach = np.minimum(np.maximum(reach, size), _LARGEST)
    far = (below | above | huge & huge_is_open) & ~np.logical_or(log, periodic)
    lower, upper = np.where(below, -reach, lower), np.where(above, reach, upper)
    return domain._replace(lower=lower, upper=upper), unit * far if far.any() else None
