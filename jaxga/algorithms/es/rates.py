"""The weights and learning rates of `ES`. They depend on sizes alone, so NumPy works them out.

They follow Hansen, "The CMA evolution strategy: a tutorial" (2016), except where a comment says so.
"""

from typing import Any, NamedTuple

import numpy as np

# A generation has at most 2**MOST_DOUBLINGS batches.
MOST_DOUBLINGS = 6
# The shape is learnt this much faster than in CMA-ES, whose default is set for smaller batches.
_HASTE = 1.3
# The lengths of the n axes learn this many times n as fast again.
_AXES_HASTE = 0.5
# The lengths of the axes are learnt by comparing pairs, so a batch needs several of them.
_SMALLEST_MIRRORED = 8


class Rates(NamedTuple):
    """How much one generation changes each part of the distribution."""

    share: Any  # One batch's share of the generation.
    forget: Any  # How much of the path is forgotten.
    gain: Any  # Scales the mean's move so that the path is standard normal under random ranks.
    damping: Any  # How fast the path's length changes the overall size.
    rank_one: Any  # How fast the path changes the shape.
    rank_mu: Any  # How fast the samples do.
    axes: Any  # How fast they change the lengths of the axes alone.
    negative: Any  # The weight of the worse half, relative to the better.

    def at_pace(self, pace: Any) -> "Rates":
        """Multiplies the rates at which the shape is learnt."""
        return self._replace(
            rank_one=pace * self.rank_one, rank_mu=pace * self.rank_mu, axes=pace * self.axes
        )


def independent_draws(size: int, diagonal: bool) -> int:
    """The number of z that a batch draws. Its other points are the mirror images, −z, of those.

    A pair cancels the noise that curvature adds to the slope, which dominates with many variables.
    """
    return -(-size // 2) if diagonal and size >= _SMALLEST_MIRRORED else size


def rank_weights(size: int) -> np.ndarray:
    """Returns a row for each rank: its weight in the better half, and in the worse half.

    Each column sums to 1. An extra row of zeros serves samples that are to be ignored.
    """
    weights = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    halves = np.maximum(np.stack([weights, -weights], axis=1), 0)
    return np.pad(halves / halves.sum(axis=0), ((0, 1), (0, 0)))


def learning_rates(dim: int, size: int, diagonal: bool) -> np.ndarray:
    """Returns a row of `Rates` for generations of 1, 2, 4, … batches of `size` points."""
    batches = 2.0 ** np.arange(MOST_DOUBLINGS + 1)
    squares = np.sum(rank_weights(size)[:, 0] ** 2)
    mass = batches / squares
    forget = (mass + 2) / (dim + mass + 5)
    # Under random ranks, the two points of a pair cancel this much of the variance of the move.
    cancelled = 2 * (size - independent_draws(size, diagonal)) * (1 - squares) / (size * (size - 1))
    gain = np.sqrt(forget * (2 - forget) * batches / (squares - cancelled))
    damping = forget / (1 + forget + 2 * np.maximum(0, np.sqrt((mass - 1) / (dim + 1)) - 1))
    rank_one = 2 / ((dim + 1.3) ** 2 + mass)
    rank_mu = 2 * _HASTE * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass)
    rank_mu = np.minimum(rank_mu, 1 - rank_one)
    room = 1 / 3 if diagonal else np.where(batches == 1, (1 - rank_mu) / 4, 0)
    axes = np.minimum(_AXES_HASTE * dim * rank_mu, room)
    negative = np.minimum(1 + rank_one / rank_mu, (1 - rank_one - rank_mu) / (dim * rank_mu))
    return np.stack(Rates(1 / batches, forget, gain, damping, rank_one, rank_mu, axes, negative), 1)
