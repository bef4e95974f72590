"""The decisions that are taken between windows of steps."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.packing import unpack
from jaxga.algorithms.convergence import value_resolution
from jaxga.algorithms.portfolio.progress import Agreement, Outcome, Run, Window
from jaxga.algorithms.portfolio.schedule import KINDS, Schedule

# A run ends after this many windows without progress, or once the best value is this many of its
# spreads away. Hasty runs are many and cheap; the others may be crawling along a valley.
_PATIENCE, _HASTY_PATIENCE = 6, 3
_REACH, _HASTY_REACH = 1000, 10


class Control(NamedTuple):
    """The bookkeeping that changes only between windows."""

    schedule: Schedule
    run: Run
    agreement: Agreement
    run_ended: Array  # Whether the next window that is not a detour opens a run.
    members_ended: Array  # Whether the next detour does.
    members_best: Array  # The differential evolution's best value after its last turn.
    best: Array  # The best value of all when this window began.

    @classmethod
    def begin(cls, dtype: Any) -> "Control":
        nothing, yes = jnp.full((), jnp.inf, dtype), jnp.ones((), bool)
        schedule, agreement = Schedule.begin(dtype), Agreement.empty(KINDS, dtype)
        return cls(schedule, Run.begin(nothing), agreement, yes, yes, nothing, nothing)

    @classmethod
    def unpacked(cls, packed: Array) -> "Control":
        return unpack(packed, _layout(np.dtype(packed.dtype)))

    @property
    def opens(self) -> Array:
        """Whether this window is the first of its run."""
        return jnp.where(self.schedule.detour, self.members_ended, self.run_ended)

    def after(
        self, window: Window, steps: Array, collapsed: Array, members: Outcome, dim: int
    ) -> "Control":
        """Judges a window of `steps`, given whether the run's searcher has `collapsed`."""
        schedule, detour = self.schedule, self.schedule.detour
        best = jnp.minimum(self.best, window.best)

        run, spread = self.run.after(window), self.run.spread(window)
        hasty = schedule.hasty
        stalled = run.stalls >= jnp.where(hasty, _HASTY_PATIENCE, _PATIENCE)
        reach = jnp.where(hasty, _HASTY_REACH, _REACH).astype(best.dtype)
        outcome = Outcome(
            converged=collapsed | (spread <= value_resolution(window.best)),
            value=run.seen.best,
            change=jnp.abs(self.run.last.best - window.best),
        )
        outcome = _choose(detour, members, outcome)
        ended = outcome.converged | (~detour & (stalled | run.hopeless(spread, reach)))
        run_ended = jnp.where(detour, self.run_ended, ended)

        improved = best + value_resolution(best) < self.best
        # The members are gaining if two more turns like the last would take them past the best.
        gaining = (2 * (self.members_best - members.value) > members.value - best) & ~ended
        return Control(
            schedule=schedule.after(steps, ended, improved, gaining, dim),
            run=_choose(run_ended, Run.begin(best), _choose(detour, self.run, run)),
            agreement=self.agreement.after(outcome, schedule.active_mask & ~schedule.revisits),
            run_ended=run_ended,
            members_ended=jnp.where(detour, ended, self.members_ended),
            members_best=members.value,
            best=best,
        )


@cache
def _layout(dtype: np.dtype) -> Control:
    return jax.eval_shape(partial(Control.begin, dtype))


def _choose(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), one, other)
