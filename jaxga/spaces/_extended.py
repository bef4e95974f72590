"""The glued box with a strip that makes f continuous across the seam."""

from typing import Any, Literal, TypeGuard, Unpack

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks
from jaxga._engine.ranking import DEFAULT_RANKING, Ranked, Ranking, nan_last
from jaxga._engine.records import Score
from jaxga._kernels import random
from jaxga._objective import (
    Objective,
    Separable,
    score_each,
    score_shapes,
    shares_key,
    terms_of_each,
    zeros,
)
from jaxga.spaces._base import BoxOptions, along, reciprocal
from jaxga.spaces._corners import CornerQueue
from jaxga.spaces._quotient import Quotient


class Extended(Quotient, static=("interpolation",)):
    """A quotient space with a strip of width ε past each upper bound, where f is blended.

    In one variable, f_ε(u + tε) = (1 − t) f(u) + t f(l). With k genes in the strip the blend is
    multilinear, over 2^k corners of the box (Yoon, Kim, Moraglio and Moon, "A theoretical and
    empirical study on unbiased boundary-extended crossover for real-valued representation").
    Results are always real points with their own f, never blends.

    The number of calls varies, so use `step` or `run`, not `ask` and `tell`. A `Separable`
    objective is blended exactly in one call.

    Args:
        lower, upper, **box: As for `Space`.
        extension: ε, as a share of the box's width.
        interpolation: "multilinear" is the paper's. "simplex" (Kuhn's triangulation) is also
            continuous and takes k + 1 calls: prefer it beyond about 30 variables.

    >>> import jax, jax.numpy as jnp, jaxga
    >>> space = jaxga.spaces.Extended([0], [10])
    >>> space.score(jnp.sum, jax.random.key(0), jnp.array([[10.25]])).fitness
    Array([7.5], dtype=float32)
    """

    extension: Any
    interpolation: str

    def __init__(
        self,
        lower: PyTree[ArrayLike],
        upper: PyTree[ArrayLike] | None = None,
        *,
        extension: float = 0.1,
        interpolation: Literal["multilinear", "simplex"] = "multilinear",
        **box: Unpack[BoxOptions],
    ) -> None:
        super().__init__(lower, upper, **box)
        self.extension = _checks.number("extension", extension, 0, 1)
        self.interpolation = _checks.choice(
            "interpolation", interpolation, ("multilinear", "simplex")
        )

    @property
    def gene_bounds(self) -> tuple[Array, Array]:
        lower, upper = self.edges
        margin = self._unless_periodic(self.width * jnp.asarray(self.extension, self.dtype))
        return lower, upper + margin

    def decode(self, genes: Array) -> Array:
        """Returns real points: a gene in the strip goes to the nearer of its two bounds."""
        return self._corner(genes, self._share_of_lower(genes) > 0.5)

    def least_calls(self, f: Objective, batch: int) -> int:
        return batch + 1 if self._blends_terms(f) else batch

    def score(
        self,
        f: Objective,
        key: Array,
        genes: Array,
        budget: Array | None = None,
        *,
        ranking: Ranking = DEFAULT_RANKING,
    ) -> Ranked:
        if self._blends_terms(f):
            return self._score_terms(f, genes)

        def work(queue: CornerQueue) -> CornerQueue:
            chunk = queue.corners()
            chunk_key = key if shares_key(f) else random.split(key, 1, queue.done)[0]
            return queue.absorb(chunk, score_each(f, chunk_key, chunk.points))

        queue = self.corner_queue(genes, budget).replace(best=zeros(score_shapes(f, self.dtype)))
        return lax.while_loop(lambda queue: ~queue.finished, work, queue).ranked()

    def corner_queue(self, genes: Array, budget: Array | None = None) -> CornerQueue:
        """Lists the real points that a batch's blends need, for a caller that runs f itself."""
        share = self._share_of_lower(genes)
        points, lower = self._corner(genes, share >= 1), self._onto_box(self.lower)
        return CornerQueue.plan(points, lower, share, self.interpolation == "simplex", budget)

    def _blends_terms(self, f: Objective) -> TypeGuard[Separable]:
        # The terms of an order, or of a chosen array, are not one for each gene.
        return isinstance(f, Separable) and not (self._orders or self._option_counts)

    def _share_of_lower(self, genes: Array) -> Array:
        start, end = along(self.edges[1], genes), along(self.gene_bounds[1], genes)
        share = jnp.where(genes >= end, 1, (genes - start) * reciprocal(end - start))
        return jnp.where(genes > start, share, 0)

    def _corner(self, genes: Array, at_lower: Array) -> Array:
        return self._onto_box(jnp.where(at_lower, along(self.lower, genes), genes))

    def _score_terms(self, f: Separable, genes: Array) -> Ranked:
        lower = self._onto_box(self.lower)
        points, share = self._onto_box(genes), self._share_of_lower(genes)
        terms, at_lower = terms_of_each(f, points), f.terms(lower)[None]
        mixed = jnp.where(share < 1, terms + share * (at_lower - terms), at_lower)
        fitness = nan_last(jnp.sum(jnp.where(share > 0, mixed, terms), axis=1))
        # The best real corner of a candidate takes the better bound for each gene in the strip.
        flip = (share > 0) & (at_lower < nan_last(terms))
        values = jnp.sum(jnp.where(flip, at_lower, terms), axis=1)
        seen = DEFAULT_RANKING.rank(jnp.where(flip, lower[None], points), Score(values))
        calls = self.least_calls(f, len(genes))
        return seen._replace(fitness=fitness, calls=calls, score=Score(fitness))
