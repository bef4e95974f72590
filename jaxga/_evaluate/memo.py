"""Remembers f on a grid, where a search comes back to the same points again and again."""

import numpy as np

_MOST_BYTES = 2**27
_BYTES_OF_AN_ENTRY = 130  # Besides the point itself.


class Memo:
    """The values at the points tried so far. Once it is full, it takes no more."""

    def __init__(self, grid_size: int, dim: int) -> None:
        self._values: dict[bytes, float] = {}
        self._grid_size, self._dim = grid_size, dim
        self._room = _MOST_BYTES // (_BYTES_OF_AN_ENTRY + 8 * dim)

    @property
    def exhausted(self) -> bool:
        """Whether every point of the grid has been tried."""
        return len(self._values) >= self._grid_size

    def look_up(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each point's value, or NaN if it is new, and the row that must be called for it.

        That row is the first with the same point, and −1 for a point that is known.
        """
        values, sources = np.full(len(points), np.nan), np.full(len(points), -1)
        first_rows: dict[bytes, int] = {}
        for row, key in enumerate(_keys(points)):
            if key in self._values:
                values[row] = self._values[key]
            else:
                sources[row] = first_rows.setdefault(key, row)
        return values, sources

    def add(self, points: np.ndarray, values: np.ndarray) -> None:
        if len(self._values) < self._room:
            self._values.update(zip(_keys(points), values.tolist(), strict=True))

    def arrays(self) -> dict[str, np.ndarray]:
        """Returns the arguments of `add` that would restore this memo."""
        points = np.frombuffer(b"".join(self._values)).reshape(-1, self._dim)
        return {"points": points, "values": np.array(list(self._values.values()))}


def _keys(points: np.ndarray) -> list[bytes]:
    return [point.tobytes() for point in points + 0.0]  # Adding 0 turns −0 into 0.
