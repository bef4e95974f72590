"""Which kind of search goes next, and with what settings.

The first two kinds are the *main* ones: they share one `ES`, so only one has a run in progress. The
other three each keep a run of their own, and interrupt the main run when they are owed a turn.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import take_rows
from jaxga.algorithms.de.algorithm import first_run_evals
from jaxga.algorithms.es.rates import MOST_DOUBLINGS

KINDS = 5
WIDE, LOCAL, BLOCKS, ADAPTIVE, DESCENT = (np.int32(kind) for kind in range(KINDS))
_INTERRUPTERS = np.array([BLOCKS, ADAPTIVE, DESCENT])

# The main kinds' shares of their evaluations. The *leader*, which is the kind that last found a
# clearly better point, has its share multiplied.
_SHARES = (1.3, 1.0)
_LEADER_BONUS = 3
# The evaluations of BLOCKS, ADAPTIVE and DESCENT for each one of the main kinds: usually, as the
# leader, and while *gaining*, that is, on course for a better point than the best. DESCENT's are
# high because it solves smooth problems soonest. They fall fast as it spends: see `Sizes.tiring`.
_USUAL = (0.1, 0.15, 5.0)
_LEADING = (0.5, 0.6, 5.0)
_GAINING = (5.7, 0.8, 20.0)
# ADAPTIVE shows its worth only at the end of a run. So its weight rises to this early in the
# search, and stays until its first run has ended or has overrun its length by so much.
_TRIAL_WEIGHT, _TRIAL_LENGTHS = 4.0, 1.15
# DESCENT goes first, with a credit of so many evaluations a variable for its first few runs.
_CREDIT, _CREDITED_RUNS = 250, 2
# While all its runs end at one point, each renews the credit, until so many settle the search.
UNANIMOUS_RUNS = 16
# After so many runs in a row that found nothing better, its weight has halved, and it hops less.
_FRUITLESS_RUNS, _FRUITLESS_HOPS = 12, 3
# Where a slope takes hundreds of evaluations, its weight is divided by this unless it is gaining.
_SLOW_DOUBT = 10
# It scans whenever it can, until it has spent what so many scans cost.
_EARLY_SCANS = 5

# The first deviations of ES runs, in box widths.
_WIDE_SCALE = 0.2
_REVISIT_SCALE = 0.05
_LOCAL_SCALES = (0.002, 0.03)
GOLDEN_RATIO = 0.6180339887498949


class Sizes(NamedTuple):
    """What the schedule must know of a portfolio."""

    dim: int
    batch: int
    slow_slopes: bool  # Whether a slope takes so many evaluations that DESCENT should not hurry.
    scan: Array | None = None  # The batches of a scan, or 0 while there is nothing to scan.

    @property
    def rising(self) -> float:
        """The batches of the search over which ADAPTIVE's weight rises."""
        return (15_000 + 1000 * self.dim) / self.batch

    @property
    def tiring(self) -> float:
        """The batches of its own that halve DESCENT's weight. One run takes a multiple of n²."""
        slope = self.dim if self.slow_slopes else min(self.dim, 200)
        return (3500 + 2 * min(self.dim, 200) * slope) / self.batch

    @property
    def credit(self) -> float:
        """The batches that a run of DESCENT may take before the other kinds begin.

        Where slopes are slow it fades, as a whole budget may be less than one slope takes.
        """
        fading = (200 / self.dim) ** 2 if self.slow_slopes else 1
        return fading * _CREDIT * self.dim / self.batch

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
    gaining: Any  # For each kind, whether its last turn promised a new best point, or an end.
    main: Any  # The main kind whose run is in progress.
    active: Any  # The kind that takes the next step.
    leader: Any
    fruitless: Any  # DESCENT's runs since it last found a better point by itself.
    unpolished: Any  # Whether no descent has yet started from the best point.
    polishing: Any  # Whether the present descent did, or the next will.
    unanimous: Any  # Whether all descents so far have ended at one point.

    @classmethod
    def begin(cls, dtype: np.dtype) -> "Schedule":
        spent, runs, gaining = (np.zeros(KINDS, each) for each in (dtype, np.int32, bool))
        nobody = np.int32(KINDS)
        flags = {"unpolished": np.False_, "polishing": np.False_, "unanimous": np.True_}
        return cls(spent, runs, gaining, WIDE, DESCENT, nobody, fruitless=np.int32(0), **flags)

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
        runs = self.runs[DESCENT]
        # Two runs in three while hopping pays, and otherwise one.
        due = jnp.where(self.fruitless < _FRUITLESS_HOPS, runs % 3 != 1, runs % 3 == 0)
        return ~self.polishing & ~self._polling & (runs >= 2) & due

    def may_scan(self, cost: float) -> Array:
        """Whether this descent may start with a scan, which takes `cost` batches.

        The first scans follow each other, and then only runs 4, 8, 16, … have one.
        """
        early = self.spent[DESCENT] < _EARLY_SCANS * cost
        return self._explores(cost) & (early | (lax.population_count(self.runs[DESCENT]) == 1))

    def may_cross(self, cost: float) -> Array:
        """Whether it may start opposite the best point's walls: after a find, and every 4th run."""
        return self._explores(cost) & ((self.fruitless == 0) | (self.runs[DESCENT] & 3 == 1))

    def _explores(self, cost: float) -> Array:
        """Whether descents have disagreed, and a search of more than a scan's `cost` goes on."""
        return ~self.polishing & ~self._polling & (self.spent.sum() > cost)

    @property
    def checks(self) -> Array:
        """Whether this descent starts just beside the point on which the others agree.

        Descents from afar may meet in a corner, and from there all stall at the same kink.
        """
        return ~self.polishing & self._polling & (self.runs[DESCENT] & 7 == 2)

    @property
    def _polling(self) -> Array:
        """Whether more descents from independent starts may yet settle the search."""
        return self.unanimous & (self.runs[DESCENT] <= UNANIMOUS_RUNS)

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
        place = self.runs[LOCAL].astype(self.spent.dtype) * GOLDEN_RATIO + 0.5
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
        # Once the first WIDE run has ended, BLOCKS has its chance at once.
        first_end = (self.active == WIDE) & ended & (self.spent[BLOCKS] == 0)
        booked = self._replace(
            spent=self.spent + jnp.where(mask, cost, 0),
            runs=self.runs + (mask & ended).astype(np.int32),
            gaining=jnp.where(
                mask, gaining, self.gaining | (first_end & (np.arange(KINDS) == BLOCKS))
            ),
            leader=jnp.where(own_find & (self.runs[WIDE] > 0), self.active, self.leader),
            fruitless=jnp.where(
                descends & own_find, 0, self.fruitless + (descends & ended).astype(np.int32)
            ),
            unpolished=unpolished & ~(descends & ended & polishes),
            polishing=jnp.where(descends & ended, polishes, self.polishing),
        )
        on_main = self.active < BLOCKS
        main = jnp.where(ended & on_main, booked._neediest_main(), self.main)
        return booked._replace(main=main)._with_next_kind(on_main & ~ended, sizes)

    def _with_next_kind(self, flowing: Array, sizes: Sizes) -> "Schedule":
        """Activates the kind that is owed most, or else the main one, which may be `flowing` on."""
        kinds, gaining = _INTERRUPTERS, self.gaining[BLOCKS:]
        descent = kinds == DESCENT
        # Only the debt of a whole turn interrupts a run, unless a new best point awaits a descent.
        # The turns of BLOCKS are so long that it gets none in advance, unless it is gaining.
        whole = (flowing & ~(descent & self.unpolished)) | ((kinds == BLOCKS) & ~gaining)
        owed = self._debts(sizes) - jnp.where(whole, np.array(sizes.turns, self.spent.dtype), 0)
        # The first ES run goes before either DE, as it is quicker where there is only one basin.
        waits = (self.spent[WIDE] == 0) & ~descent
        # A small run that closes in will soon end. It yields only to a descent that is ahead of it.
        finishing = take_rows(self.gaining, self.main) & (self.doublings == 0)
        urgent = gaining & ~self.unpolished
        if sizes.scan is not None:  # Its last digits can also wait for the first scans.
            early = self.spent[DESCENT] < _EARLY_SCANS * sizes.scan
            urgent |= early & (self.spent.sum() > sizes.scan) & ~self._polling
        waits |= finishing & ~(descent & urgent)
        owed = jnp.where(waits, 0, owed)
        creditor = BLOCKS + lax.argmax(owed, 0, np.int32)
        return self._replace(active=jnp.where(owed.max() > 0, creditor, self.main))

    def _neediest_main(self) -> Array:
        wide, local = (
            self.spent[kind]
            / jnp.where(self.leader == kind, _LEADER_BONUS * share, share).astype(self.spent.dtype)
            for kind, share in zip((WIDE, LOCAL), _SHARES, strict=True)
        )
        return jnp.where(wide <= local, WIDE, LOCAL)

    def _debts(self, sizes: Sizes) -> Array:
        """Returns the batches that BLOCKS, ADAPTIVE and DESCENT are short of their shares."""
        dtype, kinds = self.spent.dtype, _INTERRUPTERS
        usual, leading, gaining = (np.array(each, dtype) for each in (_USUAL, _LEADING, _GAINING))
        weights = jnp.where(kinds == self.leader, leading, usual)
        doubt = 1 + self.fruitless.astype(dtype) / _FRUITLESS_RUNS
        weights /= jnp.where(kinds == DESCENT, doubt * (_SLOW_DOUBT if sizes.slow_slopes else 1), 1)
        weights = jnp.where(self.gaining[BLOCKS:], gaining, weights)
        weights /= jnp.where(kinds == DESCENT, 1 + (self.spent[DESCENT] / sizes.tiring) ** 2, 1)

        trial = _TRIAL_LENGTHS * first_run_evals(sizes.dim) / sizes.batch
        on_trial = (kinds == ADAPTIVE) & (self.runs[ADAPTIVE] == 0) & (self.spent[ADAPTIVE] < trial)
        rising = _TRIAL_WEIGHT * jnp.minimum(self.spent.sum() / sizes.rising, 1) ** 2
        weights = jnp.maximum(weights, jnp.where(on_trial, rising, 0))

        runs = self.runs[DESCENT]
        credits = jnp.where(self._polling, 1 + runs, (runs < _CREDITED_RUNS).astype(np.int32))
        credit = jnp.where(kinds == DESCENT, credits, 0).astype(dtype)
        credit *= sizes.credit
        shares = weights / (1 + weights.sum())
        total = jnp.maximum(self.spent.sum() - credit.sum(), 0)
        return shares * total + credit - self.spent[BLOCKS:]
