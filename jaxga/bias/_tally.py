"""Counts samples into bins, one independent group at a time."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga.bias._points import flat_points
from jaxga.bias._report import Report
from jaxga.bias._significance import p_value
from jaxga.spaces import Extended, Space

GROUPS = 100  # Further groups are merged into these, which stay independent.
FEWEST_GROUPS = 20  # With fewer, even groups that agree exactly are barely significant.

_ZONES = 20  # Bins for `edge_to_center`, which sets the outer two against the middle two.


class Tally:
    """The counts so far, for each group, variable and bin."""

    def __init__(self, space: Space, bins: int) -> None:
        if not isinstance(space, Space):
            raise TypeError(
                f"space must be a space such as jaxga.spaces.Bounded(lower, upper), got {space!r}"
            )
        self.bins = _checks.count("bins", bins, 2)
        grid = (0 * space.lower, space.lower, space.upper) if space.grid is None else space.grid
        self.step, self.first, self.last = np.asarray(grid, float)[:, None]
        self.start, self.end = np.asarray(space.edges, float)[:, None]
        self.lower, self.upper = np.asarray([space.lower, space.upper])
        self.free = (self.first < self.last)[0]
        self.smooth = self.free & (self.step[0] == 0)
        if not self.free.any():
            raise ValueError("every variable of the space is pinned, so none can be biased")
        self.counts = np.zeros((GROUPS, space.dim, self.bins))
        self.zones = np.zeros(_ZONES)
        self.groups = self.samples = self.on_bounds = 0
        # An unusual seed: with 0, the jitter could repeat the random numbers in a user's samples.
        self.jitter = np.random.default_rng(list(b"jaxga.bias"))

    def add(self, points: Any, in_strip: Any = False) -> None:
        """Counts (samples, dim) points that are independent of all those added before."""
        points = self._checked(points)
        dim = len(self.free)
        kept = self.free & ~np.broadcast_to(in_strip, points.shape)
        positions = self._positions(points)[kept]
        cells = np.nonzero(kept)[1] * self.bins + _bin(positions, self.bins)
        counts = np.bincount(cells, minlength=dim * self.bins)
        self.counts[self.groups % GROUPS] += counts.reshape(dim, self.bins)
        self.zones += np.bincount(_bin(positions, _ZONES), minlength=_ZONES)
        self.on_bounds += int(
            np.sum(self.smooth & ((points <= self.first) | (points >= self.last)))
        )
        self.groups += 1
        self.samples += len(points)

    def report(self) -> Report:
        """Sums up."""
        counts = self.counts[: self.groups]
        residuals = counts - counts.mean(axis=2, keepdims=True)
        pooled = counts.sum(axis=1)
        expected = pooled.mean(axis=1, keepdims=True)
        coordinates = int(self.smooth.sum()) * self.samples
        with np.errstate(divide="ignore", invalid="ignore"):
            density = pooled.sum(axis=0) / expected.sum()
            scatter = np.std(pooled - expected * density, axis=0, ddof=1)
            return Report(
                density=density,
                stderr=scatter * np.sqrt(len(counts)) / expected.sum(),
                edge_to_center=float(self.zones[[0, -1]].sum() / self.zones[[9, 10]].sum()),
                on_boundary=self.on_bounds / max(coordinates, 1),
                p_value=p_value(residuals.reshape(len(counts), -1)),
                samples=self.samples,
            )

    def _checked(self, samples: Any) -> np.ndarray:
        points, dim = np.asarray(samples, float), len(self.free)
        if points.ndim != 2 or points.shape[1] != dim:
            raise ValueError(
                f"each run must have shape (samples, {dim}), got {points.shape}: "
                "for points that are all independent, pass points[:, None]"
            )
        # The space rounded its bounds inward, so a point on the user's bound may be just outside.
        inside = (points >= self.lower - abs(np.spacing(self.lower))) & (
            points <= self.upper + abs(np.spacing(self.upper))
        )
        if not inside.all():
            row, index = np.argwhere(~inside)[0]
            raise ValueError(
                f"a sample has x[{index}] = {points[row, index]}, outside its bounds "
                f"({self.lower[index]}, {self.upper[index]}): pass the box that was searched"
            )
        return points

    def _positions(self, points: np.ndarray) -> np.ndarray:
        """Scales to [0, 1]. A grid value goes to a random place in the interval it stands for."""
        if self.step.any():
            half = self.step / 2
            low = np.where(points - half < self.first, self.start, points - half)
            high = np.where(points + half > self.last, self.end, points + half)
            points = low + self.jitter.random(points.shape) * (high - low)
        return (points - self.start) / np.where(self.free, self.end - self.start, 1)


def _bin(positions: np.ndarray, bins: int) -> np.ndarray:
    return np.clip((positions * bins).astype(int), 0, bins - 1)


@jax.jit
def landings(space: Space, genes: Array) -> tuple[Array, Any]:
    """Returns the arguments of `Tally.add` for genes with any leading axes."""
    end = space.edges[1].reshape((1,) * (genes.ndim - 1) + (-1,))
    return space.decode(genes), (genes > end) & isinstance(space, Extended)


def of_samples(runs: Iterable[Any], space: Space, *, bins: int = 20) -> Report:
    """Measures points that you already have.

    Args:
        runs: At least 20 independent runs, each of shape (samples, dim). They may differ in
            length, and the samples of one run may depend on each other in any way.
        space: Gives the bounds and any grid. If they are pytrees, a run may be such a pytree, with
            its samples along a leading axis.
        bins: The number of equal bins along each variable.

    >>> import numpy as np, jaxga
    >>> points = np.random.default_rng(0).beta(2, 2, size=(50, 100, 3))
    >>> jaxga.bias.of_samples(points, jaxga.spaces.Bounded([0] * 3, [1] * 3)).biased
    True
    """
    tally = Tally(space, bins)
    for points in np.asarray(runs) if isinstance(runs, Array) else runs:
        tally.add(flat_points("each run", points, space))
    if tally.groups < FEWEST_GROUPS:
        raise ValueError(
            f"runs holds {tally.groups} runs, but the test needs {FEWEST_GROUPS} independent ones"
        )
    if not tally.samples:
        raise ValueError("runs holds no point: every run is empty")
    return tally.report()
