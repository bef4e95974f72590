"""`NoisyES`: the search for the least expected value of a noisy f."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._engine.ranking import is_infeasible
from jaxga._engine.records import Score
from jaxga._kernels import random
from jaxga._kernels.packing import choose
from jaxga._kernels.xla import when
from jaxga._pytree import Frozen
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.es.opening import REFINING_SIGMA, Opening, refines, weight_scale
from jaxga.algorithms.noisy import quadratic
from jaxga.algorithms.noisy.group import Group, Summary, is_value
from jaxga.algorithms.noisy.probes import CENTRE, Probes
from jaxga.algorithms.noisy.proposals import Proposals
from jaxga.algorithms.noisy.quadratic import Model
from jaxga.algorithms.noisy.run import Run
from jaxga.algorithms.noisy.turns import Turns
from jaxga.algorithms.noisy.verified import Verified
from jaxga.spaces import Space

# The covariance is diagonal beyond this many variables, as each step inverts its factor.
_MOST_COUPLED = 100
# A run's first deviation, in box widths.
_FIRST_DEVIATION = 0.15
# However wide a batch is, it counts as at most this many steps, since it moves the run only once.
_MOST_STEPS = 4.0


class NoisySearch(Frozen):
    """The runs, what measures them, and the told points that they have yet to learn from."""

    turns: Turns
    probes: Probes
    group: Group
    model: Model | None  # None with too many variables, or with a shared key.
    verified: Verified
    guarded: Array  # Whether some point may be infeasible or have no value.
    opening: Opening | None  # None without x0.
    proposals: Proposals
    fitness: Array  # Of the last batch.


class NoisyES(Algorithm, static=("batch", "shared")):
    """An evolution strategy that measures the noise in f, and averages as much as that requires.

    It moves a normal distribution as CMA-ES does, and a table of chances for the choices. It calls
    f twice at its centre, and sees how far the rank moves (Hansen et al., "A method for handling
    uncertainty in evolutionary optimization", 2009). While that is little, it is as quick as
    without noise. Otherwise its steps stay wide enough to show a signal, and its centre is a mean
    over ever more of them (Polyak and Juditsky, 1992). `state.mean` is that centre, or the least
    point of a fitted quadratic unless calls there show it to be worse.

    Args:
        space: Where to search.
        batch_size: The points in every ask. The default is 8 + ⌊3 ln n⌋ for n variables.
        shared: Whether all points of a batch get the same noise, and compare only with each other.
    """

    batch: int
    shared: bool
    trials_diverge: ClassVar[bool] = True
    _takes_any_points: ClassVar[bool] = True

    def __init__(
        self, space: Space, *, batch_size: int | None = None, shared: bool = False
    ) -> None:
        super().__init__(space)
        self.batch = (
            self._usual if batch_size is None else _checks.count("batch_size", batch_size, 1)
        )
        self.shared = _checks.flag("shared", shared) and self.batch > 1

    @property
    def batch_size(self) -> int:
        return self.batch

    def start(self, key: Array) -> NoisySearch:
        # In the middle half of the box, the first samples cover most of it.
        space, (lower, upper) = self.space, self.space.gene_bounds
        centre = space.snap((space.sample(key, 1)[0] + (lower + upper) / 2) / 2)
        return self._first_search(key, self._run_at(centre, _FIRST_DEVIATION * space.width), None)

    def start_at(self, key: Array, points: Array) -> NoisySearch:
        space, x0 = self.space, points[0]
        deviation = _FIRST_DEVIATION * space.width
        if refines(space):
            deviation = REFINING_SIGMA * weight_scale(space, x0)
        opening = Opening.of(len(points), space.dtype)
        search = self._first_search(key, self._run_at(x0, deviation), opening)
        # x0 is the first candidate in any case, so it serves as the first call at the centre.
        unsent = search.probes.unsent.at[CENTRE].set(False)
        return search.replace(probes=search.probes._replace(unsent=unsent))

    def mean_genes(self, search: NoisySearch) -> Array:
        known = search.guarded & (search.verified.fitness < jnp.inf)
        return jnp.where(known, search.verified.genes, self._estimate(search))

    def propose(self, key: Array, search: NoisySearch) -> tuple[Array, NoisySearch]:
        unfolded, genes = search.turns.active.sample(self.space, key, self.batch)
        sent, probes = search.probes.sent_in(genes)
        unfolded = jnp.where(sent == genes, unfolded, sent)
        return sent, search.replace(probes=probes, proposals=search.proposals.after(unfolded, sent))

    def update(self, key: Array, search: NoisySearch, genes: Array, fitness: Array) -> NoisySearch:
        return self._learn(key, search, genes, fitness, Score(fitness))

    def _learn(
        self, key: Array, search: NoisySearch, genes: Array, fitness: Array, score: Score
    ) -> NoisySearch:
        space, told = self.space, jnp.ones(self.batch, bool)
        if score.known is not None:
            # In a batch that comes back as it went out, an unknown row is a call that failed.
            told = score.known | is_infeasible(fitness) | search.proposals.is_last(genes)
        failed = jnp.any(told & ~is_value(fitness))
        search = search.replace(
            fitness=fitness, guarded=search.guarded | failed | (score.margins is not None)
        )
        relative = _less_their_median(fitness, told) if self.shared else fitness
        measures, probes = search.probes.found_in(space, genes, relative, told)
        searches = told & ~measures
        if search.model is not None:
            search = search.replace(model=search.model.joined(space, genes, fitness, searches))
        if search.opening is not None:
            searches &= ~search.opening.given(self.batch)
            search = self._opened(search, genes, fitness)
        group = search.group.joined(search.proposals.behind(space, genes), relative, searches)
        search = search.replace(probes=probes, group=group)
        search = self._after_group(key, search)
        factor = search.turns.leader.gaussian.factor
        verified = search.verified.after(space, genes, fitness, self._estimate(search), factor)
        return search.replace(verified=verified)

    def _after_group(self, key: Array, search: NoisySearch) -> NoisySearch:
        """Learns from the gathered points, if they are enough."""
        space, group, model = self.space, search.group, search.model
        full, summary = group.size >= self._least_group, Summary.of(group)
        steps = jnp.clip(group.size.astype(space.dtype) / self._usual, 1, _MOST_STEPS)

        def learn(turns: Turns) -> Turns:
            run = turns.active.after_group(space, group, summary, steps, self.shared)
            return turns.after_group(run, steps)

        turns = when(full, learn, search.turns)
        if model is not None:
            calls = turns.active.delay * group.size.astype(space.dtype) / steps
            model = model.after_group(
                space, full & ~turns.challenging, turns.active, summary, calls
            )
        search = search.replace(
            turns=turns,
            model=model,
            group=group._replace(size=jnp.where(full, 0, group.size)),
            probes=search.probes._replace(waited=search.probes.waited + full.astype(jnp.int32)),
        )
        return self._next_round(key, search, full & search.probes.complete, group, summary)

    def _next_round(
        self, key: Array, search: NoisySearch, due: Array, group: Group, summary: Summary
    ) -> NoisySearch:
        """If a round of probes is `due` to end, acts on what they showed and starts the next."""
        space, probes, model, before = self.space, search.probes, search.model, search.turns
        start_key, baseline_key = random.split(key)

        def judge(old: tuple[Turns, Probes]) -> tuple[Turns, Probes]:
            run = before.active.after_repeat(group, summary, probes.repeats(self.shared))
            centre = space.sample(start_key, 1)[0]
            fresh = self._run_at(centre, _FIRST_DEVIATION * space.width, before.next_growth)
            turns = before._replace(active=run).after_probes(space, probes, summary.spread, fresh)
            return turns, self._first_round(baseline_key, turns.active)

        rival, has_rival = self.mean_genes(search), before.challenging
        if model is not None:
            rival = jnp.where(has_rival, rival, model.offer(space, before.active.centre))
            has_rival |= model.exists
        repeat = choose(due, probes.again(rival, has_rival, self.shared), probes)
        judged = due & probes.second
        turns, probes_after = when(judged, judge, (before, repeat))
        if model is not None:
            compared = model.after_probes(probes, group.size)
            model = choose(judged & ~before.challenging, compared, model)
            model = model.dropped_if(turns.wins != before.wins)
        return search.replace(turns=turns, probes=probes_after, model=model)

    def _estimate(self, search: NoisySearch) -> Array:
        """Returns the point believed best, which nothing may have called yet."""
        leader, model = search.turns.leader, search.model
        if model is None:  # A model finds an optimum on a wall by itself.
            return leader.centre_on_walls(self.space)
        trusted = model.trusted(leader.skew.matters)
        return jnp.where(trusted, model.offer(self.space, leader.centre), leader.centre)

    def _opened(self, search: NoisySearch, genes: Array, fitness: Array) -> NoisySearch:
        """Moves the first run to the best row of x0 so far."""
        assert search.opening is not None
        opening, better, winner = search.opening.after(genes, fitness)
        run = search.turns.active
        moved = run.moved_to(self.space, winner)
        turns = search.turns._replace(active=choose(better, moved, run))
        return search.replace(opening=opening, turns=turns)

    @property
    def _usual(self) -> int:
        """The default batch size."""
        return 8 + int(3 * math.log(self.space.dim))

    @property
    def _least_group(self) -> int:
        """The fewest points that are ranked together: a usual batch, less its probes."""
        return self._usual - 3

    def _run_at(self, centre: Array, deviation: Array, growth: Array | int = 1) -> Run:
        generation = max(self._usual, self.batch) * growth
        return Run.begin(self.space, centre, deviation, self.space.dim > _MOST_COUPLED, generation)

    def _first_round(self, key: Array, run: Run) -> Probes:
        centre = run.centre
        baseline = run.sample(self.space, key, 1)[1][0] if self.shared else centre
        return Probes.first(centre, baseline, self.shared)

    def _first_search(self, key: Array, run: Run, opening: Opening | None) -> NoisySearch:
        space, nothing = self.space, jnp.full((), jnp.inf, self.space.dtype)
        fits = space.dim <= quadratic.MOST_VARIABLES and not self.shared and not space._orders
        return NoisySearch(
            turns=Turns.begin(space, run),
            probes=self._first_round(random.split(key)[1], run),
            group=Group.empty(space, self.batch + self._least_group - 1),
            model=Model.begin(space, self.batch) if fits else None,
            verified=Verified(run.centre, nothing),
            guarded=jnp.bool_(False),
            opening=opening,
            proposals=Proposals.none(space, self.batch),
            fitness=jnp.full(self.batch, nothing),
        )


def _less_their_median(fitness: Array, told: Array) -> Array:
    """Takes away what a shared key adds to all the values of a batch."""
    values = told & is_value(fitness)
    return jnp.where(values, fitness - jnp.nanmedian(jnp.where(values, fitness, jnp.nan)), fitness)
