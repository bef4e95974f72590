"""The user's variables, and the flat vector that is searched in their place.

A point has three forms. The search works on a *vector*. Undoing any logarithms gives the *flat*
point, and the layout then gives *x*, the array or pytree that f takes.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._layout import Layout, in_key_order, unsorted_key_order
from jaxga._problem import precision
from jaxga._problem.bounds import read_bounds
from jaxga._problem.log_scale import LogScale
from jaxga.algorithms.starting import checked_x0
from jaxga.spaces import Bounded
from jaxga.spaces._box import Box, parse_box
from jaxga.spaces._trees import parse_trees


class Ranges(NamedTuple):
    """The arguments of a space of flat vectors."""

    lower: np.ndarray
    upper: np.ndarray
    step: np.ndarray
    periodic: Any


@dataclasses.dataclass(frozen=True)
class Variables:
    """Checked bounds, grids and starting points."""

    layout: Layout
    first: np.ndarray  # The least and the greatest value of each variable, on its grid if any.
    last: np.ndarray
    step: np.ndarray
    scale: LogScale | None
    searched: Ranges
    x0: np.ndarray | None  # As vectors.

    @property
    def has_leaf_dtypes(self) -> bool:
        return any(dtype is not None for dtype in self.layout.dtypes)

    @property
    def widest(self) -> np.dtype:
        """The best precision that x can hold."""
        narrow = all(dtype is not None for dtype in self.layout.dtypes)
        return precision.SINGLE if narrow else precision.DOUBLE

    @property
    def grid_size(self) -> int | None:
        """The number of points, or None if any variable is continuous."""
        spans = self.last - self.first
        if (spans[self.step == 0] > 0).any():
            return None
        steps = np.round(spans / np.where(self.step > 0, self.step, 1))
        return math.prod(int(count) + 1 for count in steps)

    def flat_of(self, vectors: np.ndarray) -> np.ndarray:
        """Returns new float64 arrays, which f is free to change."""
        flat = np.array(vectors, np.float64)
        if self.scale is not None:
            flat = self.scale(flat)
        # float32 cannot hold a grid value or a pinned variable such as 0.1.
        return self._onto_grid(flat) if vectors.dtype == np.float32 else flat

    def x_of(self, vectors: np.ndarray) -> Any:
        return self.layout.unflatten(self.flat_of(vectors))

    def scattered(self, count: int) -> np.ndarray:
        """Returns some flat points, the same on every call."""
        lower, upper = self.searched[:2]
        shares = np.arange(1, count * len(lower) + 1).reshape(count, -1) ** 2 * 2**0.5 % 1
        return self._onto_grid(self.flat_of(lower + shares * (upper - lower)))

    def _onto_grid(self, flat: np.ndarray) -> np.ndarray:
        step = np.where(self.step > 0, self.step, 1)
        flat = np.where(self.step > 0, np.round(flat / step) * step, flat)
        return np.clip(flat, self.first, self.last)


def read_variables(
    bounds: Any,
    x0: Any = None,
    *,
    step: Any = None,
    integrality: Any = None,
    periodic: Any = None,
    log: Any = None,
    leaf_dtypes: bool = True,
) -> Variables:
    """Checks the settings in the user's own terms. Without `leaf_dtypes`, all of x is float64."""
    lower, upper = read_bounds(bounds, x0)
    with precision.scope(precision.DOUBLE):
        box, layout = _parse(lower, upper, step, integrality, periodic, leaf_dtypes)
        space = Bounded(box.lower, box.upper)
        x0 = checked_x0(space if layout.flat else space.replace(layout=layout), x0)
    grid: Any = box.grid or (np.zeros(layout.size), box.lower, box.upper)
    step, first, last = grid
    searched = Ranges(np.asarray(box.lower), np.asarray(box.upper), step, box.periodic)
    marked = _marked(log, layout, searched)
    if not marked.any():
        return Variables(layout, first, last, step, None, searched, x0)

    exact = np.vstack([first, last] if x0 is None else [first, last, x0])
    scale = LogScale(marked=marked, first=first, last=last, step=step, exact=exact)
    # A logarithmic grid is uneven, so its variable is searched as continuous and then rounded.
    margin = np.where(first < last, step / 2, 0)
    low = np.where(marked, first - margin, searched.lower)
    high = np.where(marked, last + margin, searched.upper)
    low, high = scale.logarithms(low), scale.logarithms(high)
    searched = Ranges(low, high, step * ~marked, box.periodic)
    x0 = None if x0 is None else np.clip(scale.logarithms(x0), *searched[:2])
    return Variables(layout, first, last, step, scale, searched, x0)


def _parse(
    lower: Any, upper: Any, step: Any, integrality: Any, periodic: Any, leaf_dtypes: bool
) -> tuple[Box, Layout]:
    if all(isinstance(side, np.ndarray) and side.ndim == 1 for side in (lower, upper)):
        if 1 in (len(lower), len(upper)):
            lower, upper = np.broadcast_arrays(lower, upper)
        box, layout = parse_box(lower, upper, step, integrality, periodic, float), None
    else:
        if not leaf_dtypes:
            lower, upper = _in_float64(lower), _in_float64(upper)
        box, layout = parse_trees(lower, upper, None, step, integrality, periodic, float)
    return box, layout or Layout.of(box.lower)


def _in_float64(tree: Any) -> Any:
    wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)
    return in_key_order(wide, unsorted_key_order(tree))


def _marked(log: Any, layout: Layout, ranges: Ranges) -> np.ndarray:
    marks = layout.per_variable("log", False if log is None else log)
    if not np.isin(marks, (0, 1)).all():
        raise ValueError(f"log must hold True or False for each variable, got {log!r}")
    marked = marks != 0
    for bad, problem in [
        (ranges.lower <= 0, "its lower bound must be above 0"),
        (False if ranges.periodic is None else ranges.periodic, "it cannot be periodic too"),
    ]:
        if (marked & bad).any():
            at = int((marked & bad).argmax())
            raise ValueError(
                f"variable {at if layout.flat else layout.name(at)} has bounds "
                f"({ranges.lower[at]}, {ranges.upper[at]}) and log=True: {problem}"
            )
    return marked
