"""Saves a search as it goes, and resumes it if it is the same search."""

import math
import os
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jaxga._engine.job import Job, Trial
from jaxga._engine.trials import trial_shapes
from jaxga._evaluate.host import Evaluation, Evaluator
from jaxga._problem import precision
from jaxga._runtime.hosts import Hosts
from jaxga._search.checkpoint import archive, settings
from jaxga._search.checkpoint.recognition import Evidence
from jaxga._search.hosted.step import ask
from jaxga._search.plan import Plan
from jaxga._search.routes import Route
from jaxga._search.stepper import Stepper, Summary
from jaxga._stored import upgrading
from jaxga._stored.fields import Fields, MisfitError, filled, named, replaced, under
from jaxga._version import __version__
from jaxga.spaces import Extended

_SEARCH_PER_SAVE = 20  # Saving takes at most a twentieth of the time.
_LONGEST_WAIT = 10.0  # Seconds, unless saving is slower than that share allows.
# But a call of f is saved at once if it takes this many times as long, or so many seconds.
_CALL_PER_SAVE, _SLOW_CALL = 2, 1.0
_ELSEWHERE = "on another host"


def read_path(checkpoint: Any) -> Path:
    """Checks, before any search, that a checkpoint can be written there."""
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, got {checkpoint!r}")
    path = Path(checkpoint).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"checkpoint {path} is not a file: pass a path such as 'run.npz'")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"checkpoint {path} cannot be written: {error}") from error
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"checkpoint {path} cannot be written: choose a folder that you own")
    return path


class Stored(NamedTuple):
    """How the search in a file was run."""

    compiled: bool
    dtype: np.dtype
    leaf_dtypes: bool  # Whether a pytree's leaves kept their dtypes, unlike in the first release.
    has_called_f: bool
    margins: int  # Of a point, or 0 if that was not stored.
    method: str  # The name of its algorithm's class.
    batch_size: int | None  # Early releases did not store it.
    variables: dict[str, str]  # Their description.


def stored_search(path: Path | None) -> Stored | None:
    """Describes the search in this host's file, if there is one."""
    if path is None or not path.exists():
        return None
    header, arrays = archive.read(path.read_bytes(), path)
    options = header.get("search", {})
    return Stored(
        options.get("compiled", False),
        np.dtype(options.get("dtype", float)),
        options.get("leaf_dtypes", False),
        bool(np.any(arrays.get("trials/state/nfev", 1))),
        np.shape(arrays.get("trials/state/best_score/margins", ()))[-1],
        options.get("method", ""),
        header.get("batch_size"),
        header.get("variables", {}),
    )


def open_checkpoint(
    plan: Plan, stepper: Stepper, evaluator: Evaluator, route: Route | None
) -> "Checkpoint | None":
    """Returns the search's checkpoint, or None if no host was given a path."""
    (wanted,) = Hosts(stepper.mesh).any(plan.path is not None)
    return Checkpoint(plan, stepper, evaluator, route) if wanted else None


