"""Finds the front of any number of values, and thins it. Lower is better in every column."""

import numpy as np

from jaxga.algorithms.fronts.archive import Archive

_BLOCK = 256


def front_rows(values: np.ndarray) -> np.ndarray:
    """Returns, in lexicographic order, the rows that no other dominates. Of equal rows, the first.

    A row with NaN or +inf in any objective is a failure, and so on no front.
    """
    rows = np.flatnonzero((values < np.inf).all(axis=1))
    rows = rows[np.lexsort(values[rows].T[::-1])]
    # In this order only earlier rows can dominate, and the first objective need not be read.
    rest = values[rows, 1:]
    if rest.shape[1] == 1:
        return rows[rest[:, 0] < np.minimum.accumulate(np.append(np.inf, rest))[:-1]]
    kept = np.zeros(len(rows), bool)
    for start in range(0, len(rows), _BLOCK):
        block = rest[start : start + _BLOCK]
        beaten = np.tril(_no_worse(block, block), -1).any(axis=1)
        kept[start : start + _BLOCK] = ~(beaten | _no_worse(rest[kept], block).any(axis=1))
    return rows[kept]


def certain_rows(values: np.ndarray, archive: Archive) -> np.ndarray:
    """Returns the rows that no point which was thinned out of the archive can dominate."""
    corners, earlier = np.asarray(archive.corners), np.asarray(archive.values)[: archive.certain]
    corners = corners[corners[:, 0] < np.inf]
    blocks = np.array_split(values, len(values) // _BLOCK + 1)
    marks = [~_no_worse(corners, x).any(1) | _no_worse(-earlier, -x).any(1) for x in blocks]
    return np.flatnonzero(np.concatenate(marks))


def thinned(values: np.ndarray, cap: int) -> np.ndarray:
    """Returns up to `cap` rows, in order: the ends, then always the farthest from those kept."""
    if len(values) <= cap:
        return np.arange(len(values))
    columns, ends = np.ascontiguousarray(scaled(values).T), np.argmin(values, axis=0)
    gaps, picked = np.full(len(values), np.inf), np.zeros(len(values), bool)
    waiting = list(np.unique(ends))
    for _ in range(cap):
        row = waiting.pop() if waiting else gaps.argmax()
        np.minimum(gaps, ((columns - columns[:, row, None]) ** 2).sum(axis=0), out=gaps)
        picked[row], gaps[row] = True, -1
    return np.flatnonzero(picked)


def scaled(values: np.ndarray) -> np.ndarray:
    """Maps each objective's least finite value to 0 and its greatest to 1, and clips infinities."""
    halves, finite = values / 2, np.isfinite(values)  # Halves keep a difference from overflowing.
    least = halves.min(axis=0, where=finite, initial=np.finfo(float).max / 2)
    span = halves.max(axis=0, where=finite, initial=-np.finfo(float).max / 2) - least
    return np.clip((halves - least) / np.where(span > 0, span, 1), 0, 1)


def _no_worse(others: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Marks, for each of `rows`, the `others` that are nowhere above it."""
    marks = np.ones((len(rows), len(others)), bool)
    for other, own in zip(others.T, rows.T, strict=True):
        marks &= np.ascontiguousarray(other)[None] <= own[:, None]
    return marks
