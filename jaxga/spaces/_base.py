"""What every space has in common."""

from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float, PyTree

from jaxga._engine.ranking import DEFAULT_RANKING, Ranked, Ranking
from jaxga._kernels import random
from jaxga._kernels.xla import greater, lesser
from jaxga._kinds.base import Domain
from jaxga._layout import Layout
from jaxga._objective import Objective, score_each
from jaxga._plain import Labels
from jaxga._pytree import Frozen
from jaxga.spaces._box import Grid
from jaxga.spaces._reading import read_space
from jaxga.spaces._scale import Scale


def along(vector: Any, like: Array) -> Array:
    """Shapes one value a variable so that it broadcasts against `like` under strict rank rules."""
    return jnp.asarray(vector).reshape((1,) * (like.ndim - 1) + (-1,))


def clip(values: Array, lower: Any, upper: Any) -> Array:
    """Clips the last axis to per-variable limits. NaN goes to the lower one."""
    return lesser(greater(values, along(lower, values)), along(upper, values))


def reciprocal(lengths: Any) -> Array:
    """Returns 1 / lengths, and 0 for the zero length of a pinned variable."""
    usable = lengths >= jnp.finfo(lengths.dtype).tiny
    return jnp.where(usable, 1 / jnp.where(usable, lengths, 1), 0)


class BoxOptions(TypedDict, total=False):
    """The keywords that every space takes, for a subclass to pass on."""

    like: PyTree[ArrayLike] | None
    step: PyTree[ArrayLike] | None
    integrality: PyTree[ArrayLike] | None
    periodic: PyTree[ArrayLike] | None
    log: PyTree[ArrayLike] | None
    dtype: DTypeLike | None


