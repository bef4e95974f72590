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
    """Fitted models of f, of the constraints, and of where calls fail."""

    places: Array  # The coordinates of the points told and pending, in the processes' order.
    pending: Array
    told: Array
    processes: tuple[Process, ...]  # Together they have an output for f, and one for each margin.
    limits: Array  # The best value and then 0 for each margin, on the scales of the outputs.
    varies: Array  # Whether each output has taught anything.
    risks: Array  # For each point, the chance that a call near it fails.

    def rate(self, space: Space, candidates: Array) -> Rating:
        places = coordinates(space, candidates)
        means, deviations = _predict(self.processes, places)
        leads = (self.limits[None] - means) / deviations
        gain = jnp.log(deviations[:, 0]) + jnp.where(self.varies[0], _log_gain(leads[:, 0]), 0)
        # The logistic curve stands in for the normal one, and is less sure in its tails.
        holds = jnp.where(self.varies[None, 1:], jax.nn.log_sigmoid(1.7 * leads[:, 1:]), 0)

        distances = squared_distances(places, self.places)
        to_told = jnp.where(self.told[None], distances + 1e-12, jnp.inf)
        to_pending = jnp.where(self.pending[None], distances, space.dim).min(axis=1)
        closest = to_told.min(axis=1)
        votes = jnp.where(self.told[None], (closest[:, None] / to_told) ** 3, 0)
        risk = jnp.sum(votes * self.risks[None], axis=1) * reciprocal(votes.sum(axis=1))
        promise = holds.sum(axis=1) + 8 * jnp.log1p(-0.99 * risk)
        return Rating(gain, promise, jnp.minimum(closest, to_pending), to_pending)


def fit(
    space: Space,
    seen: Observations,
    pending: Array,
    waiting: Array,
    settings: tuple[Settings, ...],
    steps: Array,
) -> tuple[Acquisition, tuple[Settings, ...]]:
    """Models what was seen, and the pending points that are still `waiting`.

    The settings are first improved `steps` times. They are those of f and, if there are two, those
    of the margins, which otherwise borrow f's.
    """
    blank = Observations.empty(space, len(pending), seen.margins.shape[1])._replace(points=pending)
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), seen, blank)
    order = jnp.lexsort((rows.fitness == jnp.inf, rows.values == jnp.inf))
    rows, awaited = rows.take(order), jnp.concatenate([jnp.zeros_like(seen.told), waiting])[order]
    places, present = coordinates(space, rows.points), rows.told | awaited
    outputs, observed, limits = _standardised(rows, places)
    varies, genes = observed.any(axis=0), genes_of_columns(space)

    def fitted(first: Settings, columns: slice, teachers: int) -> tuple[Process, Settings]:
        def improve(_: Array, last: tuple[Process | None, Settings]) -> tuple[Process, Settings]:
            data = outputs[:, columns], observed[:, columns]
            return process.fit(last[1], places, genes, present, *data, teachers)

        shapes = jax.eval_shape(improve, steps, (None, first))[0]
        unfitted = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return lax.fori_loop(np.int32(0), steps, improve, (unfitted, first))

    groups = [(np.s_[:], 1)] if len(settings) == 1 else [(np.s_[:1], 1), (np.s_[1:], len(limits))]
    fits = [fitted(own, *group) for own, group in zip(settings, groups, strict=True)]
    processes, settings = zip(*fits, strict=True)

    # A pending point is believed to turn out as predicted, so that others need not go there.
    believed = _predict(processes, coordinates(space, pending))[0]
    holds = jnp.all((believed <= limits[None])[:, 1:] | ~varies[None, 1:], axis=1)
    hoped = jnp.where(waiting & holds, believed[:, 0], jnp.inf).min()
    best = jnp.where(observed[:, 0] & ~is_infeasible(rows.fitness), outputs[:, 0], jnp.inf).min()
    limits, varies = limits.at[0].set(jnp.minimum(best, hoped)), varies.at[0].set(best < jnp.inf)
    failed = rows.told & (rows.fitness == jnp.inf)
    risks = _risks(squared_distances(places, places), rows.told, failed)
    return Acquisition(places, awaited, rows.told, processes, limits, varies, risks), settings


def _predict(processes: tuple[Process, ...], places: Array) -> tuple[Array, Array]:
    means, deviations = zip(*(each.predict(places) for each in processes), strict=True)
    return jnp.concatenate(means, axis=1), jnp.concatenate(deviations, axis=1)


def _standardised(rows: Observations, places: Array) -> tuple[Array, Array, Array]:
    """Returns f and the margins with mean 0 and deviation 1, where each is known, and its zero.

    An output that does not vary counts as unknown everywhere.
    """
    far = jnp.sum((places - places[rows.leader][None]) ** 2, axis=1) > _NEAR**2
    ranked = rows.fitness < jnp.inf
    outputs = jnp.column_stack([_heights(rows.values, far), _squashed(rows.margins, ranked)])
    observed = jnp.broadcast_to(ranked[:, None], outputs.shape).at[:, 0].set(rows.values < jnp.inf)
    counts = jnp.maximum(observed.astype(outputs.dtype).sum(axis=0), 1)
    means = jnp.where(observed, outputs, 0).sum(axis=0) / counts
    outputs = jnp.where(observed, outputs - means[None], 0)
    spreads = jnp.sqrt(jnp.sum(outputs**2, axis=0) / counts)
    scales = jnp.where(spreads > 1e-4, reciprocal(spreads), 0)
    return outputs * scales[None], observed & (scales[None] > 0), -means * scales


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
