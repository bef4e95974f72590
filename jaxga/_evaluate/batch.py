"""A request and its score on the host."""

import numpy as np

from jaxga._evaluate.calls import Answer, Item


class Batch:
    """A request in NumPy, and its score so far. An interrupted batch keeps what it has.

    Attributes:
        vectors, keys, owners: For each row, the searched vector, any key words, and its trial.
        flat: The flat points that the vectors stand for.
        answers: What f gave at each row, or None. A failure that is skipped gives NaN.
        called: How many calls of f each row cost.
        failed: The rows whose last call failed, and was skipped.
        recalled: The rows whose answers came from a checkpoint.
        values, margins, known: As in a `Score`, with the values in the sign of the search.
    """

    flat: np.ndarray
    values: np.ndarray
    known: np.ndarray

    def __init__(self, vectors: np.ndarray, keys: np.ndarray | None, owners: np.ndarray) -> None:
        self.vectors, self.keys, self.owners = vectors, keys, owners
        self.answers: list[float | Answer | None] = [None] * len(vectors)
        self.called = np.zeros(len(vectors), int)
        self.failed: set[int] = set()
        self.recalled: set[int] = set()
        self.constraint_values: list[np.ndarray] = []  # For each constraint, a row a point.
        self.margins: np.ndarray | None = None

    def key(self, rows: int | np.ndarray) -> np.ndarray | None:
        """The key of a row's next call. With its first key, f would only fail again."""
        if self.keys is None:
            return None
        return self.keys[rows] ^ np.asarray(self.called[rows], np.uint32)[..., None]

    def item(self, row: int) -> Item:
        """What f is called on. It is a copy, which f is free to change."""
        key = self.key(row)
        return self.flat[row].copy() if key is None else (key, self.flat[row].copy())
