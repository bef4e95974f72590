"""The volume that a set of points dominates, up to a reference point."""

import bisect
import math

import numpy as np

from jaxga._search.front.points import front_rows

_MOST_SWEPT = 300_000  # Points that the exact method may pass through its innermost sweep.
_DIRECTIONS = 2**14
_BLOCK = 64


def hypervolume(values: np.ndarray, reference: np.ndarray) -> float:
    """Is exact up to three objectives and for few points, and otherwise an estimate."""
    sides = reference - values[(values < reference).all(axis=1)]
    if not len(sides) or np.isinf(sides).any():
        return math.inf if len(sides) else 0.0
    longest = sides.max(axis=0)
    boxes = sides[front_rows(-sides)] / longest
    count, objectives = boxes.shape
    exact = objectives <= 3 or math.comb(count + objectives - 3, objectives - 2) <= _MOST_SWEPT
    return float((_sliced(boxes) if exact else _estimated(boxes)) * longest.prod())


def _sliced(boxes: np.ndarray) -> float:
    """The volume of a union of boxes that all have a corner at 0, slice by slice."""
    boxes = boxes[np.argsort(-boxes[:, -1])]
    depths = -np.diff(boxes[:, -1], append=0)
    if boxes.shape[1] == 2:
        return float(depths @ np.maximum.accumulate(boxes[:, 0]))
    if boxes.shape[1] == 3:
        return float(depths @ _growing_areas(boxes[:, :2]))
    return sum(depth * _sliced(boxes[: k + 1, :-1]) for k, depth in enumerate(depths) if depth)


def _growing_areas(rectangles: np.ndarray) -> np.ndarray:
    """The area of the union of the first k rectangles, for every k (Beume et al., 2009)."""
    # The union's outline is a staircase, whose steps get wider and lower.
    widths, heights, gains = [0.0, math.inf], [math.inf, 0.0], []
    for width, height in rectangles.tolist():
        stop = bisect.bisect_left(widths, width)
        gain, start, edge = 0.0, stop, width
        if heights[stop] < height:
            while heights[start] <= height:
                gain += (edge - widths[start - 1]) * (height - heights[start])
                start, edge = start - 1, widths[start - 1]
            stop += widths[stop] == width
            widths[start + 1 : stop], heights[start + 1 : stop] = [width], [height]
        gains.append(gain)
    return np.cumsum(gains)


def _estimated(boxes: np.ndarray) -> float:
    """Integrates the union's radius over directions (Deng and Zhang, 2019), the same each time."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    objectives = boxes.shape[1]
    normal = ndtri((1 + qmc.Sobol(objectives, rng=0).random(_DIRECTIONS)) / 2)
    inverses = np.linalg.norm(normal, axis=1, keepdims=True) / np.maximum(normal, 1e-12)
    columns, total = np.ascontiguousarray(boxes.T), 0.0
    for block in inverses.reshape(-1, _BLOCK, objectives):
        radii = np.full((_BLOCK, len(boxes)), np.inf)
        for inverse, column in zip(block.T, columns, strict=True):
            np.minimum(radii, inverse[:, None] * column, out=radii)
        total += (radii.max(axis=1) ** objectives).sum()
    ball = math.pi ** (objectives / 2) / math.gamma(objectives / 2 + 1)
    return total / _DIRECTIONS * ball / 2**objectives
