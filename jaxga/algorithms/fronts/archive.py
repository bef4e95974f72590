"""Keeps the front of all the points that a search evaluates, in arrays of a fixed size.

Feasible points are appended to a buffer. When it is full, those that are dominated go, and the rest
are thinned to a cap. A point that was thinned out might dominate a later one. So each group of them
leaves a *corner*, their least value in each objective. A later point is on the front for certain if
no corner is as good, or if it is as good as a point that was certain at the last thinning.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.records import Offer, Score
from jaxga._kernels.ranking import NO_ROW
from jaxga._kernels.xla import put_rows, short_sum, take_rows, when
from jaxga._pytree import Frozen
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.fronts.pairs import beats, in_blocks, no_worse
from jaxga.algorithms.fronts.ranking import FrontAlgorithm, Standing
from jaxga.algorithms.fronts.scaling import scale_of
from jaxga.algorithms.fronts.spreading import spread_rows


def cap_for(objectives: int) -> int:
    """The most points in a front that is returned. A surface needs more than a curve does."""
    return 1000 if objectives == 2 else 5000


class Archive(NamedTuple):
    """`count` points, of which the first `certain` were on the front at the last thinning."""

    points: Array
    values: Array  # +inf from `count` on.
    corners: Array  # +inf where there is none.
    count: Array  # type: ignore[assignment]
    certain: Array

    @classmethod
    def empty(cls, cap: int, dim: int, objectives: int, dtype: np.dtype) -> "Archive":
        values, zero = jnp.full((2 * cap, objectives), jnp.inf, dtype), jnp.zeros((), np.int32)
        return cls(jnp.zeros((2 * cap, dim), dtype), values, values[:cap], zero, zero)

    def extended(self, points: Array, values: Array, wanted: Array) -> "Archive":
        """Adds the wanted rows of a batch of any size."""
        cap = len(self.corners)
        if len(points) <= cap:
            return _appended(self, points, values, wanted)

        def in_parts(rows: Array) -> Array:
            padding = [(0, -len(rows) % cap)] + [(0, 0)] * (rows.ndim - 1)
            return jnp.pad(rows, padding).reshape(-1, cap, *rows.shape[1:])

        parts = tuple(map(in_parts, (points, values, wanted)))
        return lax.scan(lambda archive, part: (_appended(archive, *part), None), self, parts)[0]


class ArchivedSearch(Frozen):
    """An algorithm's own state, and the archive."""

    inner: Any
    archive: Archive


class Archived(FrontAlgorithm, static=("cap",)):
    """Runs an algorithm for several objectives unchanged, and keeps the front of what it sees."""

    trials_diverge: ClassVar[bool] = True

    inner: Algorithm
    cap: int

    def __init__(self, inner: Algorithm, cap: int | None = None) -> None:
        super().__init__(inner.space)
        self._set_objectives(inner._objectives or 1)
        self.inner, self.cap = inner, cap or cap_for(self.objectives)

    @property
    def batch_size(self) -> int:
        return self.inner.batch_size

    def start(self, key: Array) -> ArchivedSearch:
        archive = Archive.empty(self.cap, self.space.dim, self.objectives, self.space.dtype)
        return ArchivedSearch(inner=self.inner.start(key), archive=archive)

    def start_at(self, key: Array, points: Array) -> ArchivedSearch:
        return self.start(key).replace(inner=self.inner.start_at(key, points))

    def propose(self, key: Array, search: ArchivedSearch) -> tuple[Array, ArchivedSearch]:
        genes, inner = self.inner.propose(key, search.inner)
        return genes, search.replace(inner=inner)

    @property
    def _takes_any_points(self) -> bool:  # type: ignore[override]
        return self.inner._takes_any_points

    def _offered(self, offer: Offer) -> "Archived":
        return self.replace(inner=self.inner._offered(offer))

    def _learn(
        self, key: Array, search: ArchivedSearch, genes: Array, fitness: Array, score: Score
    ) -> ArchivedSearch:
        values, violation, _ = Standing.of(score)
        wanted = (violation == 0) & (values < jnp.inf).all(axis=1)
        return ArchivedSearch(
            inner=self.inner._learn(key, search.inner, genes, fitness, score),
            archive=search.archive.extended(self.space.decode(genes), values, wanted),
        )


def _appended(archive: Archive, points: Array, values: Array, wanted: Array) -> Archive:
    places = jnp.cumsum(wanted, dtype=np.int32)
    archive = when(archive.count + places[-1] > len(archive.points), _tidied, archive)
    rows = jnp.where(wanted, archive.count + places - 1, NO_ROW)
    return archive._replace(
        points=put_rows(archive.points, rows, points),
        values=put_rows(archive.values, rows, values),
        count=archive.count + places[-1],
    )


def _tidied(archive: Archive) -> Archive:
    """Leaves at most the cap, all of them certain."""
    values, cap = archive.values, len(archive.corners)
    index, columns, corners = lax.iota(np.int32, len(values)), values.T, archive.corners.T

    def is_on_front(number: Array) -> Array:
        row = take_rows(values, number)
        beaten = (beats(columns, row) | (no_worse(columns, row) & (index < number))).any()
        improves = no_worse(row[:, None], columns[:, :cap]) & (index[:cap] < archive.certain)
        return (number < archive.count) & ~beaten & (improves.any() | ~no_worse(corners, row).any())

    on_front = in_blocks(is_on_front, index)
    scale, ends = scale_of(values, on_front)
    count = jnp.minimum(on_front.sum(dtype=np.int32), cap)

    def thinned(_: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = spread_rows(scale(values), (~on_front).astype(values.dtype), ends, cap)
        kept = take_rows(values, rows)
        dropped = jnp.where(put_rows(on_front, rows, jnp.bool_(False))[:, None], values, jnp.inf)
        needless = in_blocks(lambda corner: no_worse(kept.T, corner).any(), archive.corners)
        marks = jnp.concatenate([dropped, jnp.where(needless[:, None], jnp.inf, archive.corners)])
        centres = scale(kept).T

        def nearest(mark: Array) -> Array:
            return lax.argmin(short_sum((centres - mark[:, None]) ** 2), 0, np.int32)

        return rows, jnp.full_like(kept, jnp.inf).at[in_blocks(nearest, scale(marks))].min(marks)

    in_order = jnp.nonzero(on_front, size=cap)[0].astype(np.int32)
    rows, corners = when(on_front.sum() > cap, thinned, (in_order, archive.corners))
    rows = jnp.pad(rows, (0, cap))
    values = jnp.where((index < count)[:, None], take_rows(values, rows), jnp.inf)
    return Archive(take_rows(archive.points, rows), values, corners, count, count)
