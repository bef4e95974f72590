"""A normal distribution with a full covariance, which learns from ranks and from a model of f.

The first rows of its batch are *probes*: the weighted mean of the last samples, and steps of
several lengths towards the minimum of a quadratic model. If such a step beats every sample, the
centre moves there and the spread follows the length of the next step. Otherwise the ranks alone
decide, so a model that does not suit f costs only those rows.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import matmul, take_rows
from jaxga.algorithms.es.walls import confine, gene_range
from jaxga.algorithms.wide import model
from jaxga.algorithms.wide.limits import Limits
from jaxga.algorithms.wide.progress import Progress, Ranked, Rows, gap
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

WIDEST = 0.35  # The largest deviation, as a share of a gene's range.
# The lengths of the model's steps, in units of the first, by the fewest rows that afford them.
_LADDERS = {
    160: (1, 1.4, 2, 3, 0.7, 0.5, 0.35, 0.2, 0.1),
    32: (1, 2, 0.5, 0.25, 0.125),
    12: (1, 0.5, 0.2),
    0: (1,),
}
_POINTS_A_COEFFICIENT = 2.5
_MOST_BATCHES_KEPT = 5
_HELD_OUT = 6  # One new sample in so many is left out of the fit, to test it.
_CHOSEN = 0.2  # The share of the samples that the mean and the covariance move towards.
_MOST_RATE = 0.35  # Of the covariance.
_FURTHER = 3.5  # A step that won lets the next one be so many times as long.
# After such a step the samples reach about as far as the next, but change by no more than this.
_LEAST_SCALING, _MOST_SCALING = 0.33, 1.5


class Coupled(NamedTuple):
    """Samples are centre + range × (factor @ z), for standard normal z and each gene's range."""

    centre: Array
    factor: Array  # Lower triangular.
    curvature: Array  # The last model's Hessian in terms of z, up to a factor.
    probes: Array
    fresh: Array  # Whether the probes are still to be asked.
    recent_genes: Array
    recent_values: Array

    @classmethod
    def begin(cls, space: Space, size: int, centre: Array, deviation: Array) -> "Coupled":
        dim, dtype = space.dim, space.dtype
        batches = math.ceil(_POINTS_A_COEFFICIENT * coefficients(dim) / size)
        kept = size * min(batches - 1, _MOST_BATCHES_KEPT)
        return cls(
            centre=centre,
            factor=jnp.eye(dim, dtype=dtype) * deviation[None],
            curvature=jnp.zeros((dim, dim), dtype),
            probes=jnp.zeros((1 + len(_ladder(size)), dim), dtype),
            fresh=jnp.zeros((), bool),
            recent_genes=jnp.zeros((kept, dim), dtype),
            recent_values=jnp.full(kept, jnp.nan, dtype),
        )

    @property
    def deviation(self) -> Array:
        """Each gene's standard deviation, as a share of its range."""
        return jnp.sqrt(jnp.sum(self.factor**2, axis=-1))

    def propose(self, space: Space, z: Array) -> Array:
        probes = jnp.pad(self.probes, ((0, len(z) - len(self.probes)), (0, 0)))
        is_probe = (np.arange(len(z)) < len(self.probes)) & self.fresh
        # Samples bounce off a wall. Clipped ones would soon leave no spread to get away from it.
        genes, (lower, upper) = self._genes(space, z), (each[None] for each in space.gene_bounds)
        bounced = jnp.where(genes < lower, 2 * lower - genes, 2 * upper - genes)
        return jnp.where(is_probe[:, None], probes, jnp.where(space.strays(genes), bounced, genes))

    def learn(
        self, space: Space, rows: Rows, ranked: Ranked, run: Progress, greedy: Array
    ) -> "Coupled":
        """`run` has seen these rows. A `greedy` run narrows sooner, and may miss a wider trend."""
        (size, dim), count, pace = rows.genes.shape, len(self.probes), ranked.pace
        radius, identity = math.sqrt(dim), jnp.eye(dim, dtype=space.dtype)
        span, whiten = gene_range(space), model.inverse(self.factor)
        genes = jnp.concatenate([rows.genes, self.recent_genes, run.best_genes[None]])
        values = jnp.concatenate([rows.values, self.recent_values])
        offsets = space.nearest(genes, self.centre[None]) - self.centre[None]
        z = jnp.clip(matmul(whiten, (offsets * reciprocal(span)[None]).T), -1e4, 1e4)
        squares = jnp.sum(z**2, axis=0)

        # A point that was not sampled here counts as if it were no further out than samples are.
        near = z[:, :size] * jnp.minimum(1, (radius + 2) * lax.rsqrt(squares[:size] + 1e-6))[None]
        fewest = jnp.minimum(dim, ranked.told) / 2
        weights = ranked.weights(rows.fitness, jnp.maximum(_CHOSEN * ranked.told, fewest))
        effective = reciprocal(jnp.sum(weights**2))
        mean = pace * jnp.sum(near * weights[None], axis=1)
        rate = jnp.minimum(pace * _MOST_RATE, effective / dim)
        covariance = (1 - rate) * identity + rate * matmul(near * weights[None], near.T)

        sampled = jnp.min(jnp.where(np.arange(size) < count, jnp.inf, rows.fitness))
        # The samples are too wide, as around a good `x0`, if all lie far above the best point.
        lost = greedy & (gap(ranked.least, run.best) > 0.8 * ranked.spread)
        lost |= (ranked.least == jnp.inf) & (pace > 0)
        probed = (run.age > 1) & (ranked.least < sampled) & ~lost
        won = probed & (ranked.row > 0)
        moves_to = jnp.where(lost, len(values), ranked.row)
        anchor = jnp.where(lost | won, take_rows(z.T, moves_to), mean)

        # Points far outside the distribution, as old ones may be, tell little about f inside it.
        nearness = jnp.maximum(1, squares[:-1] / (1.5 * dim)) ** -3
        fitted, accuracy = self._fit(z[:, :-1], values, nearness, ranked.typical)
        limits = Limits.of_walls(space, self.centre, self.factor)
        if rows.margins is not None:
            known = jnp.where(rows.told, nearness[:size], 0)
            limits = limits.with_constraints(z[:, :size], rows.margins, known)
        start, gradient, hessian = limits.along(fitted[1:, 1:], fitted[1:, 0], anchor, whiten)
        path = model.Path.of(gradient, hessian)
        travelled = jnp.sqrt(jnp.sum(anchor**2))
        reach = jnp.where(won, jnp.maximum(_FURTHER * travelled, 1), radius)
        steps = path.at(jnp.minimum(reach, path.length) * np.array(_ladder(size), space.dtype))
        targets = jnp.concatenate([mean[None], start[None] + steps])
        squeeze = path.squeeze(pace * 1.3 * jnp.maximum(accuracy - 0.6, 0))
        if rows.margins is not None:
            targets = limits.nearest(targets)
            squeeze = matmul(limits.squeeze(pace), squeeze)
        next_step = jnp.sqrt(jnp.sum((targets[1] - anchor) ** 2))

        # The more accurate the model, the more the samples take the shape of its contours.
        covariance = matmul(squeeze, matmul(covariance, squeeze.T))
        pinned = (span == 0)[:, None] | (span == 0)[None]
        change = model.cholesky(jnp.where(pinned, identity, covariance + 1e-5 * identity))
        volume = jnp.exp(jnp.mean(jnp.log(jnp.diagonal(change))))
        wanted = next_step / radius
        wanted = jnp.where(greedy, 0.8 * wanted, 1.5 * wanted)
        following = jnp.clip(wanted, _LEAST_SCALING, _MOST_SCALING) / volume
        narrowing = jnp.where(lost, 0.4, jnp.where(probed & greedy, 0.85, jnp.ones_like(volume)))
        factor = matmul(self.factor, change) * jnp.where(won, following, narrowing) ** pace
        factor *= jnp.minimum(1, WIDEST * lax.rsqrt(jnp.sum(factor**2, axis=1)))[:, None]
        finest = float(jnp.finfo(space.dtype).eps) ** 2
        factor = jnp.where(identity > 0, jnp.maximum(factor, finest), factor)

        change = matmul(whiten, factor)  # From the new z to the old.
        curvature = matmul(change.T, matmul(fitted[1:, 1:], change))
        probes, kept = confine(space, self._genes(space, targets)), len(self.recent_values)
        return Coupled(
            centre=jnp.where(lost | won, take_rows(genes, moves_to), probes[0]),
            factor=factor,
            curvature=curvature * reciprocal(jnp.sqrt(jnp.sum(curvature**2))),
            probes=probes,
            fresh=pace > 0,
            recent_genes=genes[:kept],
            recent_values=values[:kept],
        )

    def _genes(self, space: Space, z: Array) -> Array:
        return self.centre[None] + matmul(z, self.factor.T) * gene_range(space)[None]

    def _fit(self, z: Array, values: Array, nearness: Array, typical: Array) -> tuple[Array, Array]:
        """Returns the model, and how many times smaller its error is than the values' spread."""
        size, usable = len(typical), jnp.isfinite(values)
        floor = jnp.min(jnp.where(usable, values, jnp.inf))
        level = jnp.max(jnp.where(typical & usable[:size], values[:size], floor))
        heights = jnp.minimum((values - floor) * reciprocal(level - floor), 1e6)
        heights = jnp.where(usable & (heights >= 0), heights, 0)
        # Errors count relative to the height, so that a cliff or a penalty does not spoil the fit.
        trust = jnp.where(usable, nearness / (1 + heights) ** 2, 0)
        held_out = np.zeros(len(values), bool)
        held_out[len(self.probes) : size : _HELD_OUT] = True
        design = model.Design.of(z, jnp.where(held_out, 0, trust))
        fitted, errors = model.fit(design, heights, self.curvature)
        variance = jnp.sum(design.weights * heights**2) - jnp.sum(design.weights * heights) ** 2
        tests = jnp.where(held_out, trust, 0)
        ratio = variance * jnp.sum(tests) * reciprocal(jnp.sum(tests * errors**2))
        sound = jnp.sum(fitted**2) < jnp.inf
        accuracy = jnp.sqrt(jnp.where(sound & (ratio > 0), jnp.minimum(ratio, 2500), 0))
        return jnp.where(sound, fitted, 0), accuracy


def coefficients(dim: int) -> int:
    """The numbers in a quadratic of `dim` variables."""
    return (dim + 1) * (dim + 2) // 2


def _ladder(size: int) -> tuple[float, ...]:
    return next(ladder for fewest, ladder in _LADDERS.items() if size >= fewest)
