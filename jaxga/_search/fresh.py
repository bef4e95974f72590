"""Fresh calls of a noisy f, which took no part in choosing their points."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxga._engine.job import Trial
from jaxga._engine.records import Score
from jaxga._evaluate.host import Batch, Evaluation, as_answer
from jaxga._objective import Objective, score_each
from jaxga._problem import precision
from jaxga._runtime import compiling
from jaxga._search import programs
from jaxga._search.attempt import Attempt


def believed_points(trials: Trial) -> np.ndarray:
    """Returns each trial's centre, or the best point seen if its method has none."""
    state = trials.state
    return np.array(state.best_x if state.mean is None else state.mean)


class Draws(NamedTuple):
    """What fresh calls at one point gave, in the sign of the search."""

    values: np.ndarray  # One for each time that the point was tried: NaN if that gave no value.
    margins: np.ndarray  # A row for each. It has no columns without constraints.
    calls: int
    last: Evaluation | None = None  # One of the user's own calls, if they were made on the host.

    @classmethod
    def none(cls) -> "Draws":
        return cls(np.zeros(0), np.zeros((0, 0)), 0)

    def joined(self, more: "Draws") -> "Draws":
        parts = [each.margins for each in (self, more) if len(each.margins)]
        return Draws(
            np.append(self.values, more.values),
            np.concatenate(parts) if parts else self.margins,
            self.calls + more.calls,
            more.last or self.last,
        )

    @property
    def numbers(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]

    @property
    def mean(self) -> float:
        """The mean of the values that are not NaN, or +inf. Equal values give exactly theirs."""
        if not len(numbers := self.numbers) or (numbers == np.inf).any():
            return math.inf
        return float(numbers[0] if (numbers == numbers[0]).all() else numbers.mean())

    @property
    def stderr(self) -> float:
        if len(numbers := self.numbers) < 2 or not np.isfinite(numbers).all():
            return math.nan
        return math.hypot(*(numbers - self.mean)) / math.sqrt(len(numbers) * (len(numbers) - 1))

    @property
    def mean_margins(self) -> np.ndarray:
        """Over the calls that gave a value, if any did, since a failed one has no true margins."""
        valid = ~np.isnan(self.values)
        return self.margins[valid if valid.any() else ~valid].mean(axis=0)

    @property
    def usable(self) -> bool:
        """Whether the point has a value, and is feasible on average."""
        return self.mean < np.inf and bool((self.mean_margins <= 0).all())


class Measurement(NamedTuple):
    """What is known of one trial's point from fresh calls, as a checkpoint keeps it."""

    x: np.ndarray  # A searched vector.
    nit: int  # The trial's steps when it was measured.
    mean: float
    stderr: float
    margins: np.ndarray  # Their means.
    tries: int  # Those behind the mean, and those of them that gave NaN.
    missing: int
    other_mean: float  # Of further calls, by which the trials are compared; +inf if not usable.
    calls: int  # Those that the trial has not counted.

    @classmethod
    def of(cls, x: np.ndarray, nit: int, draws: Draws, others: Draws, calls: int) -> "Measurement":
        tries, missing = len(draws.values), int(np.isnan(draws.values).sum())
        margins = draws.mean_margins if tries else np.zeros(0)
        other_mean = others.mean if others.usable else math.inf
        return cls(x, nit, draws.mean, draws.stderr, margins, tries, missing, other_mean, calls)

    def meets(self, target: float | None) -> bool:
        return target is not None and self.mean <= target and bool((self.margins <= 0).all())


