"""Saves a search as it goes, and resumes it if it is the same search."""

import os
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jaxga._engine.job import Trial
from jaxga._engine.trials import trial_shapes
from jaxga._problem import precision
from jaxga._problem.problem import Problem
from jaxga._runtime.hosts import Hosts
from jaxga._search.checkpoint import archive, settings
from jaxga._search.checkpoint.recognition import Evidence
from jaxga._search.driver import Driver
from jaxga._stored import upgrading
from jaxga._stored.fields import Fields, MisfitError, filled, named, replaced, under
from jaxga._version import __version__
from jaxga.algorithms.base import Algorithm, StepKeys, next_genes

_SEARCH_PER_SAVE = 20  # Saving takes at most a twentieth of the time.
_LONGEST_WAIT = 10.0  # Seconds, unless saving is slower than that share allows.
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
    )


def open_checkpoint(
    path: Path | None, driver: Driver, problem: Problem, words: np.ndarray, compiled: bool
) -> "Checkpoint | None":
    """Returns the search's checkpoint, or None if no host was given a path."""
    (wanted,) = Hosts(driver.mesh).any(path is not None)
    return Checkpoint(path, driver, problem, words, compiled) if wanted else None


class Checkpoint:
    """The file of one search. Where hosts share the search, one of them keeps it for all."""

    def __init__(
        self, path: Path | None, driver: Driver, problem: Problem, words: np.ndarray, compiled: bool
    ) -> None:
        self._path, self._driver, self._words, self._compiled = path, driver, words, compiled
        self._typed = problem.variables.has_leaf_dtypes
        self._name = path or _ELSEWHERE
        self._hosts = Hosts(driver.mesh)
        self._writes = self._hosts.is_first(path is not None)
        self._options, self._settings = settings.describe(driver.job, problem, len(words))
        self._evidence = Evidence(driver, problem)
        self._opened = self._due = time.monotonic()
        self._failing = False

    def load(self, any_seed: bool, resume: bool) -> Trial | None:
        """Returns the stored trials, or None if no host has a file that it is to `resume`."""
        path = self._path if resume else None
        content = self._hosts.first(path.read_bytes() if path and path.exists() else None)
        trials = None if content is None else self._checked(content, any_seed)
        if self._path is not None:
            archive.remove_drafts(self._path)
        return trials

    @property
    def due(self) -> bool:
        """Whether it is time to save, by this host's clock."""
        return self._writes and time.monotonic() >= self._due

    def save(self) -> None:
        """Writes the file. Hosts that share the search must all call this together."""
        started = time.monotonic()
        trials = self._driver.snapshot()
        if self._writes and self._path is not None:
            self._write(self._path, trials)
        now = time.monotonic()
        usual = min((now - self._opened) / 10, _LONGEST_WAIT)
        self._due = now + max(usual, _SEARCH_PER_SAVE * (now - started))

    def _write(self, path: Path, trials: Trial) -> None:
        header = {
            "jaxga": __version__,
            "jax": jax.__version__,
            "state_version": upgrading.state_version(self._driver.job.algo),
            "search": self._options | {"compiled": self._compiled, "leaf_dtypes": self._typed},
        }
        arrays = self._settings | named({"trials": trials}) | self._evidence.record(trials)
        if self._driver.memo is not None:
            arrays |= named({"memo": self._driver.memo.arrays()})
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

    def _checked(self, content: bytes, any_seed: bool) -> Trial:
        header, arrays = archive.read(content, self._name)
        options, algo = header.get("search", {}), self._driver.job.algo
        version = header.get("state_version", 1)
        if options.get("method") == type(algo).__name__ and version > upgrading.state_version(algo):
            raise archive.newer(self._name, "state", version)
        free = upgrading.free_settings(algo, under(arrays, "trials/state/search"))
        if reason := settings.difference(options | arrays, self._options | self._settings, free):
            self._refuse(reason)
        was_compiled = options.get("compiled", False)
        trials = self._trials_from(under(arrays, "trials"), was_compiled)
        if not any_seed and not np.array_equal(trials.key_words, self._words):
            self._refuse("the seed differs")
        exact = not was_compiled and not self._compiled
        reason = self._evidence.objection(trials, arrays, exact)
        if self._hosts.any(reason is not None)[0]:
            self._refuse(reason or "another host's f gives other values")
        if self._driver.memo is not None and (memo := under(arrays, "memo")):
            self._driver.memo.add(memo["points"], memo["values"])
        return trials

    def _trials_from(self, fields: Fields, was_compiled: bool) -> Trial:
        job, state = self._driver.job, under(fields, "state")
        outdated = upgrading.is_outdated(job.algo, under(state, "search"))
        with precision.scope(job.algo.space.dtype):
            fields = replaced(fields, "state", upgrading.upgraded(job.algo, state))
            try:
                trials = filled(trial_shapes(job.replace(f=None)), fields, (len(self._words),))
            except MisfitError as error:
                self._refuse(str(error))
            # The host saves between an ask and its tell, and resumes there.
            if not self._compiled and (was_compiled or outdated):
                trials = jax.device_get(_with_batch_asked(job.algo, trials))
        return trials

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"checkpoint {self._name} is from another problem or search ({reason}): "
            f"{archive.ADVICE}"
        )


@jax.jit
def _with_batch_asked(algo: Algorithm, trials: Trial) -> Trial:
    def ask(trial: Trial) -> Trial:
        key = StepKeys.of(trial.key_words, trial.state.nit).propose
        genes, state = next_genes(algo, key, trial.state)
        return trial.replace(state=state.replace(asked=genes))

    return jax.lax.map(ask, trials)
