"""The user's variables, and the flat vector that is searched in their place.

A point has three forms. The search works on a *vector* of genes. Undoing their `Scale` gives the
*flat* point, and the layout then gives *x*, the array or pytree that f takes.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks, spaces
from jaxga._kinds.base import Domain
from jaxga._kinds.options import spelling
from jaxga._kinds.permutation import evenly_spaced
from jaxga._layout import Layout
from jaxga._plain import Labels, refuse_units, shared_labels
from jaxga._problem import precision, unbounded
from jaxga._problem.bounds import Bounds, read_bounds, refuse_tracers
from jaxga.spaces._box import read_bounds_of
from jaxga.spaces._named import flatten_named
from jaxga.spaces._points import check_inside, flat_points
from jaxga.spaces._scale import Scale, rescaled
from jaxga.spaces._trees import flatten_trees, parse_leaves

Boundary = Literal["clip", "reflect", "resample", "mirror", "torus", "quotient", "extended"]
Description = dict[str, str]

# Beyond this many variables a multilinear blend, at 2^k calls, would eat the budget.
_MOST_MULTILINEAR = 30
_OPEN = "the scale of the unbounded variables, which x0 sets,"


def _extended(lower: np.ndarray, upper: np.ndarray, **box: Any) -> spaces.Space:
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


class Ranges(NamedTuple):
    """The arguments of a space of flat vectors."""

    lower: np.ndarray
    upper: np.ndarray
    step: np.ndarray
    periodic: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class Variables:
    """Checked bounds, grids and starting points."""

    layout: Layout
    labels: Labels | None  # Of bounds that came from pandas.
    lower: np.ndarray  # The bounds as they were given, so perhaps infinite.
    upper: np.ndarray
    first: np.ndarray  # The least and the greatest value of each variable, on its grid if any.
    last: np.ndarray
    step: np.ndarray
    scale: Scale | None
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
        for start, stop in self._orders:
            spans[start:stop] = 0
        if (spans[self.step == 0] > 0).any():
            return None
        steps = np.round(spans / np.where(self.step > 0, self.step, 1))
        orders = math.prod(math.factorial(stop - start) for start, stop in self._orders)
        return orders * math.prod(int(count) + 1 for count in steps)

    def space(self, boundary: str, dtype: np.dtype) -> spaces.Space:
        """Returns the space of flat vectors that is searched."""
        kind = BOUNDARIES[_checks.choice("boundary", boundary, BOUNDARIES)]
        lower, upper, step, periodic = self.searched
        space = kind(lower, upper, step=step, periodic=periodic, dtype=dtype)
        return space.replace(
            _option_counts=self.layout.option_counts,
            _orders=self._orders,
            _grid_scale=None if self.scale is None else self.scale.of_grids(dtype),
        )

    def flat_of(self, vectors: np.ndarray) -> np.ndarray:
        """Returns new float64 arrays, which f is free to change. Equal x have equal ones."""
        flat = np.array(vectors, np.float64)
        if self.scale is not None:
            flat = self.scale(flat)
        for start, stop in self._orders:
            flat[..., start:stop] = evenly_spaced(flat[..., start:stop])
        # float32 cannot hold a grid value or a pinned variable such as 0.1.
        return self._onto_grid(flat) if vectors.dtype == np.float32 else flat

    def x_of(self, vectors: np.ndarray) -> Any:
        """Returns x for a vector, or x with a leading axis for a stack of them."""
        flat = self.flat_of(vectors)
        try:
            return self.layout.unflatten(flat)
        except Exception:  # A class that checks its fields may refuse to hold several points.
            if flat.ndim == 1:
                raise
            return list(map(self.layout.unflatten, flat))

    def checked_flat(self, x: Any, name: str) -> np.ndarray:
        """Returns one x as a flat point, and refuses one that f could not have been given."""
        if self.labels is not None:
            shared_labels({name: x}, self.labels)
        with precision.scope(precision.DOUBLE):
            flat = np.asarray(flat_points(name, x, self.layout, len(self.step), precision.DOUBLE))
        if flat.ndim > 1:
            raise ValueError(f"{name} must be one point, but holds {len(flat)}")
        check_inside(name, flat, self.lower, self.upper, self.layout)
        nearest = self._onto_grid(flat)
        # float32 may have rounded a value of the grid.
        slack = np.minimum(1e-6 * np.maximum(abs(flat), self.step), self.step / 4)
        if (off := abs(nearest - flat) > np.maximum(slack, abs(np.spacing(flat)))).any():
            at = int(off.argmax())
            raise ValueError(
                f"{name}{self.layout.name(at)[1:]} = {flat[at]} is not a value that the search "
                f"can take: the nearest is {nearest[at]}"
            )
        return nearest

    def vector_of(self, x: Any, name: str) -> np.ndarray:
        """Inverts `x_of` for one checked point. A scaled variable may come back a few bits off."""
        return _vectors(self.checked_flat(x, name), self.scale, self.searched)

    def columns(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Returns a column for each variable, under its name, as `pandas.DataFrame` takes them."""
        columns = self.layout.columns(self.flat_of(vectors).reshape(-1, len(self.step)))
        names = list(map(str, self.labels or ()))
        is_usable = len(set(names)) == len(columns)
        return dict(zip(names, columns.values(), strict=True)) if is_usable else columns

    def description(self) -> Description:
        """Spells what the space's arrays do not show, in the same words in every process."""
        found, scale = {}, self.scale
        for coding, part in zip(self.layout.codings, self.layout.parts, strict=False):
            found[coding.name] = coding.describe()
            if scale is not None and scale.log[part].any():
                found[coding.name] += f", log=True, step={spelling(self.step[part].tolist())}"
        if scale is not None and scale.unit is not None:
            found[_OPEN] = spelling(np.array([scale.unit, self.first, self.last, self.step]))
        return found

    def difference(self, stored: Mapping[str, str]) -> str | None:
        """Names the first variable that differs from a stored `description`, if any does."""
        here = self.description()
        for name in here | dict(stored):
            if here.get(name) != stored.get(name):
                if name == _OPEN:
                    return f"{name} differs"
                then, now = (each.get(name, "missing") for each in (stored, here))
                return f"variable {name} is {then} there and {now} here"
        return None

    def unbounded_at(self, vector: np.ndarray) -> str | None:
        """Names a variable that has gone as far as an infinite side is searched, if any has."""
        flat = self.flat_of(vector)
        below = np.isinf(self.lower) & (flat <= self.first / 2)
        ended = below | np.isinf(self.upper) & (flat >= self.last / 2)
        return self.layout.name(int(ended.argmax())) if ended.any() else None

    def hint(self, error: BaseException) -> str | None:
        """Returns a note for an error of f's that came from reading a plain array by name."""
        by_key = isinstance(error, IndexError) and "only integers" in str(error)
        by_attribute = isinstance(error, AttributeError) and isinstance(error.obj, np.ndarray)
        if not self.layout.flat or not (by_key or (by_attribute and self.labels)):
            return None
        example = "dict(zip(lower.index, zip(lower, upper)))" if self.labels else "{'a': (0, 1)}"
        return f"x is a plain array. For named variables, pass a dict as the bounds: {example}"

    def scattered(self, count: int) -> np.ndarray:
        """Returns some flat points, the same on every call."""
        lower, upper = self.searched[:2]
        if self.x0 is not None:  # Most of an unbounded range is where f overflows.
            start, ends = np.atleast_2d(self.x0)[0], (lower, upper)
            far = np.isinf(self.upper - self.lower)
            if self.scale is not None and self.scale.unit is not None:
                far |= self.scale.unit > 0
            lower, upper = (
                np.where(far, np.clip(end, start - 0.5, start + 0.5), end) for end in ends
            )
        shares = np.arange(1, count * len(lower) + 1).reshape(count, -1) ** 2 * 2**0.5 % 1
        return self._onto_grid(self.flat_of(lower + shares * (upper - lower)))

    @cached_property
    def _orders(self) -> tuple[tuple[int, int], ...]:
        return self.layout.orders

    def _onto_grid(self, flat: np.ndarray) -> np.ndarray:
        step = np.where(self.step > 0, self.step, 1)
        flat = np.where(self.step > 0, np.round(flat / step) * step, flat)
        return np.clip(flat, self.first, self.last)