class FreshCalls:
    """Calls f at one point for each trial, by the route that the search takes.

    Attributes:
        failure: What cut the calls short, if anything did. None are made after that.
    """

    def __init__(self, attempt: Attempt, trials: Trial, purpose: int) -> None:
        self._attempt = attempt
        # Each call gets its own key, even if the search shared them, and a seed repeats them.
        self._streams = [
            np.random.default_rng([*words.tolist(), int(steps), purpose])
            for words, steps in zip(trials.key_words, trials.state.nit, strict=True)
        ]
        self.failure: BaseException | None = None

    def at(self, points: np.ndarray, counts: np.ndarray) -> list[Draws]:
        """Tries each trial's searched vector so many times."""
        owners = np.repeat(np.arange(len(points)), counts)
        if self.failure is not None or not len(owners):
            return [Draws.none()] * len(points)
        pairs = zip(self._streams, counts, strict=True)
        keys = np.concatenate(
            [each.integers(2**32, size=(n, 2), dtype=np.uint32) for each, n in pairs]
        )
        call = self._on_host if self._attempt.objective is None else self._compiled
        return call(points, owners, keys)

    def _on_host(self, points: np.ndarray, owners: np.ndarray, keys: np.ndarray) -> list[Draws]:
        evaluator, found = self._attempt.evaluator, [Draws.none()] * len(points)
        form = evaluator.problem.form
        # The trials take turns, so that all have some values if the calls are cut short.
        turns = np.arange(len(owners)) - np.searchsorted(owners, owners)
        # A vectorized f that shares its key can draw only once a call.
        rounds = turns // (1 if form.shared and form.vectorized else self._attempt.algo.batch_size)
        for rows in (np.flatnonzero(rounds == each) for each in range(rounds.max() + 1)):
            batch = Batch(points[owners[rows]], keys[rows] if form.noisy else None, owners[rows])
            try:
                evaluator.evaluate(batch)
            except (Exception, KeyboardInterrupt) as error:
                self.failure = error
            if hasattr(batch, "values"):
                for trial in np.unique(batch.owners):
                    own = (batch.owners == trial) & (batch.called | (self.failure is None))
                    found[trial] = found[trial].joined(_draws_of(batch, np.flatnonzero(own)))
            if self.failure is not None:
                break
        return found

    def _compiled(self, points: np.ndarray, owners: np.ndarray, keys: np.ndarray) -> list[Draws]:
        attempt, job = self._attempt, self._attempt.stepper.job
        # Rounds of one size share a program. Padding them would show in f's callbacks.
        size = 1 if job.calls_host else job.algo.batch_size * len(points)
        rounds = np.resize(np.arange(len(owners)), (-(-len(owners) // size), size))
        effort = programs.effort_for(job, len(points))
        program = compiling.jit(_each_alone, effort, jax.default_backend())
        with precision.scope(attempt.dtype):
            scores = jax.device_get(
                [program(attempt.objective, keys[rows], points[owners[rows]]) for rows in rounds]
            )
        values, margins = jax.tree.map(
            lambda *parts: np.concatenate(parts)[: len(owners), 0].astype(np.float64), *scores
        )[:2]
        margins = np.zeros((len(owners), 0)) if margins is None else margins
        ends = np.searchsorted(owners, np.arange(1, len(points)))
        pairs = zip(np.split(values, ends), np.split(margins, ends), strict=True)
        return [Draws(values, margins, len(values)) for values, margins in pairs]


def _each_alone(f: Objective, keys: Array, points: Array) -> Score:
    """Scores each point as a batch of its own, so that no two share a key."""
    return jax.vmap(lambda key, x: Score(*score_each(f, key, x[None])[:2]))(keys, points)


def _draws_of(batch: Batch, rows: np.ndarray) -> Draws:
    if not len(rows):
        return Draws.none()
    margins = np.zeros((len(rows), 0)) if batch.margins is None else batch.margins[rows]
    row = rows[np.isnan(batch.values[rows]).argmin()]
    limited = [own[row] for own in batch.constraint_values]
    last = Evaluation(batch.flat[row], as_answer(batch.answers[row]), limited)
    return Draws(batch.values[rows], margins, int(batch.called[rows].sum()), last)


def calls_for_a_mean(searched: int) -> int:
    """The fresh calls that a search of so many calls deserves: 21 for 300, and 85 for 5,000."""
    return max(2, math.ceil(1.2 * math.sqrt(searched)))
