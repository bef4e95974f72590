"""Which searcher goes next, and with what settings."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The kinds of run. The first three take turns; DIFFERENTIAL runs between their windows.
WIDE, LOCAL, ENSEMBLE, DIFFERENTIAL = (np.int32(kind) for kind in range(4))
KINDS = 4

# Their shares of the steps. The kind that last found a better point has its share multiplied.
_SHARES = (1.0, 1.5, 0.7)
_LEADER_BONUS = 3
# ENSEMBLE's first run is long, so it waits as if it had already had these steps for each variable.
_ENSEMBLE_DELAY = 50
# DIFFERENTIAL's share of all steps: usually, as the leader, and while it is on course to lead.
_DIFFERENTIAL_SHARES = (0.15, 0.35, 0.85)

# Starting deviations, in box widths.
_WIDE_SCALE = 0.2
_REVISIT_SCALE = 0.05
_LOCAL_SCALES = (0.002, 0.03)
_GOLDEN_RATIO = 0.6180339887498949
# After the first, WIDE runs cycle through generations of 4, 8, … 64 batches.
MOST_DOUBLINGS = 6


def turn_length(dim: int) -> int:
    """The steps in one turn of DIFFERENTIAL."""
    return 20 + 10 * dim


class Schedule(NamedTuple):
    """The steps and finished runs of each kind."""

    spent: Array
    runs: Array
    kind: Array  # Of the run in progress, which is never DIFFERENTIAL.
    leader: Array  # The kind that last found a clearly better point.
    detour: Array  # Whether DIFFERENTIAL has interrupted that run.
    gaining: Array  # Whether its last turn promised a new best point.

    @classmethod
    def begin(cls, dtype: Any) -> "Schedule":
        wide, nobody = jnp.asarray(WIDE), jnp.asarray(np.int32(KINDS))
        spent, runs = jnp.zeros(KINDS, dtype), jnp.zeros(KINDS, np.int32)
        return cls(spent, runs, wide, nobody, jnp.zeros((), bool), jnp.zeros((), bool))

    @property
    def active(self) -> Array:
        """The kind that takes the next step."""
        return jnp.where(self.detour, DIFFERENTIAL, self.kind)

    @property
    def active_mask(self) -> Array:
        return lax.iota(np.int32, KINDS) == self.active

    @property
    def revisits(self) -> Array:
        """Whether this run starts from the best point so far, as every other WIDE run does."""
        return (self.active == WIDE) & (self.runs[WIDE] & 1 == 1)

    @property
    def hasty(self) -> Array:
        """Whether this run is given up early, as three LOCAL runs in four are."""
        return (self.kind == LOCAL) & (self.runs[LOCAL] & 3 != 1)

    @property
    def doublings(self) -> Array:
        """A generation of this Gaussian run has 2**doublings batches."""
        runs = self.runs[WIDE]
        cycled = 2 + lax.rem(runs - 1, np.int32(MOST_DOUBLINGS - 1))
        return jnp.where((self.kind == WIDE) & (runs > 0), cycled, 0)

    @property
    def scale(self) -> Array:
        """The starting deviation of this Gaussian run."""
        # Multiples of the golden ratio cover the range more evenly than random draws would.
        place = self.runs[LOCAL].astype(self.spent.dtype) * _GOLDEN_RATIO + 0.5
        least, most = _LOCAL_SCALES
        local = least * jnp.exp((place - jnp.floor(place)) * float(np.log(most / least)))
        wide = jnp.where(self.revisits, _REVISIT_SCALE, _WIDE_SCALE)
        return jnp.where(self.kind == LOCAL, local, wide)

    def after(
        self, steps: Array, ended: Array, improved: Array, gaining: Array, dim: int
    ) -> "Schedule":
        """Books a window of `steps`, and picks what follows."""
        dtype, mask = self.spent.dtype, self.active_mask
        spent = self.spent + jnp.where(mask, steps.astype(dtype), 0)
        leader = jnp.where(improved & (self.runs[WIDE] > 0), self.active, self.leader)

        leads = lax.iota(np.int32, len(_SHARES)) == leader
        bonus = jnp.where(leads, _LEADER_BONUS, 1).astype(dtype)
        delay = jnp.asarray([0, 0, _ENSEMBLE_DELAY * dim], dtype)
        load = (spent[:DIFFERENTIAL] + delay) / (jnp.asarray(_SHARES, dtype) * bonus)
        kind = jnp.where(ended & ~self.detour, lax.argmin(load, 0, np.int32), self.kind)

        usual, leading, rising = _DIFFERENTIAL_SHARES
        gaining = jnp.where(self.detour, gaining, self.gaining & ~improved)
        share = jnp.where(gaining, rising, jnp.where(leader == DIFFERENTIAL, leading, usual))
        owed = share.astype(dtype) * spent.sum() - spent[DIFFERENTIAL]
        # A run in full flow is interrupted only for a whole turn's debt.
        detour = owed > jnp.where(ended | self.detour, 0, turn_length(dim)).astype(dtype)
        runs = self.runs + (mask & ended).astype(np.int32)
        return Schedule(spent, runs, kind, leader, detour, gaining)