def read_variables(
    bounds: Bounds,
    x0: PyTree[Any] | None = None,
    *,
    step: PyTree[ArrayLike] | None = None,
    integrality: PyTree[ArrayLike] | None = None,
    periodic: PyTree[ArrayLike] | None = None,
    log: PyTree[ArrayLike] | None = None,
    leaf_dtypes: bool = True,
    stored: Mapping[str, str] | None = None,
) -> Variables:
    """Checks the settings in the user's own terms.

    Without `leaf_dtypes`, all of x is float64. `stored` is the `description` of a search that is
    to go on, and empty if it has none: huge bounds then stay linear if they were so there.
    """
    settings = {"step": step, "integrality": integrality, "periodic": periodic, "log": log}
    for key, value in settings.items():
        refuse_units(key, value)
    with precision.scope(precision.DOUBLE):
        given, layout, labels = _flatten(bounds, x0, settings, leaf_dtypes)
        name = str if layout.flat else layout.name
        refuse_tracers(given)
        if x0 is not None:
            points = flat_points("x0", x0, layout, layout.size, precision.DOUBLE)
            refuse_tracers(points)
            x0 = np.asarray(points)
        size = None if x0 is None else np.where(np.isfinite(x0), x0, 0)
        domain, unit = unbounded.closed(given, size, name, stored is None or _OPEN in stored)
        box = parse_leaves(domain, layout, precision.DOUBLE)
    grid: Any = box.grid or (np.zeros(layout.size), box.lower, box.upper)
    lower, upper = (
        np.where(closed == written, inner, sign * np.inf)
        for closed, written, inner, sign in zip(
            domain[:2], given[:2], box[:2], (-1, 1), strict=True
        )
    )
    if x0 is not None:
        check_inside("x0", x0, np.asarray(box.lower), np.asarray(box.upper), layout)
    genes, scale = rescaled(box, domain.log, name, unit, x0)
    searched = Ranges(genes.lower, genes.upper, np.asarray(genes.step), genes.periodic)
    if x0 is not None and scale is not None:
        x0 = _vectors(x0, scale, searched)
    return Variables(layout, labels, lower, upper, grid[1], grid[2], grid[0], scale, searched, x0)


def _flatten(
    bounds: Bounds, x0: Any, settings: dict[str, Any], leaf_dtypes: bool
) -> tuple[Domain, Layout, Labels | None]:
    """Returns bounds with an entry a variable, from any of their forms."""
    if isinstance(bounds, Mapping):
        return *flatten_named(Domain(bounds, None, **settings), pure=False), None
    lower, upper, labels = read_bounds(bounds, x0)
    labels = shared_labels({"lower": lower, "upper": upper, **settings, "x0": x0}, labels)
    if not all(isinstance(side, np.ndarray) and side.ndim == 1 for side in (lower, upper)):
        given = Domain(lower, upper, **settings)
        return *flatten_trees(given, None, precision.DOUBLE, leaf_dtypes)[:2], None
    if 1 in (len(lower), len(upper)):
        lower, upper = np.broadcast_arrays(lower, upper)
    lower, upper = read_bounds_of(lower, upper, np)
    layout, given = Layout.of(lower), Domain(lower, upper, **settings)
    return given._replace(log=layout.per_variable("log", given.log)), layout, labels


def _vectors(flat: np.ndarray, scale: Scale | None, searched: Ranges) -> np.ndarray:
    return flat if scale is None else np.clip(scale.genes(flat), searched.lower, searched.upper)
