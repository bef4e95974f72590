"""Describes a search's settings, and tells whether a stored search had the same ones."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxga._engine.job import Job
from jaxga._problem.problem import Problem
from jaxga._pytree import Frozen, leaf_fields, static_fields
from jaxga._stored.fields import Fields, path_name, under

_ROOT = "algorithm"


def describe(job: Job, problem: Problem, trials: int) -> tuple[dict[str, Any], Fields]:
    """Returns the settings that JSON can hold, and those that are arrays."""
    algo = job.algo
    options = {
        "method": type(algo).__name__,
        "boundary": type(algo.space).__name__,
        "dtype": algo.space.dtype.name,
        "trials": trials,
        "maximize": (np.asarray(problem.sign) < 0).tolist(),
        "constraints": len(problem.constraints),
        "Constrained": problem.form.constrained,
        **_options(algo, _ROOT),
    }
    leaves = jax.tree.leaves_with_path({_ROOT: algo, "x0": job.x0})
    return options, {path_name(path): np.asarray(leaf) for path, leaf in leaves}


def difference(there: dict[str, Any], here: dict[str, Any], free: Collection[str]) -> str | None:
    """Names the first setting that differs between a stored search and this one, if any does.

    Args:
        there, here: Each search's options and arrays together.
        free: Settings of the algorithm that may differ.
    """
    for name in [*here, *(name for name in there if name.startswith((_ROOT, "x0")))]:
        short = name.removeprefix(f"{_ROOT}/")
        if any(f"{short}/".startswith(f"{each}/") for each in free):
            continue
        if name not in there or name not in here:
            if name != "x0" and _unknown_to(here if name in there else there, name):
                continue  # One release has this setting, and the other does not.
        elif _same(there[name], here[name]):
            continue
        elif not isinstance(there[name], np.ndarray) and not isinstance(here[name], np.ndarray):
            return f"{name} is {there[name]!r} there and {here[name]!r} here"
        return f"{short} differs"
    return None


def _same(one: Any, other: Any) -> bool:
    return np.array_equal(np.ravel(one), np.ravel(other))


def _unknown_to(settings: dict[str, Any], name: str) -> bool:
    """Says whether a name lies in a field that these settings do not have at all.

    A second mutation, or a grid in place of None, lies in a field that both sides know.
    """
    parts = name.split("/")
    for length in range(len(parts) - 1, 0, -1):
        if isinstance(settings.get("/".join(parts[:length])), str):  # The name of a class.
            return not under(settings, "/".join(parts[: length + 1]))
    return True


def _options(node: Any, name: str) -> dict[str, Any]:
    """The classes, sizes and choices in an algorithm, which its arrays do not show."""
    if not isinstance(node, Frozen | tuple):
        return {} if jax.tree.leaves(node) else {name: None if node is None else "a function"}
    found: dict[str, Any]
    if isinstance(node, Frozen):
        parts, found = leaf_fields(node), {name: type(node).__name__}
        for field, value in static_fields(node).items():
            if isinstance(value, int | str) and not field.startswith("_"):
                found[f"{name}/{field}"] = value
    else:
        parts = {str(index): part for index, part in enumerate(node)}
        found = {} if parts else {name: "empty"}
    for field, part in parts.items():
        found |= _options(part, f"{name}/{field}")
    return found