class Space(
    Frozen,
    static=("layout", "_labels", "_option_counts", "_orders"),
    optional=("_scale", "_grid_scale"),
):
    """A box of variables, and the geometry in which an algorithm searches it.

    Algorithms breed *genes*, which are in the user's units but may range beyond the box. `decode`
    gives the point of the box that a gene stands for. Every space takes these arguments:

    Args:
        lower, upper: One finite bound a variable, as two sequences or two pytrees; one of the two
            may be a single number. Equal bounds pin a variable. Or `lower` alone is a dict of
            `Real`, `Integer`, `Choice`, `Permutation` and (lower, upper) pairs, which may nest.
        like: A pytree, such as a network's parameters, whose structure, shapes and dtypes x takes.
            One number may then bound a whole leaf, a whole branch, or all of x.
        step: Restricts each variable to the multiples of its step; 0 leaves it continuous.
        integrality: Marks the variables that take whole numbers.
        periodic: Marks the variables, such as angles, whose two bounds are the same point.
        log: Marks the positive variables that span decades, whose genes are their logarithms.
        dtype: float32 or float64. The default is JAX's, or float32 for float32 bounds.

    f, `ask`, `x0` and results have points in the user's terms. `lower`, `upper` and `decode` have
    flat genes, which `unflatten` turns into such points.

    >>> import jax.numpy as jnp, jaxga
    >>> space = jaxga.spaces.Bounded(-2, 2, like={"w": jnp.zeros((2, 3)), "b": jnp.zeros(3)})
    >>> space.dim, space.unflatten(space.lower)["w"].shape
    (9, (2, 3))
    """

    lower: Array
    upper: Array
    grid: Grid | None
    periodic: Array | None
    layout: Layout | None = None  # None if x is a plain vector.
    _scale: Scale | None  # None if every gene is in its variable's own units.
    # In `minimize`, which applies the scale itself: how that rounds genes to uneven grids.
    _grid_scale: Scale | None
    _labels: Labels | None = None  # Of bounds that came from pandas, for `x0` to agree with.
    # For each gene, how many unordered options it picks among, or 0. None if there is no choice.
    _option_counts: tuple[int, ...] | None = None
    # For each permutation, the (start, stop) of the genes in [0, 1] whose ranks give its order.
    _orders: tuple[tuple[int, int], ...] = ()

    def __init__(
        self,
        lower: PyTree[ArrayLike],
        upper: PyTree[ArrayLike] | None = None,
        *,
        like: PyTree[ArrayLike] | None = None,
        step: PyTree[ArrayLike] | None = None,
        integrality: PyTree[ArrayLike] | None = None,
        periodic: PyTree[ArrayLike] | None = None,
        log: PyTree[ArrayLike] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        given = Domain(lower, upper, step, integrality, periodic, log)
        box, layout, scale, labels = read_space(given, like, dtype)
        self.lower, self.upper, self.grid, self.periodic = box
        if scale is not None:
            self._scale = scale
        if labels is not None:
            self._labels = labels
        if layout is not None:
            self.layout = layout
            self._option_counts, self._orders = layout.option_counts, layout.orders

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The precision of genes, points and fitness."""
        return self.lower.dtype

    @property
    def edges(self) -> tuple[Array, Array]:
        """The box, widened by half a step on a grid so that its end values get a fair share."""
        if self.grid is None:
            return self.lower, self.upper
        step, first, last = self.grid
        lower, upper = first - step / 2, last + step / 2
        if self.periodic is None:
            return lower, upper
        periodic = self.periodic
        return jnp.where(periodic, self.lower, lower), jnp.where(periodic, self.upper, upper)

    @property
    def width(self) -> Array:
        """The distance between the `edges`."""
        lower, upper = self.edges
        return upper - lower

    @property
    def gene_bounds(self) -> tuple[Array, Array]:
        """The range that genes live in."""
        return self.edges

    @property
    def glued(self) -> Array | bool:
        """Which variables wrap around at their `gene_bounds`: all, none, or a mask."""
        return False if self.periodic is None else self.periodic

    @property
    def redraws(self) -> Array | int | None:
        """How often a stray child is drawn again before it is repaired; None for never."""
        return None

    def sample(self, key: Array, count: int) -> Float[Array, "count dim"]:
        """Draws genes for a first population, uniformly."""
        return self._sample_between(key, count, *self.gene_bounds)

    def nearest(self, genes: Array, anchor: Array) -> Array:
        """Shifts glued genes by a whole turn wherever that brings them nearer to `anchor`."""
        if self.glued is False:
            return genes
        period = along(self._period, genes)
        gap = genes - anchor
        # When both images are equally near, always pick the same side. Otherwise a grid with an
        # even number of values would get too few children next to the glued walls.
        return genes - jnp.where(
            gap >= period / 2, period, jnp.where(gap < -period / 2, -period, 0)
        )

    def distance(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Returns the Euclidean distance between genes, across glued walls if that is shorter."""
        one, other = jnp.broadcast_arrays(jnp.asarray(a, self.dtype), jnp.asarray(b, self.dtype))
        return jnp.linalg.norm(self.nearest(other, one) - one, axis=-1)

    def strays(self, genes: Array) -> Array:
        """Marks the genes that lie past a wall. A glued variable has none."""
        lower, upper = (along(bound, genes) for bound in self.gene_bounds)
        return ~((genes >= lower) & (genes <= upper) | along(self.glued, genes))

    def repair(self, genes: Array, origin: Array | None = None) -> Array:
        """Brings genes back into range. `origin` holds the values that they were moved from."""
        lower, upper = self.gene_bounds
        if self.glued is not False:
            period, start = self._period, along(lower, genes)
            turns = jnp.floor((genes - start) * along(reciprocal(period), genes))
            outside = (genes < start) | (genes > along(upper, genes))
            genes = jnp.where(outside, genes - turns * along(period, genes), genes)
        return clip(self._repair_walls(genes, origin), lower, upper)

    def snap(self, genes: Array) -> Array:
        """Moves the genes that lie in the box onto its grid."""
        if self.grid is None:
            return genes
        lower, upper = (along(edge, genes) for edge in self.edges)
        return jnp.where((genes >= lower) & (genes <= upper), self._onto_box(genes), genes)

    def decode(self, genes: Array) -> Array:
        """Returns the points, in the box and on its grid, that genes stand for."""
        return self._onto_box(genes)

    def unflatten(self, points: Float[Array, "*batch dim"]) -> PyTree[Array]:
        """Gives flat points, such as those from `decode`, the form in which f takes them."""
        if self._scale is not None:
            points = self._scale(points)
        return points if self.layout is None else self.layout.unflatten(points)

    def least_calls(self, f: Objective, batch: int) -> int:
        """The fewest calls of f that a batch can cost."""
        return batch

    def score(
        self,
        f: Objective,
        key: Array,
        genes: Array,
        budget: Array | None = None,
        *,
        ranking: Ranking = DEFAULT_RANKING,
    ) -> Ranked:
        """Evaluates a batch of genes. A space whose cost varies stops after `budget` calls."""
        points = self.decode(genes)
        return ranking.rank(points, score_each(f, key, points))

    def _holds(self, x: PyTree[Array]) -> Array:
        """Says whether a point, or every point of a stack, lies within the bounds."""
        ends = [
            jax.tree.leaves(self.unflatten(self._onto_box(end))) for end in (self.lower, self.upper)
        ]
        codings = () if self.layout is None else self.layout.codings
        if len(ends[0]) != len(codings or ends[0]):  # Options that are pytrees themselves.
            return jnp.bool_(True)
        inside = jnp.bool_(True)
        for number, (leaf, *bounds) in enumerate(zip(jax.tree.leaves(x), *ends, strict=False)):
            if codings and (codings[number].option_count or codings[number].is_order):
                continue
            low, high = (jnp.broadcast_to(bound, leaf.shape) for bound in bounds)
            inside &= jnp.all((leaf >= low) & (leaf <= high))
        return inside

    def _canonical(self, points: Array) -> Array:
        """Gives decoded genes one fixed value for each x, also on a logarithmic grid."""
        scale = self._grid_scale if self._scale is None else self._scale
        if scale is None:
            return points
        genes = clip(scale.genes(scale(points)), self.lower, self.upper)
        return jnp.where(along(scale.marked & (scale.step > 0), points), genes, points)

    @property
    def _period(self) -> Array:
        lower, upper = self.gene_bounds
        return jnp.where(self.glued, upper - lower, 0)

    def _unless_periodic(self, margin: Array) -> Array:
        """A periodic variable has no boundary to cure, so it gets no margin."""
        return margin if self.periodic is None else jnp.where(self.periodic, 0, margin)

    def _repair_walls(self, genes: Array, origin: Array | None) -> Array:
        return genes

    def _sample_between(self, key: Array, count: int, lower: Array, upper: Array) -> Array:
        share = random.uniform(key, (count, self.dim), self.dtype)
        genes = along(lower, share) + share * along(upper - lower, share)
        return self.snap(clip(genes, lower, upper))

    def _onto_box(self, values: Array) -> Array:
        if self.grid is None:
            return clip(values, self.lower, self.upper)
        step = along(self.grid.step, values)
        rounded = jnp.round(values * reciprocal(step)) * step
        return clip(jnp.where(step > 0, rounded, values), self.grid.first, self.grid.last)
