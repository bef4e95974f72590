"""Which of two runs searches: the leader, whose point is the best known, or a challenger.

A challenger starts afresh, and takes the lead only by beating the leader's point in direct
comparisons. If it fails, the leader goes on from where it was, with all that it had averaged.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.packing import choose
from jaxga.algorithms.noisy.group import is_value
from jaxga.algorithms.noisy.probes import CENTRE, RIVAL, Comparison, Probes
from jaxga.algorithms.noisy.run import Run
from jaxga.spaces import Space

# The lead with which a challenger wins, in standard errors.
_WINNING = 2.5
# One that noise has held up for so many steps loses if it trails by this much.
_HELD_UP, _TRAILING = 8.0, 1.0
# Otherwise it is a draw after so many steps, and as many more for each earlier challenger.
_DRAWN = 30.0
# A challenger is given up once it trails by so many times the spread of its values.
_HOPELESS = 300.0
# The leader may average for so many steps a variable, and one more for each step spent otherwise.
_FIRST_CREDIT = 80.0
# A close match suggests that there is one basin, so it multiplies the leader's credit.
_DRAW_BONUS = 4.0
# Challengers' generations are 2, 4, … and at most 2 to this power times as large, in a cycle.
_MOST_DOUBLINGS = 5


class Turns(NamedTuple):
    """The run that searches, and the leader while that is a challenger."""

    active: Run
    waiting: Run
    challenging: Array
    comparison: Comparison  # Of the challenger's centre with the leader's point.
    credit: Array  # The steps that the leader may yet spend under noise.
    challengers: Array  # How many have started, and how many have won.
    wins: Array

    @classmethod
    def begin(cls, space: Space, run: Run) -> "Turns":
        credit = jnp.asarray(_FIRST_CREDIT * space.dim, space.dtype)
        zero = jnp.int32(0)
        return cls(run, run, jnp.bool_(False), Comparison.none(space.dtype), credit, zero, zero)

    @property
    def leader(self) -> Run:
        return choose(self.challenging, self.waiting, self.active)

    @property
    def next_growth(self) -> Array:
        """How many times as large as the first run's the next challenger's generations are."""
        return 2 << (self.challengers % np.int32(_MOST_DOUBLINGS))

    def after_group(self, run: Run, steps: Array) -> "Turns":
        spends = run.noisy & ~self.challenging
        return self._replace(active=run, credit=self.credit + jnp.where(spends, -steps, steps))

    def after_probes(self, space: Space, probes: Probes, spread: Array, fresh: Run) -> "Turns":
        """Takes in a second round of probes, and decides which run searches next."""
        run = self.active
        comparison = self.comparison.after(probes, run.comparing_rate)
        lead = comparison.lead(self.waiting.skew.matters)
        won = self.challenging & (lead > _WINNING)

        ended = run.collapsed | (run.stalled > 30 + space.dim)
        held_up = run.delay > _HELD_UP
        centre, rival = probes.fitness[CENTRE], probes.fitness[RIVAL]
        hopeless = is_value(centre) & (spread > 0) & (centre - rival > _HOPELESS * spread)
        beaten = ended | hopeless | (held_up & (lead < -_TRAILING))
        drawn = run.delay > _DRAWN * self.challengers.astype(space.dtype)
        resumes = self.challenging & ~won & (beaten | drawn)
        yields = ~self.challenging & (ended | (held_up & (self.credit <= 0)))
        return Turns(
            active=choose(yields, fresh, choose(resumes, self.waiting, run)),
            waiting=choose(yields, run, self.waiting),
            challenging=yields | (self.challenging & ~won & ~resumes),
            comparison=choose(self.challenging, comparison, Comparison.none(space.dtype)),
            credit=jnp.where(
                resumes & held_up & (lead > -_WINNING), _DRAW_BONUS * self.credit, self.credit
            ),
            challengers=self.challengers + yields.astype(np.int32),
            wins=self.wins + won.astype(np.int32),
        )
