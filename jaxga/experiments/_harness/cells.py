"""One cell of a table: the task of measuring it, and what was measured."""

import dataclasses
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

import jaxga


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that a cell's numbers depend on. `trials` is None for the experiment's default."""

    seed: int
    trials: int | None
    full: bool
    options: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Cell:
    """The trials of one method on one problem. A trial that failed is kept, and marked.

    `mean` and `stderr` are over the values of the trials that succeeded.
    """

    problem: str
    method: str
    trials: int
    successes: int
    mean: float | None
    stderr: float | None
    published: Any
    values: list[float]
    solved: list[bool]
    details: dict[str, Any]

    @property
    def solved_values(self) -> list[float]:
        return [value for value, solved in zip(self.values, self.solved, strict=True) if solved]

    @property
    def solved_share(self) -> str:
        return f"{self.successes}/{self.trials}"

    @property
    def mostly_solved(self) -> bool:
        return 2 * self.successes > self.trials

    def columns(self, style: str) -> list[str]:
        """The trials solved, the mean and its standard error, in the number format `style`."""
        return [
            self.solved_share,
            "failed" if self.mean is None else format(self.mean, style),
            "" if self.stderr is None else f"± {self.stderr:{style}}",
        ]


@dataclasses.dataclass(frozen=True)
class Task:
    """A cell that is to be measured."""

    problem: str
    method: str
    trials: int
    settings: Settings
    progress: Callable[[int], None]

    @property
    def keys(self) -> Any:
        """A raw key for each trial. They depend only on the seed and the cell's name."""
        name = zlib.crc32(f"{self.problem}/{self.method}".encode())
        words = np.random.SeedSequence([self.settings.seed, name]).generate_state(2 * self.trials)
        return words.reshape(self.trials, 2)

    def run(self, algo: jaxga.Algorithm, f: Callable[..., Any], **limits: Any) -> jaxga.Result:
        """Runs this cell's trials."""
        return jaxga.run_trials(algo, f, self.keys, on_progress=self.progress, **limits)

    def cell(self, values: Any, solved: Any = True, published: Any = None, **details: Any) -> Cell:
        """Makes the cell from each trial's value. `details` are stored in the JSON beside them."""
        values = np.asarray(values)
        solved = np.broadcast_to(solved, values.shape) & np.isfinite(values)
        good = values[solved].astype(float)
        return Cell(
            problem=self.problem,
            method=self.method,
            trials=len(values),
            successes=len(good),
            mean=float(good.mean()) if len(good) else None,
            stderr=float(good.std(ddof=1)) / math.sqrt(len(good)) if len(good) > 1 else None,
            published=published,
            values=_plain(values),
            solved=solved.tolist(),
            details=_plain(details),
        )


def _plain(value: Any) -> Any:
    """Converts to what strict JSON holds, so that a fresh cell equals a reloaded one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def find(cells: Iterable[Cell], problem: str, method: str) -> Cell | None:
    """Returns a cell, if it was measured."""
    return next((c for c in cells if (c.problem, c.method) == (problem, method)), None)


def anova_p(cells: Sequence[Cell]) -> float | None:
    """The p-value of a one-way ANOVA across cells, or None where it is undefined."""
    groups = [cell.solved_values for cell in cells if cell.successes > 1]
    if len(groups) < 2 or all(np.ptp(group) == 0 for group in groups):
        return None
    from scipy.special import fdtrc  # scipy.stats has the whole test, but takes a second to import.

    pooled = np.concatenate(groups)
    between = sum(len(group) * (np.mean(group) - pooled.mean()) ** 2 for group in groups)
    within = sum(len(group) * np.var(group) for group in groups)
    freedoms = len(groups) - 1, len(pooled) - len(groups)
    return float(fdtrc(*freedoms, (between / freedoms[0]) / (within / freedoms[1])))
