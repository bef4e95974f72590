"""Which kind of search goes next, and with what settings.

The first three kinds are the *main* ones: one of them at a time has a run in progress. The other
three each keep a run of their own, and interrupt the main run whenever they are owed a turn.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.algorithms.es.rates import MOST_DOUBLINGS

KINDS = 6
WIDE, LOCAL, ENSEMBLE, BLOCKS, ADAPTIVE, DESCENT = (np.int32(kind) for kind in range(KINDS))

# The main kinds' shares of their evaluations. The *leader*, which is the kind that last found a
# clearly better point, has its share multiplied.
_SHARES = (1.0, 1.5, 0.7)
_LEADER_BONUS = 3
# ENSEMBLE's first run is long, so it waits as if it had already had these steps for each variable.
_ENSEMBLE_DELAY = 50
# The evaluations of BLOCKS, ADAPTIVE and DESCENT for each one of the main kinds: usually, as the
# leader, and while *gaining*, that is, on course for a better point than the best.
_USUAL = (0.18, 0.5, 0.4)
_LEADING = (0.54, 2.0, 0.8)
_GAINING = (5.7, 2.0, 8.0)
# DESCENT goes first, with a credit of so many evaluations a variable for its first few runs.
_CREDIT, _CREDITED_RUNS = 250, 2
# Its share halves after so many runs in a row that found nothing better, and also once it has had
# so many evaluations a variable: it may be creeping along a kink.
_FRUITLESS_RUNS = 8
_TIRING_EVALS = 3000

# The first deviations of ES runs, in box widths.
_WIDE_SCALE = 0.2
_REVISIT_SCALE = 0.05
_LOCAL_SCALES = (0.002, 0.03)
_GOLDEN_RATIO = 0.6180339887498949


class Sizes(NamedTuple):
    """What the schedule must know of a portfolio."""

    dim: int
    batch: int
    large: bool  # Whether there are too many variables for ENSEMBLE and for a full covariance.
    slow_slopes: bool  # Whether a slope takes so many evaluations that DESCENT should not hurry.

    @property
    def turns(self) -> tuple[int, int, int]:
        """The steps in one turn of BLOCKS, ADAPTIVE and DESCENT."""
        dim = min(self.dim, 40)
        descent = 8 if self.slow_slopes else 10 * (2 + -(-min(self.dim, 200) // self.batch))
        return 20 + 10 * dim, 20 + 2 * dim, descent


class Schedule(NamedTuple):
    """What each kind has had and has done."""

    spent: Any  # Each kind's evaluations, in batches.
    runs: Any  # Each kind's finished runs.
    gaining: Any  # For each kind, whether its last turn promised a new best point.
    main: Any  # The main kind whose run is in progress.
    active: Any  # The kind that takes the next step.
    leader: Any
    fruitless: Any  # DESCENT's runs since it last found a better point by itself.
    unpolished: Any  # Whether no descent has yet started from the best point.
    polishing: Any  # Whether the present descent did, or the next will.

    @classmethod
    def begin(cls, dtype: np.dtype) -> "Schedule":
        spent, runs, gaining = (np.zeros(KINDS, each) for each in (dtype, np.int32, bool))
        nobody = np.int32(KINDS)
        return cls(spent, runs, gaining, WIDE, DESCENT, nobody, np.int32(0), np.False_, np.False_)

    @property
    def active_mask(self) -> Array:
        return lax.iota(np.int32, KINDS) == self.active

    @property
    def revisits(self) -> Array:
        """Whether this ES run starts from the best point: one WIDE in two, one LOCAL in eight."""
        wide = (self.active == WIDE) & (self.runs[WIDE] & 1 == 1)
        return wide | ((self.active == LOCAL) & (self.runs[LOCAL] & 7 == 0))

    @property
    def hasty(self) -> Array:
        """Whether this run is given up early, as three LOCAL runs in four are."""
        return (self.main == LOCAL) & (self.runs[LOCAL] & 3 != 1)

    @property
    def hops(self) -> Array:
        """Whether this descent starts from the best point with a few variables drawn anew."""
        return ~self.polishing & (self.runs[DESCENT] >= 2) & (self.runs[DESCENT] % 3 != 1)

    @property
    def doublings(self) -> Array:
        """An ES generation has 2**doublings batches. Later WIDE runs cycle through 4, 8, … 64."""
        runs = self.runs[WIDE]
        cycled = 2 + lax.rem(runs - 1, np.int32(MOST_DOUBLINGS - 1))
        return jnp.where((self.main == WIDE) & (runs > 0), cycled, 0)

    @property
    def scale(self) -> Array:
        """The first deviation of this ES run, in box widths."""
        # Multiples of the golden ratio cover the range more evenly than random draws would.
        place = self.runs[LOCAL].astype(self.spent.dtype) * _GOLDEN_RATIO + 0.5
        least, most = _LOCAL_SCALES
        local = least * jnp.exp((place - jnp.floor(place)) * float(np.log(most / least)))
        wide = jnp.where(self.revisits, _REVISIT_SCALE, _WIDE_SCALE)
        return jnp.where(self.main == LOCAL, local, wide)

    def after(
        self, cost: Array, ended: Array, improved: Array, gaining: Array, sizes: Sizes
    ) -> "Schedule":
        """Books a window of the active kind that took `cost` batches, and picks what follows."""
        mask, descends = self.active_mask, self.active == DESCENT
        # A descent that polishes another kind's find takes no credit for it.
        own_find = improved & ~(descends & self.polishing)
        unpolished = jnp.where(improved, ~descends, self.unpolished)
        polishes = unpolished & ~self.polishing
        booked = self._replace(
            spent=self.spent + jnp.where(mask, cost, 0),
            runs=self.runs + (mask & ended).astype(np.int32),
            gaining=jnp.where(mask, gaining, self.gaining & ~improved),
            leader=jnp.where(own_find & (self.runs[WIDE] > 0), self.active, self.leader),
            fruitless=jnp.where(
                descends & own_find, 0, self.fruitless + (descends & ended).astype(np.int32)
            ),
            unpolished=unpolished & ~(descends & ended & polishes),
            polishing=jnp.where(descends & ended, polishes, self.polishing),
        )
        on_main = self.active < BLOCKS
        main = jnp.where(ended & on_main, booked._neediest_main(sizes), self.main)
        # A main run in full flow is interrupted only for a whole turn's debt.
        turns = np.array(sizes.turns, cost.dtype)
        owed = booked._debts(sizes) - jnp.where(on_main & ~ended, turns, 0)
        creditor = BLOCKS + lax.argmax(owed, 0, np.int32)
        return booked._replace(main=main, active=jnp.where(owed.max() > 0, creditor, main))

    def _neediest_main(self, sizes: Sizes) -> Array:
        dtype = self.spent.dtype
        bonus = jnp.where(lax.iota(np.int32, 3) == self.leader, _LEADER_BONUS, 1).astype(dtype)
        delay = np.array([0, 0, np.inf if sizes.large else _ENSEMBLE_DELAY * sizes.dim], dtype)
        load = (self.spent[:BLOCKS] + delay) / (np.array(_SHARES, dtype) * bonus)
        return lax.argmin(load, 0, np.int32)

    def _debts(self, sizes: Sizes) -> Array:
        """Returns the batches that BLOCKS, ADAPTIVE and DESCENT are short of their shares."""
        dtype, kinds = self.spent.dtype, BLOCKS + lax.iota(np.int32, 3)
        usual, leading, gaining = (np.array(each, dtype) for each in (_USUAL, _LEADING, _GAINING))
        a_variable = sizes.dim / sizes.batch  # One evaluation a variable, in batches.
        weights = jnp.where(kinds == self.leader, leading, usual)
        weights /= jnp.where(
            kinds == DESCENT, 1 + self.fruitless.astype(dtype) / _FRUITLESS_RUNS, 1
        )
        weights = jnp.where(self.gaining[BLOCKS:], gaining, weights)
        tiring = self.spent[DESCENT] / (_TIRING_EVALS * a_variable)
        weights /= jnp.where(kinds == DESCENT, 1 + tiring**2, 1)
        credited = (kinds == DESCENT) & (self.runs[DESCENT] < _CREDITED_RUNS)
        credit = jnp.where(credited, 0 if sizes.slow_slopes else _CREDIT * a_variable, 0)
        shares = weights / (1 + weights.sum())
        total = jnp.maximum(self.spent.sum() - credit.sum().astype(dtype), 0)
        return shares * total + credit.astype(dtype) - self.spent[BLOCKS:]
