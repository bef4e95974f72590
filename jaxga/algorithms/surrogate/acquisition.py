"""Rates candidates by the improvement that they are expected to bring."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.ranking import is_infeasible
from jaxga.algorithms.surrogate import process
from jaxga.algorithms.surrogate.observations import Observations, quantile_of_positive
from jaxga.algorithms.surrogate.points import coordinates, genes_of_columns, squared_distances
from jaxga.algorithms.surrogate.process import Process, Settings
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

# Points this near the best one, in shares of each range, do not set the scale of the values.
_NEAR = 0.05
# Beyond this many times the median, all values and margins are alike.
_CLIP = 30


class Rating(NamedTuple):
    """What a model says of each candidate."""

    gain: Array  # The logarithm of the expected improvement.
    promise: Array  # That of the chance that the call succeeds, and the point is feasible.
    nearest: Array  # The squared distance to the nearest point, and to the nearest pending one.
    to_pending: Array


class Acquisition(NamedTuple):
    """A fitted model of f, of the constraints, and of where calls fail."""

    places: (
        Array  # The coordinates of the points told and pending, in the order of the process's rows.
    )
    pending: Array
    told: Array
    process: Process
    limits: Array  # The best value and then 0 for each margin, on the scales of the outputs.
    varies: Array  # Whether each output has taught anything.
    risks: Array  # For each point, the chance that a call near it fails.

    def rate(self, space: Space, candidates: Array) -> Rating:
        places = coordinates(space, candidates)
        means, deviations = self.process.predict(places)
        leads = (self.limits[None] - means) / deviations
        gain = jnp.log(deviations[:, 0]) + jnp.where(self.varies[0], _log_gain(leads[:, 0]), 0)
        # The logistic curve stands in for the normal one, and is less sure in its tails.
        holds = jnp.where(self.varies[None, 1:], jax.nn.log_sigmoid(1.7 * leads[:, 1:]), 0)

        distances = squared_distances(places, self.places)
        nearest = jnp.where(self.process.present[None], distances, space.dim).min(axis=1)
        to_told = jnp.where(self.told[None], distances + 1e-12, jnp.inf)
        votes = jnp.where(self.told[None], (to_told.min(axis=1, keepdims=True) / to_told) ** 3, 0)
        risk = jnp.sum(votes * self.risks[None], axis=1) * reciprocal(votes.sum(axis=1))
        to_pending = jnp.where(self.pending[None], distances, jnp.inf).min(axis=1)
        return Rating(gain, holds.sum(axis=1) + 8 * jnp.log1p(-0.99 * risk), nearest, to_pending)


def fit(
    space: Space,
    seen: Observations,
    pending: Array,
    waiting: Array,
    settings: Settings,
    steps: Array,
) -> tuple[Acquisition, Settings]:
    """Models what was seen, after `steps` improvements of the settings. Rows may be `waiting`."""
    blank = Observations.empty(space, len(pending), seen.margins.shape[1])._replace(points=pending)
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), seen, blank)
    order = jnp.lexsort((rows.fitness == jnp.inf, rows.values == jnp.inf))
    rows, awaited = rows.take(order), jnp.concatenate([jnp.zeros_like(seen.told), waiting])[order]
    places = coordinates(space, rows.points)
    far = jnp.sum((places - places[rows.leader][None]) ** 2, axis=1) > _NEAR**2
    valued, ranked = rows.values < jnp.inf, rows.fitness < jnp.inf
    outputs = jnp.concatenate(
        [_heights(rows.values, far)[:, None], _squashed(rows.margins, ranked)], 1
    )
    observed = jnp.concatenate(
        [valued[:, None], jnp.broadcast_to(ranked[:, None], rows.margins.shape)], 1
    )

    counts = jnp.maximum(observed.astype(space.dtype).sum(axis=0), 1)
    means = jnp.where(observed, outputs, 0).sum(axis=0) / counts
    outputs = jnp.where(observed, outputs - means[None], 0)
    spreads = jnp.sqrt(jnp.sum(outputs**2, axis=0) / counts)
    varies = spreads > 1e-4
    scales = jnp.where(varies, reciprocal(spreads), 0)
    outputs, observed = outputs * scales[None], observed & varies[None]

    present = rows.told | awaited

    def improve(_: Array, last: tuple[Process, Settings]) -> tuple[Process, Settings]:
        return process.fit(last[1], places, genes_of_columns(space), present, outputs, observed)

    shapes = jax.eval_shape(improve, steps, (None, settings))[0]
    unfitted = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    fitted, settings = lax.fori_loop(np.int32(0), steps, improve, (unfitted, settings))

    # A pending point is believed to turn out as predicted, so that others need not go there.
    believed = fitted.predict(coordinates(space, pending))[0]
    limits = -means * scales
    holds = jnp.all((believed <= limits[None])[:, 1:] | ~varies[None, 1:], axis=1)
    hoped = jnp.where(waiting & holds, believed[:, 0], jnp.inf)
    best = jnp.where(valued & ~is_infeasible(rows.fitness), outputs[:, 0], jnp.inf).min()
    varies = varies.at[0].set(varies[0] & (best < jnp.inf))
    limits = limits.at[0].set(jnp.minimum(best, hoped.min()))
    risks = _risks(squared_distances(places, places), rows.told, rows.told & ~ranked)
    return Acquisition(places, awaited, rows.told, fitted, limits, varies, risks), settings


def _heights(values: Array, far: Array) -> Array:
    """Maps values to a scale without units, on which a huge one does not flatten the others."""
    rises = values / 2 - values.min() / 2
    far |= ~jnp.any(far & (rises > 0) & (rises < jnp.inf))
    rises /= quantile_of_positive(jnp.where(far, rises, 0), 0.5)
    return jnp.log1p(jnp.minimum(rises, _CLIP))


def _squashed(margins: Array, ranked: Array) -> Array:
    """Does the like for margins, and keeps their signs. NaN is a large violation."""
    sizes = quantile_of_positive(jnp.where(ranked[:, None], jnp.abs(margins), 0), 0.5)
    return jnp.arcsinh(jnp.clip(jnp.nan_to_num(margins / sizes[None], nan=_CLIP), -_CLIP, _CLIP))


def _risks(distances: Array, told: Array, failed: Array) -> Array:
    """A failure counts as far as its two nearest neighbours failed too. Alone, it is bad luck."""
    others = told[None] & ~jnp.eye(len(told), dtype=bool)
    distances = jnp.where(others, distances, jnp.inf)
    nearest = distances.min(axis=1, keepdims=True)
    second = jnp.where(distances > nearest, distances, jnp.inf).min(axis=1, keepdims=True)
    near = (others & (distances <= second)).astype(distances.dtype)
    share = jnp.where(failed[None], near, 0).sum(axis=1) * reciprocal(near.sum(axis=1))
    return jnp.where(failed, 0.1 + 0.9 * share, 0)


def _log_gain(lead: Array) -> Array:
    """Returns log E[max(lead + z, 0)] for a standard normal z, by its asymptote in the far tail."""
    density = -(lead**2 + math.log(2 * math.pi)) / 2
    exact = lead * lax.erfc(-lead * 0.5**0.5) / 2 + jnp.exp(density)
    return jnp.where(lead > -4, jnp.log(exact), density - jnp.log(lead**2 + 2.7))
