"""`result.evaluations`: a row for each call of f."""

import dataclasses
import json
from typing import NamedTuple

import numpy as np

from jaxga._problem.variables import Variables

_LONGEST_ERROR = 2000


class Row(NamedTuple):
    """One call of f."""

    flat: np.ndarray
    fun: float | np.ndarray  # In the user's sign, and NaN for a failure.
    maxcv: float
    seconds: float
    error: str | None
    trial: int = 0


class Table:
    """Rows, kept in one matrix that doubles when it is full."""

    def __init__(self, variables: Variables, objectives: int | None) -> None:
        self._variables, self._objectives = variables, objectives
        self._dim = variables.layout.size
        self._numbers = np.empty((0, self._dim + (objectives or 1) + 3))
        self._errors: dict[int, str] = {}
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def append(self, row: Row) -> None:
        if self._length == len(self._numbers):
            room = np.empty((max(16, self._length), self._numbers.shape[1]))
            self._numbers = np.concatenate([self._numbers, room])
        numbers = self._numbers[self._length]
        numbers[: self._dim], numbers[self._dim : -3] = row.flat, row.fun
        numbers[-3:] = row.maxcv, row.seconds, row.trial
        if row.error is not None:
            self._errors[self._length] = row.error
        self._length += 1

    @property
    def flat(self) -> np.ndarray:
        return self._numbers[: self._length, : self._dim]

    @property
    def fun(self) -> np.ndarray:
        values = self._numbers[: self._length, self._dim : -3]
        return values if self._objectives else values[:, 0]

    @property
    def maxcv(self) -> np.ndarray:
        return self._numbers[: self._length, -3]

    def columns(self, constrained: bool, several_trials: bool = False) -> dict[str, np.ndarray]:
        """Returns new arrays. A variable named like one of the other columns gets "x." in front."""
        seconds, trial = self._numbers[: self._length, -2:].T.copy()
        errors = np.full(self._length, None, object)
        errors[list(self._errors)] = list(self._errors.values())
        own = {"fun": self.fun.copy()}
        if self._objectives:
            own = {f"fun[{index}]": values for index, values in enumerate(own["fun"].T)}
        if constrained:
            own["maxcv"] = self.maxcv.copy()
        own |= {"seconds": seconds, "error": errors}
        if several_trials:
            own["trial"] = trial.astype(int)
        variables = _columns(self._variables, self.flat.copy())
        return {f"x.{name}" if name in own else name: x for name, x in variables.items()} | own

    def arrays(self, length: int) -> dict[str, np.ndarray]:
        """Returns the arguments of `restore`, for the first so many rows."""
        errors = [pair for pair in self._errors.items() if pair[0] < length]
        return {"numbers": self._numbers[:length], "errors": json_array(errors)}

    def restore(self, numbers: np.ndarray, errors: np.ndarray) -> None:
        self._numbers, self._length = numbers.copy(), len(numbers)
        self._errors = dict(json.loads(errors.tobytes()))


def _columns(variables: Variables, flat: np.ndarray) -> dict[str, np.ndarray]:
    # The points are as f saw them, so there is no scale left to undo.
    return dataclasses.replace(variables, scale=None).columns(flat)


def error_text(error: BaseException) -> str:
    """Returns an error's class and message."""
    try:
        return f"{type(error).__name__}: {error}".removesuffix(": ")[:_LONGEST_ERROR]
    except Exception:  # Its __str__ is at fault too.
        return type(error).__name__


def json_array(value: object) -> np.ndarray:
    """Returns plain data as an array of bytes, which a checkpoint can hold."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)