class Checkpoint:
    """The file of one search. Where hosts share the search, one of them keeps it for all."""

    def __init__(
        self, plan: Plan, stepper: Stepper, evaluator: Evaluator, route: Route | None
    ) -> None:
        self._plan, self._path, self._stepper = plan, plan.path, stepper
        self._compiled, self._memo = route is not None, evaluator.memo if route is None else None
        self._name = plan.path or _ELSEWHERE
        self._hosts = Hosts(stepper.mesh)
        self._writes = self._hosts.is_first(plan.path is not None)
        self._options, self._settings = settings.describe(stepper.job, plan.problem, plan.trials)
        self._evidence = Evidence(stepper.job.algo.space, evaluator, route and route.traced)
        # Each trial's best point, where a polish or a broken batch found one outside its state.
        self._kept: Fields = {}
        self.measured: Fields = {}  # The fresh calls of a noisy search, which sets and reads these.
        self._opened = self._due = time.monotonic()
        self._failing = False
        self._evaluator, self._log = evaluator, evaluator.dispatcher.log
        self._quickest_save, self._saves = math.inf, 0
        self._steps: int | None = None
        if route is None and self._writes:
            self._log.after_slow_call = self._save_if_cheap

    def load(self, resume: bool) -> Trial | None:
        """Returns the stored trials, or None if no host has a file that it is to `resume`."""
        path = self._path if resume else None
        content = self._hosts.first(path.read_bytes() if path and path.exists() else None)
        trials = None if content is None else self._checked(content)
        if self._path is not None:
            archive.remove_drafts(self._path)
        return trials

    @property
    def recalled(self) -> Evaluation | None:
        """The user's own calls at the stored best point, if recognising the problem made them."""
        return self._evidence.at_best

    def add_kept_points(self, summary: Summary) -> None:
        """Adds the points that earlier runs found outside their steps."""
        for trial, fitness in enumerate(self._kept.get("fitness", ())):
            summary.consider(trial, self._kept["x"][trial], fitness)

    @property
    def due(self) -> bool:
        """Whether it is time to save, by this host's clock."""
        return self._writes and time.monotonic() >= self._due

    def note_pause(self) -> None:
        """Notes that the state holds the calls so far. On `Extended`, only a whole step does."""
        if self._log.after_slow_call and isinstance(self._stepper.job.algo.space, Extended):
            before, self._steps = self._steps, int(self._stepper.snapshot().state.nit.sum())
            if before in (None, self._steps):
                return
        self._log.mark_told()
        self._log.offer_to_save()

    def _save_if_cheap(self, call_seconds: float) -> None:
        # The first saves may be unusually slow, so it takes a few to tell.
        if self._saves < 3 or call_seconds >= min(_CALL_PER_SAVE * self._quickest_save, _SLOW_CALL):
            self.save()

    def save(self, summary: Summary | None = None) -> None:
        """Writes the file. Hosts that share the search must all call this together."""
        started = time.monotonic()
        trials, summary = self._stepper.snapshot(), summary or self._stepper.summary()
        self.add_kept_points(summary)
        if (summary.fitness < trials.state.best_fitness).any():
            self._kept = {"x": summary.x.copy(), "fitness": summary.fitness.copy()}
        if self._writes and self._path is not None:
            self._write(self._path, trials)
        now = time.monotonic()
        self._quickest_save, self._saves = min(self._quickest_save, now - started), self._saves + 1
        usual = min((now - self._opened) / 10, _LONGEST_WAIT)
        self._due = now + max(usual, _SEARCH_PER_SAVE * (now - started))

    def _write(self, path: Path, trials: Trial) -> None:
        typed = self._plan.problem.variables.has_leaf_dtypes
        header = {
            "jaxga": __version__,
            "jax": jax.__version__,
            "state_version": upgrading.state_version(self._stepper.job.algo),
            "search": self._options | {"compiled": self._compiled, "leaf_dtypes": typed},
            "batch_size": self._stepper.job.algo.batch_size,
            "variables": self._plan.problem.variables.description(),
        }
        arrays = (
            self._settings
            | named({"trials": trials, "kept": self._kept, "measured": self.measured})
            | self._evidence.record(trials)
            | named({"calls": self._log.arrays()})
        )
        if self._memo is not None:
            arrays |= named({"memo": self._memo.arrays()})
        try:
            archive.write(path, header, arrays)
        except (OSError, MemoryError) as error:
            if not self._failing:
                warnings.warn(
                    f"checkpoint {path} could not be written ({error}): the search goes on and "
                    "will try again, and until then any earlier file stays as it is",
                    RuntimeWarning,
                    stacklevel=5,
                )
            self._failing = True
        else:
            self._failing = False

    def _checked(self, content: bytes) -> Trial:
        header, arrays = archive.read(content, self._name)
        options, algo = header.get("search", {}), self._stepper.job.algo
        version = header.get("state_version", 1)
        if options.get("method") == type(algo).__name__ and version > upgrading.state_version(algo):
            raise archive.newer(self._name, "state", version)
        if reason := self._plan.problem.variables.difference(header.get("variables", {})):
            self._refuse(reason)
        free = upgrading.free_settings(algo, under(arrays, "trials/state/search"))
        if reason := settings.difference(options | arrays, self._options | self._settings, free):
            self._refuse(reason)
        was_compiled = options.get("compiled", False)
        trials = self._trials_from(under(arrays, "trials"), was_compiled)
        if self._plan.seed is not None and not np.array_equal(trials.key_words, self._plan.words):
            self._refuse("the seed differs")
        reason = self._evidence.objection(trials, arrays, was_compiled)
        if self._hosts.any(reason is not None)[0]:
            self._refuse(reason or "another host's f gives other values")
        if self._memo is not None and (memo := under(arrays, "memo")):
            self._memo.restore(**memo)
        self._kept, self.measured = under(arrays, "kept"), under(arrays, "measured")
        self._log.restore(under(arrays, "calls"))
        if not trials.state.nit.any() and not self._evaluator.repeats(self._log.recallable):
            self._refuse("f gives other values")
        return trials

    def _trials_from(self, fields: Fields, was_compiled: bool) -> Trial:
        job, state = self._stepper.job, under(fields, "state")
        outdated = upgrading.is_outdated(job.algo, under(state, "search"))
        with precision.scope(job.algo.space.dtype):
            fields = replaced(
                fields, "state", _unrecorded(job, state) | upgrading.upgraded(job.algo, state)
            )
            try:
                trials = filled(trial_shapes(job.replace(f=None)), fields, (self._plan.trials,))
            except MisfitError as error:
                self._refuse(str(error))
            # The host saves between an ask and its tell, and resumes there.
            if not self._compiled and (was_compiled or outdated):
                trials = jax.device_get(_with_batch_asked(job, trials))
        return trials

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"checkpoint {self._name} is from another problem or search ({reason}): "
            f"{archive.ADVICE}"
        )


def _unrecorded(job: Job, state: Fields) -> Fields:
    """Stands in for what early releases did not store. A result never rests on these."""
    fitness = state.get("best_fitness", np.zeros(0))
    return {
        "worst_fitness": np.full_like(fitness, np.finfo(fitness.dtype).max),
        "best_score/values": fitness,
        "best_score/margins": np.zeros((*fitness.shape, job.margins), fitness.dtype),
    }


@jax.jit
def _with_batch_asked(job: Job, trials: Trial) -> Trial:
    return jax.lax.map(lambda trial: ask(job, trial), trials)
