"""Hands out an algorithm's points one at a time, and takes results in any order."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxga._engine import step as steps
from jaxga._engine.job import Job, Trial
from jaxga._engine.records import Score
from jaxga._engine.step import StepKeys
from jaxga._kernels.platforms import only_forms
from jaxga._problem import precision
from jaxga._runtime import compiling
from jaxga._runtime.compiling import Effort
from jaxga._search.hosted.stepper import host_device, in_columns, strongly_typed
from jaxga._stored.fields import Fields, filled, named, under

ANY_ROW = -1


class Proposal(NamedTuple):
    """A point to evaluate."""

    genes: np.ndarray
    vector: np.ndarray  # What the genes stand for in the box.
    row: int  # Of its batch. An algorithm may give each of its searchers some rows.


class Told(NamedTuple):
    """What a point gave."""

    genes: np.ndarray
    row: int
    values: float | np.ndarray  # In the sign of the search, and NaN for a failure.
    margins: np.ndarray | None
    calls: int


class Proposer:
    """One trial of an algorithm that `_takes_any_points`.

    It proposes a batch whenever the last one has been handed out, and just before that learns from
    whatever has been told. `state.candidates` counts the rows proposed, and so numbers their keys.

    Attributes:
        trial: As of the last batch learnt. `caught_up` gives it with every result.
    """

    trial: Trial

    def __init__(self, job: Job) -> None:
        self.job, self._dtype, self._device = job, job.algo.space.dtype, host_device()
        self._spare: collections.deque[Proposal] = collections.deque()
        self._held: collections.deque[Told] = collections.deque()
        self._programs: dict[Callable[..., object], Callable[..., Any]] = {}
        with self._scope():
            typed = jax.tree.map(lambda leaf: strongly_typed(leaf, self._dtype), job)
            self._job = jax.device_put(typed, self._device)

    def begin(self, words: np.ndarray) -> None:
        """Starts a new trial."""
        self.resume(self._run(_begin, words))

    def resume(self, trial: Trial) -> None:
        """Goes on from a trial, which holds every result."""
        self._held = collections.deque()
        with self._scope():
            self.trial = jax.device_put(jax.device_get(trial), self._device)

    def next(self) -> Proposal:
        """Returns a point that has not been handed out."""
        width = self.job.algo.batch_size
        if len(self._held) >= 2 * width:  # These were proposed before much was known.
            self._spare.clear()
        while not self._spare:
            while self._held:
                self.trial = self._learnt(self.trial, self._held)
                if len(self._held) < width:
                    break
            self.trial, *batch = self._run(_propose, self.trial)
            genes, vectors, needed = jax.device_get(batch)
            rows = range(width) if needed is None else np.flatnonzero(needed).tolist()
            self._spare.extend(Proposal(genes[row], vectors[row], row) for row in rows)
        return self._spare.popleft()

    def tell(self, told: Told) -> None:
        """Takes a result, for any point."""
        self._held.append(told)

    def caught_up(self) -> Trial:
        """Returns the trial as it would be after every result, and leaves this one as it is."""
        trial, held = self.trial, self._held.copy()
        while held:
            trial = self._learnt(trial, held)
        return trial

    def centre(self) -> np.ndarray | None:
        """Returns the vector that the algorithm believes best, if it has such a belief."""
        mean = self.caught_up().state.mean
        return None if mean is None else np.asarray(mean)

    def scattered(self, words: np.ndarray) -> list[Proposal]:
        """Returns some points from anywhere in the space."""
        genes, vectors = jax.device_get(self._run(_sample, words))
        return [Proposal(*pair, ANY_ROW) for pair in zip(genes, vectors, strict=True)]

    def compile(self) -> None:
        """Compiles now what would otherwise keep the first result waiting."""
        self._learnt(self.trial, collections.deque())

    def take_over(self, other: "Proposer") -> None:
        """Keeps the counts and the waiting points of a proposer that this one replaces."""
        names = ("nfev", "candidates")
        counts = {name: getattr(other.trial.state, name) for name in names}
        self.resume(self.trial.replace(state=self.trial.state.replace(**counts)))
        self._spare, self._held = other._spare, other._held

    def arrays(self) -> Fields:
        """Returns the argument of `restore`."""
        held = [each._replace(margins=self._margins(each)) for each in self._held]
        lists = {"spare": _stacked(list(self._spare)), "held": _stacked(held)}
        return named({"trial": jax.device_get(self.trial), **lists})

    def restore(self, arrays: Fields) -> None:
        """Goes on exactly where another proposer of this job was."""
        self.begin(arrays["trial/key_words"])
        self.resume(filled(self.trial, under(arrays, "trial")))
        self._spare = collections.deque(_unstacked(Proposal, under(arrays, "spare")))
        self._held = collections.deque(_unstacked(Told, under(arrays, "held")))

    def _learnt(self, trial: Trial, held: collections.deque[Told]) -> Trial:
        """Returns the trial after one batch of results, which it takes out of `held`."""
        algo = self.job.algo
        width, count = algo.batch_size, algo._objectives
        rows = _in_rows(list(itertools.islice(held, width)), width)
        genes = np.tile(np.asarray(algo.space.lower, self._dtype), (width, 1))
        values = np.full((width, count) if count else width, np.nan, self._dtype)
        margins = np.zeros((width, self.job.margins), self._dtype)
        with np.errstate(over="ignore"):
            for row, told in rows.items():
                genes[row], values[row], margins[row] = told.genes, told.values, self._margins(told)
        known = np.isin(np.arange(width), list(rows))
        score = Score(values, margins if self.job.margins else None, known)  # type: ignore[arg-type]
        calls = np.int32(sum(told.calls for told in rows.values()))
        trial = self._run(_learn, trial, genes, score, calls)
        for _ in rows:  # Only now, so that Ctrl-C in there loses nothing.
            held.popleft()
        return trial

    def _margins(self, told: Told) -> np.ndarray:
        if told.margins is None or not self.job.margins:
            return np.zeros(self.job.margins)
        return in_columns(told.margins[None], self.job.margins)[0]

    def _run(self, function: Callable[..., object], *arguments: object) -> Any:
        with self._scope():
            if function in self._programs:
                return self._programs[function](self._job, *arguments)
            effort = Effort.LIGHT if function in (_propose, _learn) else Effort.ONCE
            program = compiling.jit(function, effort, self._device.platform, stored=True)
            outputs = program(self._job, *arguments)
            self._programs[function] = program.for_arguments(self._job, *arguments)
            return outputs

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        forms: Any = "cpu" if self._device.platform == "cpu" else "accelerator"
        with precision.scope(self._dtype), jax.default_device(self._device), only_forms(forms):
            yield


def _in_rows(results: list[Told], width: int) -> dict[int, Told]:
    """Gives each of at most `width` results its own row if that is free, and else any free one."""
    rows = {told.row: told for told in reversed(results) if 0 <= told.row < width}
    others = (told for told in results if rows.get(told.row) is not told)
    free = (row for row in range(width) if row not in rows)
    return rows | dict(zip(free, others, strict=False))


def _stacked(records: list[Any]) -> Fields:
    names = records[0]._fields if records else ()
    return {name: np.array([getattr(each, name) for each in records]) for name in names}


def _unstacked(kind: Any, columns: Fields) -> Iterator[Any]:
    return map(kind, *(columns[name] for name in kind._fields)) if columns else iter(())


def _begin(job: Job, words: Array) -> Trial:
    return job.begin(words)


def _propose(job: Job, trial: Trial) -> tuple[Trial, Array, Array, Array | None]:
    keys = StepKeys.of(trial.key_words, trial.state.candidates)
    request, state = steps.ask(job.algo, keys, trial.state)
    candidates = steps.saturating_add(state.candidates, job.algo.batch_size)
    state = state.replace(asked=request.genes, candidates=candidates)
    return trial.replace(state=state), request.genes, request.points, request.needed


def _learn(job: Job, trial: Trial, genes: Array, score: Score, calls: Array) -> Trial:
    algo, state = job.algo, trial.state
    ranked = algo._ranking.rank(algo.space.decode(genes), score)._replace(calls=calls)
    after = steps.tell(algo, StepKeys.of(trial.key_words, state.nit), state, genes, ranked)
    return job.after(trial, after.replace(candidates=state.candidates))


def _sample(job: Job, words: Array) -> tuple[Array, Array]:
    genes = job.algo.space.sample(words, 256)
    return genes, job.algo.space.decode(genes)
