"""`Surrogate`: proposes each point from models of the points so far."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.records import Score
from jaxga._kernels import random
from jaxga._kernels.xla import when
from jaxga._pytree import Frozen
from jaxga.algorithms.surrogate import acquisition, points, quadratic, seen
from jaxga.algorithms.surrogate.acquisition import Acquisition
from jaxga.algorithms.surrogate.base import Observing
from jaxga.algorithms.surrogate.moves import moved
from jaxga.algorithms.surrogate.observations import Observations
from jaxga.algorithms.surrogate.process import Settings
from jaxga.algorithms.surrogate.refining import Refining
from jaxga.spaces import Space

# The models hold this many evaluated points, and the pending ones among this many last proposals.
_MOST_OBSERVED, _MOST_PENDING = 96, 32
# The worthiest candidate is sought in rounds, each around the best few of the last.
_ROUNDS, _CANDIDATES, _PARENTS = 4, 48, 4
_SHORTEST_MOVE, _LONGEST_MOVE, _SHARE_ANYWHERE = 0.01, 0.55, 0.35
# Merits below any worth: of a candidate too near a pending point, and of one that was seen.
_CROWDED, _REPEAT = -1e4, -2e4
# Pending points keep this far apart, in shares of each range.
_LEAST_SPACING = 0.01
_MOST_FITTING_STEPS = 12


class SurrogateSearch(Frozen):
    """The points that the models are fitted to, and what else is remembered."""

    observed: Observations
    pending: Array  # The last proposals, newest first.
    waiting: Array  # Marks those that await a result.
    seen: Array
    settings: tuple[Settings, ...]  # Of the model of f, and of that of any margins offered.
    unfitted: Array  # The results since the settings were last improved.
    refining: Refining
    given: Array  # The rows of x0 that are still to take the place of a proposal.


class Surrogate(Observing):
    """Bayesian optimisation, for an f so costly that it is called a few hundred times at most.

    A Gaussian process models f and the constraints, and the next point is the new one with the most
    expected improvement, E[max(best − f(x), 0)], times its chance of being feasible and not failing
    (Jones, Schonlau and Welch, 1998). Where f is smooth, steps to the minimum of a quadratic model
    add the last digits. The models hold a fixed number of points, so a proposal's cost is bounded.

    Args:
        space: Where to search.
        batch_size: The points in every ask.
    """

    def __init__(self, space: Space, *, batch_size: int = 1) -> None:
        super().__init__(space, batch_size)

    def start(self, key: Array) -> SurrogateSearch:
        space, zero = self.space, jnp.zeros((), np.int32)
        return SurrogateSearch(
            observed=Observations.empty(space, _MOST_OBSERVED, self.margins),
            pending=jnp.broadcast_to(space.lower, (_MOST_PENDING, space.dim)),
            waiting=jnp.zeros(_MOST_PENDING, bool),
            seen=seen.empty(),
            settings=(Settings.first(space.dim, space.dtype),) * (2 if self.margins else 1),
            unfitted=zero,
            refining=Refining.first(space),
            given=zero,
        )

    def start_at(self, key: Array, x0: Array) -> SurrogateSearch:
        search = self.start(key)
        codes = seen.hashes(points.canonical(self.space, x0))
        table = seen.with_all(search.seen, codes, jnp.ones(len(x0), bool))
        return search.replace(seen=table, given=jnp.asarray(len(x0), np.int32))

    def propose(self, key: Array, search: SurrogateSearch) -> tuple[Array, SurrogateSearch]:
        search, genes = lax.scan(self._propose_one, search, random.split(key, self.batch))
        return genes, search

    def _learn(
        self, key: Array, search: SurrogateSearch, genes: Array, fitness: Array, score: Score
    ) -> SurrogateSearch:
        batch = Observations.of(self.space, genes, fitness, score, search.observed.margins.shape[1])
        return lax.scan(self._learn_one, search, batch)[0]

    def _propose_one(self, search: SurrogateSearch, key: Array) -> tuple[SurrogateSearch, Array]:
        space, observed, refining = self.space, search.observed, search.refining
        steps = jnp.clip(search.unfitted, 1, _MOST_FITTING_STEPS)
        rating, settings = acquisition.fit(
            space, observed, search.pending, search.waiting, search.settings, steps
        )
        # The first points only spread out, as a model of so few would mislead. So do some later
        # ones, in case it has mistaken the ripples on a plateau for the whole of f.
        ranked = jnp.sum(observed.fitness < jnp.inf)
        opening = (ranked < 3) | (jnp.sum(rating.told | rating.pending) < min(space.dim + 4, 8))
        spreads = opening | (refining.is_calm & (refining.unmoved % 6 == 0))
        point = self._worthiest(key, search, rating, spreads)
        real, due, taken = search.given == 0, jnp.zeros((), bool), jnp.zeros((), bool)
        if quadratic.suits(space):
            due = real & refining.is_due(space, observed)
            step = when(due, lambda _: refining.step(space, key, observed), point)
            gaps = jnp.sum(points.gaps(space, search.pending, step[None]) ** 2, axis=1)
            crowds = jnp.any(search.waiting & (gaps < _LEAST_SPACING**2))
            taken = due & ~crowds & ~seen.holds(search.seen, seen.hashes(step[None]))[0]
            point = jnp.where(taken, step, point)
        refining = refining.after_proposal(due, taken, point)
        search = search.replace(
            pending=jnp.concatenate([point[None], search.pending[:-1]]),
            waiting=jnp.concatenate([real[None], search.waiting[:-1]]),
            seen=seen.with_one(search.seen, seen.hashes(point[None])[0], real),
            settings=settings,
            unfitted=jnp.zeros_like(search.unfitted),
            refining=refining,
            given=jnp.maximum(search.given - 1, 0),
        )
        return search, point

    def _worthiest(
        self, key: Array, search: SurrogateSearch, rating: Acquisition, spreads: Array
    ) -> Array:
        """Returns the best candidate found. It is a repeat only if all of them were."""
        space, dtype, observed = self.space, self.space.dtype, search.observed
        rows = np.arange(_CANDIDATES, dtype=np.int32)

        def improve(done: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            parents, merits = last
            keys = random.split(key, 3, done + 1)
            sizes, shares, lots = random.uniform(keys[0], (3, _CANDIDATES), dtype)
            widest = _LONGEST_MOVE * 0.6 ** done.astype(dtype)
            scales = _SHORTEST_MOVE * (widest / _SHORTEST_MOVE) ** sizes
            near = moved(space, keys[1], parents[rows % _PARENTS], scales, shares**2)
            # Candidates come from anywhere at first, and for as long as no new one was found.
            anywhere = spreads | jnp.where(done == 0, lots < _SHARE_ANYWHERE, merits[0] < _REPEAT)
            genes = jnp.where(anywhere[:, None], space.sample(keys[2], _CANDIDATES), near)
            candidates = points.canonical(space, genes)
            gain, promise, nearest, to_pending = rating.rate(space, candidates)
            # The farthest of many candidates would be a corner, so only a few compete.
            spread = jnp.where((done == 0) & (rows < 6), jnp.log(nearest + 1e-9) + promise, -1e3)
            merit = jnp.where(spreads, spread, gain + promise)
            merit = jnp.where(merit > _CROWDED, merit, _CROWDED)  # NaN too.
            merit = jnp.where(to_pending < _LEAST_SPACING**2, _CROWDED - 1 + to_pending, merit)
            merit = jnp.where(
                seen.holds(search.seen, seen.hashes(candidates)), _REPEAT - lots, merit
            )
            merits, order = lax.top_k(jnp.concatenate([merits, merit]), _PARENTS)
            return jnp.concatenate([parents, candidates])[order], merits

        leaders = observed.points[jnp.argsort(observed.fitness)[np.array([0, 0, 1, 2])]]
        first = leaders, jnp.full(_PARENTS, -jnp.inf, dtype)
        return lax.fori_loop(np.int32(0), np.int32(_ROUNDS), improve, first)[0][0]

    def _learn_one(
        self, search: SurrogateSearch, new: Observations
    ) -> tuple[SurrogateSearch, None]:
        space, observed = self.space, search.observed
        off = jnp.abs(points.gaps(space, search.pending, new.points[None])).max(axis=1)
        answered = search.waiting & (off < _LEAST_SPACING / 100)
        # A row without a result is a failure if it was asked for, and otherwise only padding.
        new = new._replace(told=new.told | answered.any())
        search = search.replace(
            observed=observed.put(_least_useful(space, observed), new),
            waiting=search.waiting & ~answered,
            seen=seen.with_one(search.seen, seen.hashes(new.points[None])[0], new.told),
            unfitted=jnp.minimum(search.unfitted + new.told.astype(np.int32), _MOST_FITTING_STEPS),
            refining=search.refining.after_result(space, observed.take(observed.leader), new),
        )
        return search, None


def _least_useful(space: Space, observed: Observations) -> Array:
    """Returns an empty row, or else one whose point is poor and has a better one close by."""
    fitness, rows = observed.fitness, np.arange(len(observed.told))
    places = points.coordinates(space, observed.points)
    places -= places[observed.leader][None]  # This keeps the digits of points that are close to it.
    distances = points.squared_distances(places, places)
    tied = (fitness[None] == fitness[:, None]) & (rows[None] < rows[:, None])
    better = (fitness[None] < fitness[:, None]) | tied
    alone = jnp.where(better, distances, jnp.inf).min(axis=1)
    ranks = better.astype(space.dtype).mean(axis=1)
    use = alone / (distances[observed.leader] ** 0.85 + 1e-30) * jnp.exp(-2 * ranks)
    return jnp.argmin(jnp.where(observed.told, use, -1))
