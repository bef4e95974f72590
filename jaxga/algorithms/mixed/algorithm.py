"""`Mixed`: an evolution strategy and a local search, over numbers, choices and orders."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.ranking import is_capped
from jaxga._engine.records import Score
from jaxga._kernels import random
from jaxga._kernels.xla import when
from jaxga._pytree import Frozen
from jaxga.algorithms.base import State
from jaxga.algorithms.mixed import choices, gaussian
from jaxga.algorithms.mixed.run import Run
from jaxga.algorithms.surrogate import moves, points, quadratic, seen
from jaxga.algorithms.surrogate.base import Observing
from jaxga.algorithms.surrogate.observations import Observations
from jaxga.spaces import Space

# A jump in a number has a deviation between these shares of its range.
_SHORTEST_JUMP, _LONGEST_JUMP = 0.02, 0.3
_AGREEING_RUNS = 4


class Record(NamedTuple):
    """The best point of the runs that have ended."""

    point: Array
    fitness: Array
    runs: Array
    agreeing: Array  # The runs from a random start that ended at that point or its value.

    def after(self, space: Space, best: Observations) -> "Record":
        eps, better = float(jnp.finfo(space.dtype).eps), best.fitness < self.fitness
        same = jnp.abs(points.gaps(space, best.points, self.point)).max() < eps**0.4
        same |= jnp.abs(best.fitness - self.fitness) <= eps**0.7 * jnp.abs(best.fitness)
        feasible = (best.fitness < jnp.inf) & ~is_capped(best.fitness)
        agrees = feasible & (same | better) & ~self.starts_near
        return Record(
            point=jnp.where(better, best.points, self.point),
            fitness=jnp.minimum(best.fitness, self.fitness),
            runs=self.runs + 1,
            agreeing=jnp.where(better & ~same, 0, self.agreeing) + agrees.astype(np.int32),
        )

    @property
    def starts_near(self) -> Array:
        """Whether the run that follows these starts near their best point."""
        return (self.runs % 2 == 1) & (self.fitness < jnp.inf)


class MixedSearch(Frozen):
    """The run in progress, and what is kept of earlier ones."""

    run: Run
    record: Record
    seen: Array  # Hashes of the points proposed or told, and of those among them that were jumps.
    jumps: Array


class Mixed(Observing):
    """Searches reals, integers, choices and orders together, for thousands of calls or more.

    A run first learns a normal distribution over the numbers, as CMA-ES does, and a chance for each
    option. Floors keep the integers and options moving, as in Hamano and others' CatCMA with margin
    (2025). Once that distribution is narrow, most proposals are *jumps* from the best point:
    another option, a long step in one number, or a reversal, shift or swap in an order. The rest
    refine the reals, helped by a quadratic model of f and the constraints. When nothing improves
    any more, the next run begins, by turns near the best point and at random.

    Args:
        space: Where to search.
        batch_size: The points in every ask.
    """

    def __init__(self, space: Space, *, batch_size: int = 6) -> None:
        super().__init__(space, batch_size)

    @staticmethod
    def settled(state: State) -> Array:
        """Says whether four runs from random starts have ended at the best point or its value."""
        record = state.search.record
        return (record.agreeing >= _AGREEING_RUNS) & (record.fitness <= state.best_fitness)

    def start(self, key: Array) -> MixedSearch:
        return self._first_search(key, jnp.asarray(self.space.lower), near=False)

    def start_at(self, key: Array, x0: Array) -> MixedSearch:
        x0 = points.canonical(self.space, x0)
        search = self._first_search(key, x0[0], near=True)
        table = seen.with_all(search.seen, seen.hashes(x0), jnp.ones(len(x0), bool))
        return search.replace(seen=table)

    def propose(self, key: Array, search: MixedSearch) -> tuple[Array, MixedSearch]:
        space, run, keys = self.space, search.run, random.split(key)
        candidates, jumps = self._candidates(keys[0], run)
        if quadratic.suits(space):
            due = run.refining.is_due(space, run.known)
            step = when(
                due, lambda _: run.refining.step(space, keys[1], run.known), run.best.points
            )
            taken = due & ~seen.holds(search.seen, seen.hashes(step[None]))[0]
            candidates = candidates.at[0, 0].set(jnp.where(taken, step, candidates[0, 0]))
            jumps = jumps.at[0].set(jumps[0] & ~taken)
            run = run._replace(refining=run.refining.after_proposal(due, taken, step))

        def first_new(table: Array, codes: Array) -> tuple[Array, Array]:
            place = jnp.argmin(seen.holds(table, codes).at[-1].set(False))
            return seen.with_one(table, codes[place], jnp.ones((), bool)), place

        codes = seen.hashes(candidates.reshape(-1, space.dim)).reshape(self.batch, -1)
        table, places = lax.scan(first_new, search.seen, codes)
        picked = np.arange(self.batch), places
        jumps = seen.with_all(search.jumps, codes[picked], jumps | (run.narrow & (places > 0)))
        return candidates[picked], search.replace(run=run, seen=table, jumps=jumps)

    def _learn(
        self, key: Array, search: MixedSearch, genes: Array, fitness: Array, score: Score
    ) -> MixedSearch:
        batch = Observations.of(self.space, genes, fitness, score, len(search.run.best.margins))
        codes = seen.hashes(batch.points)
        jumps = seen.holds(search.jumps, codes)
        run = search.run.after(self.space, batch, jumps, search.record.fitness)

        def restarted(ended: tuple[Run, Record]) -> tuple[Run, Record]:
            record, keys = ended[1].after(self.space, ended[0].best), random.split(key)
            centre = moves.with_stretches_swapped(self.space, keys[0], record.point)
            return self._begin(keys[1], centre, record.starts_near, record.runs), record

        run, record = when(run.has_ended(self.space), restarted, (run, search.record))
        table = seen.with_all(search.seen, codes, batch.told)
        return search.replace(run=run, record=record, seen=table)

    def _candidates(self, key: Array, run: Run) -> tuple[Array, Array]:
        """Returns, for each row, a point and some to fall back on, and whether it is a jump."""
        space, size, keys = self.space, self.batch, random.split(key, 5)
        best = jnp.broadcast_to(run.best.points, (size, space.dim))
        samples = gaussian.sample(space, keys[0], run.gaussian, best)
        samples = space.repair(choices.sample(space, keys[1], run.chances, samples))
        samples = points.canonical(space, samples)
        lots, sizes = random.uniform(keys[2], (2, size), space.dtype)
        jumps = lots < run.jump_share(space)
        parents = jnp.tile(jnp.where(jumps[:, None], best, samples), (4, 1))
        scales = jnp.tile(_SHORTEST_JUMP * (_LONGEST_JUMP / _SHORTEST_JUMP) ** sizes, 4)
        others = np.repeat(np.array([0.3, 0.3, 0.3, 3], space.dtype) / space.dim, size)
        near = moves.moved(space, keys[3], parents, scales, jnp.asarray(others), real_odds=3)
        # Only a space of few genes can run short of new points, and there spares are cheap.
        spares = space.sample(keys[4], size * max(2, 256 // (size * space.dim)))
        rows = points.canonical(space, jnp.concatenate([near, spares]))
        rows = rows.at[:size].set(jnp.where(jumps[:, None], rows[:size], samples))
        return rows.reshape(-1, size, space.dim).swapaxes(0, 1), jumps

    def _first_search(self, key: Array, centre: Array, near: bool) -> MixedSearch:
        zero = jnp.zeros((), np.int32)
        return MixedSearch(
            run=self._begin(key, centre, jnp.asarray(near), zero),
            record=Record(centre, jnp.full((), jnp.inf, self.space.dtype), zero, zero),
            seen=seen.empty(),
            jumps=seen.empty(),
        )

    def _begin(self, key: Array, centre: Array, near: Array, runs: Array) -> Run:
        blank = Observations.empty(self.space, self.batch, self.margins)
        return Run.begin(self.space, key, blank, centre, near, runs)
