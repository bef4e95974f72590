"""The decisions of a portfolio. They are taken only between *windows*, which are runs of steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.packing import choose
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.convergence import value_resolution
from jaxga.algorithms.portfolio.progress import Agreement, Lows, Outcome, Run
from jaxga.algorithms.portfolio.schedule import (
    BLOCKS,
    DESCENT,
    KINDS,
    LOCAL,
    UNANIMOUS_RUNS,
    WIDE,
    Schedule,
    Sizes,
)

# A main run ends after this many windows without progress, or once the best value is this many of
# its spreads away. Hasty runs are many and cheap; the others may be crawling along a valley.
_PATIENCE, _HASTY_PATIENCE = 6, 3
_REACH, _HASTY_REACH = 100, 3
# A run is gaining if so many more turns like its last would take it past the best value.
_TURNS_TO_GAIN = 2
# A descent is given up if that would take more than so many.
_TURNS_TO_GIVE_UP = 30

# A run opens with one step of its own, just before step 0 of its first window.
OPENING = np.int32(-1)


class Window(NamedTuple):
    """The window in progress."""

    step: Any
    length: Any
    cost: Any  # Its evaluations so far, in batches.
    lows: Lows

    @classmethod
    def begin(cls, step: Any, length: Any, dtype: np.dtype) -> "Window":
        return cls(step, length, dtype.type(0), Lows.empty(dtype))


class Control(NamedTuple):
    """The bookkeeping that changes only between windows."""

    schedule: Schedule
    run: Run  # The main one.
    agreement: Agreement
    descents: Agreement  # Kept apart: they are so quick that a few of them prove little.
    latest: Any  # For each kind, its run's best value after its last window.
    opens: Any  # For each kind, whether its next window opens a run.
    best: Any  # The best value of all when this window began.

    @classmethod
    def begin(cls, dtype: np.dtype) -> "Control":
        nothing, latest = dtype.type(np.inf), np.full(KINDS, np.inf, dtype)
        schedule, agreement = Schedule.begin(dtype), Agreement.empty(KINDS, dtype)
        opens = np.arange(KINDS) != DESCENT
        descents = Agreement.empty(1, dtype)
        return cls(schedule, Run.begin(dtype), agreement, descents, latest, opens, nothing)

    @property
    def first_step(self) -> Array:
        """The number of the next window's first step."""
        return jnp.where(take_rows(self.opens, self.schedule.active), OPENING, 0)

    def settled(self, best: Array) -> Array:
        """Is `Portfolio.settled`, for one search or a stack of them."""
        runs, votes = self.schedule.runs[..., :DESCENT], self.agreement.votes
        majority = 2 * votes.sum(axis=-1) > runs.sum(axis=-1)
        tried = (runs[..., WIDE] > 1) & (runs[..., LOCAL] > 0)
        one_basin = self.schedule.unanimous & (self.descents.votes[..., 0] >= UNANIMOUS_RUNS)
        one_basin &= self.descents.holds(best)
        return one_basin | ((majority | tried) & self.agreement.confirms(best))

    def after(self, window: Window, outcome: Outcome, sizes: Sizes) -> "Control":
        """Judges a window, given the active searcher's own account of its run.

        For a main kind, only whether it has converged is read: the window tells the rest.
        """
        schedule, lows = self.schedule, window.lows
        mask, on_main = schedule.active_mask, schedule.active < BLOCKS
        best = jnp.minimum(self.best, lows.best)

        improved = best + value_resolution(best) < self.best
        run, spread = self.run.after(lows, improved), self.run.spread(lows)
        stalled = run.stalls >= jnp.where(schedule.hasty, _HASTY_PATIENCE, _PATIENCE)
        reach = jnp.where(schedule.hasty, _HASTY_REACH, _REACH).astype(best.dtype)
        # A large population takes long over the last digits, so it leaves them to a descent.
        needless = run.overtaken & (schedule.doublings > 0)
        given_up = stalled | needless | (run.seen.best - best > reach * spread)
        main_outcome = Outcome(
            converged=outcome.converged | (spread <= value_resolution(lows.best)),
            value=run.seen.best,
            change=jnp.abs(self.run.last.best - lows.best),
        )
        outcome = choose(on_main, main_outcome, outcome)

        gain, gap = take_rows(self.latest, schedule.active) - outcome.value, outcome.value - best
        lags = (schedule.active == DESCENT) & (gain > 0) & (_TURNS_TO_GIVE_UP * gain < gap)
        ended = outcome.converged | jnp.where(on_main, given_up, lags)
        gaining = jnp.where(on_main, run.closing_in, _TURNS_TO_GAIN * gain > gap)
        descends = schedule.active == DESCENT
        if sizes.slow_slopes:  # A slope outlasts a turn, and only the end of a line is news.
            no_news = descends & ~((gain > 0) & (gain < jnp.inf))
            gaining = jnp.where(no_news, schedule.gaining[DESCENT], gaining)
        gaining &= ~ended
        heard = outcome._replace(converged=outcome.converged & ~descends)
        landed = outcome._replace(converged=outcome.converged & descends & schedule.unanimous)
        descents = self.descents.after(landed, ~schedule.polishing[None])
        agreed = descents.votes[0] > self.descents.votes[0]
        dissent = descends & ended & ~agreed & ~schedule.polishing
        schedule = schedule._replace(unanimous=schedule.unanimous & ~dissent)
        main_kinds = lax.iota(np.int32, KINDS) < BLOCKS
        opens = jnp.where(jnp.where(on_main, main_kinds, mask), ended, self.opens)
        return Control(
            schedule=schedule.after(window.cost, ended, improved, gaining, sizes),
            run=choose(opens[0], Run.begin(best.dtype), choose(on_main, run, self.run)),
            agreement=self.agreement.after(heard, mask & ~schedule.revisits),
            descents=descents,
            latest=jnp.where(mask, jnp.where(ended, jnp.inf, outcome.value), self.latest),
            opens=opens,
            best=best,
        )
