"""Remembers f on a grid, where a search comes back to the same points again and again."""

import numpy as np

from jaxga._evaluate.calls import Answer

_MOST_BYTES = 2**27
_BYTES_OF_AN_ENTRY = 130  # Besides the point itself.


class Memo:
    """What f gave at the flat points tried so far, without aux. Once full, it takes no more."""

    def __init__(self, grid_size: int, dim: int) -> None:
        self._answers: dict[bytes, float | Answer] = {}
        self._grid_size, self._dim = grid_size, dim
        self._room = _MOST_BYTES // (_BYTES_OF_AN_ENTRY + 8 * dim)

    @property
    def exhausted(self) -> bool:
        """Whether every point of the grid has been tried."""
        return len(self._answers) >= self._grid_size

    @staticmethod
    def keys(flat: np.ndarray) -> list[bytes]:
        """Names each row."""
        return [point.tobytes() for point in flat + 0.0]  # Adding 0 turns −0 into 0.

    def get(self, key: bytes) -> float | Answer | None:
        return self._answers.get(key)

    def add(self, key: bytes, answer: float | Answer) -> None:
        if len(self._answers) < self._room:
            if isinstance(answer, Answer):
                plain = answer.constraint_values is None and np.ndim(answer.value) == 0
                answer = answer.value if plain else answer._replace(aux=None)
            self._answers[key] = answer

    def arrays(self) -> dict[str, np.ndarray]:
        """Returns the arguments of `restore`."""
        answers = [
            each if isinstance(each, Answer) else Answer(each) for each in self._answers.values()
        ]
        points = np.frombuffer(b"".join(self._answers)).reshape(-1, self._dim)
        arrays = {"points": points, "values": _stacked([each.value for each in answers])}
        own = [each.constraint_values for each in answers]
        if any(each is not None for each in own):
            arrays["constraint_values"] = _stacked([0.0 if each is None else each for each in own])
        return arrays

    def restore(
        self, points: np.ndarray, values: np.ndarray, constraint_values: np.ndarray | None = None
    ) -> None:
        for row, key in enumerate(self.keys(points)):
            own = None if constraint_values is None else constraint_values[row]
            self.add(key, Answer(values[row], own))


def _stacked(rows: list[float | np.ndarray]) -> np.ndarray:
    """A single number, such as NaN where f was not called, fills its row."""
    shape = np.broadcast_shapes(*{getattr(row, "shape", ()) for row in rows})
    return np.array([np.broadcast_to(row, shape) for row in rows] if shape else rows, float)
