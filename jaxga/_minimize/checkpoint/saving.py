"""Saves a search as it goes, and resumes it if it is the same search."""

import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxga._loop import Trial
from jaxga._minimize.arguments import limits, precision
from jaxga._minimize.arguments.problem import Problem
from jaxga._minimize.checkpoint import archive
from jaxga._minimize.driver import Driver
from jaxga._pytree import Frozen
from jaxga._version import __version__

_SEARCH_PER_SAVE = 20  # Saving takes at most a twentieth of the time.
_LONGEST_WAIT = 10.0  # Seconds, unless saving is slower than that share allows.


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


class Checkpoint:
    """The file of one search."""

    def __init__(
        self, path: Path, driver: Driver, problem: Problem, words: np.ndarray, compiled: bool
    ) -> None:
        self._path, self._driver, self._words = path, driver, words
        job = driver.job
        self._settings = _named(job.algo, "algorithm") | _named(job.x0, "x0")
        self._facts = {
            "method": type(job.algo).__name__,
            "boundary": type(job.algo.space).__name__,
            "dtype": job.algo.space.dtype.name,
            "trials": len(words),
            "maximize": problem.sign < 0,
            "compiled": compiled,
            "constraints": len(problem.constraints),
            **_sizes_and_options(job.algo, "algorithm"),
        }
        self._witness = driver.witness()
        self._opened = self._due = time.monotonic()

    def load(self, any_seed: bool) -> Trial | None:
        """Returns the stored trials, or None if there is no file yet."""
        if not self._path.exists():
            return None
        header, arrays = archive.read(self._path)
        stored = header.get("search", {})
        # Settings that a later release adds are absent from older files, and are not compared.
        for name, value in self._facts.items():
            if stored.get(name, value) != value:
                self._refuse(f"{name} is {stored[name]!r} there and {value!r} here")
        settings = {name for name in arrays if name.startswith(("algorithm/", "x0"))}
        for name in sorted(settings | self._settings.keys()):
            if not np.array_equal(arrays.get(name), self._settings.get(name)):  # type: ignore
                self._refuse(f"{name.removeprefix('algorithm/')} differs")
        trials = self._trials_from(arrays)
        if not any_seed and not np.array_equal(trials.key_words, self._words):
            self._refuse("the seed differs")
        if not self._driver.recognises(trials, arrays.get("witness", np.zeros(0))):
            self._refuse("f or a constraint gives other values")
        return trials

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        started = time.monotonic()
        trials = _named(self._driver.snapshot(), "trials")
        if jax.process_index() == 0:
            header = {"jaxga": __version__, "jax": jax.__version__, "search": self._facts}
            arrays = self._settings | trials | {"witness": self._witness}
            archive.write(self._path, header, arrays)
        now = time.monotonic()
        wait = max(
            _SEARCH_PER_SAVE * (now - started), min((now - self._opened) / 10, _LONGEST_WAIT)
        )
        # Hosts take a snapshot together, so they cannot each follow their own clock.
        self._due = now + (wait if jax.process_count() == 1 else 0)

    def _trials_from(self, arrays: dict[str, np.ndarray]) -> Trial:
        job = self._driver.job
        with precision.scope(job.algo.space.dtype):
            blank = limits.trial_shapes(job)

        def stored(path: Any, like: Any) -> np.ndarray:
            name = _name("trials", path)
            if name not in arrays or arrays[name].shape != (len(self._words), *like.shape):
                self._refuse(f"its {name} does not fit this algorithm")
            return arrays[name].astype(like.dtype)

        return jax.tree.map_with_path(stored, blank)

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"checkpoint {self._path} is from another problem or search ({reason}): "
            f"{archive.ADVICE}"
        )


def _name(root: str, path: Any) -> str:
    return f"{root}/{jax.tree_util.keystr(path, simple=True, separator='/')}".rstrip("/")


def _named(tree: Any, root: str) -> dict[str, np.ndarray]:
    return {_name(root, path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def _sizes_and_options(node: Any, name: str) -> dict[str, Any]:
    """The kinds and static settings in an algorithm, which its leaves do not show."""
    if isinstance(node, tuple):
        parts = {str(index): part for index, part in enumerate(node)}
        found: dict[str, Any] = {}
    elif isinstance(node, Frozen):
        parts = {field: getattr(node, field) for field in node._leaf_fields}
        static = {f"{name}/{field}": getattr(node, field) for field in node._static_fields}
        found = {key: value for key, value in static.items() if isinstance(value, int | str)}
        found[name] = type(node).__name__
    else:
        return {name: None} if node is None else {}
    for field, part in parts.items():
        found |= _sizes_and_options(part, f"{name}/{field}")
    return found
