"""A study's first event, and the check that a stored study is of the same problem."""

import reprlib
import uuid
from collections.abc import Callable

import numpy as np

from jaxga._problem.problem import Problem
from jaxga._search.study.store import Event
from jaxga._version import __version__

_PLAIN = (
    "names",
    "lower",
    "upper",
    "step",
    "periodic",
    "boundary",
    "objectives",
    "maximize",
    "noisy",
)


def settings_of(
    problem: Problem,
    boundary: str,
    words: np.ndarray,
    margins_at: Callable[[np.ndarray], np.ndarray],
) -> Event:
    """Describes all that gives the stored points and values their meaning."""
    variables = problem.variables
    periodic = variables.searched.periodic
    return {
        "study": uuid.uuid4().hex,
        "jaxga": __version__,
        "key": words.tolist(),
        "variables": variables.description(),
        "names": sorted(variables.columns(variables.searched.lower[None])),
        "lower": variables.first.tolist(),
        "upper": variables.last.tolist(),
        "step": variables.step.tolist(),
        "periodic": [] if periodic is None else np.flatnonzero(periodic).tolist(),
        "boundary": boundary,
        "objectives": problem.form.objectives,
        "maximize": (np.asarray(problem.sign) < 0).tolist(),
        "noisy": problem.noisy,
        "margins": [margins_at(flat).tolist() for flat in variables.scattered(3)],
    }


def difference(problem: Problem, there: Event, here: Event, has_seed: bool) -> str | None:
    """Names the first setting in which a stored study differs from this one, if any does."""
    if reason := problem.variables.difference(there["variables"]):
        return reason
    for name in _PLAIN:
        if there[name] != here[name]:
            return (
                f"{name} is {reprlib.repr(there[name])} there and {reprlib.repr(here[name])} here"
            )
    if has_seed and there["key"] != here["key"]:
        return "the seed differs"
    for then, now in zip(there["margins"], here["margins"], strict=True):
        if len(then) != len(now) or not np.allclose(then, now, 1e-6, 0, equal_nan=True):
            return "the constraints give other values"
    return None
