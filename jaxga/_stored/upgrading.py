"""Applies the migrations that a stored state needs, to each of its trials and islands."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._stored.fields import Fields, named, replaced, under
from jaxga._stored.migrations import MIGRATIONS, Migration
from jaxga.algorithms.base import Algorithm, answered
from jaxga.algorithms.islands import Islands


def state_version(algo: Algorithm) -> int:
    """The version of the states that `algo` makes. It rises with each of their migrations."""
    on_islands = sum(state_version(group) - 1 for group in _groups(algo).values())
    return 1 + len(_migrations_of(algo)) + on_islands


def is_outdated(algo: Algorithm, search: Fields) -> bool:
    """Says whether a search state needs a migration."""
    return bool(_due(algo, search)) or any(
        is_outdated(group, under(search, root)) for root, group in _groups(algo).items()
    )


def free_settings(algo: Algorithm, search: Fields) -> set[str]:
    """Names the settings whose defaults have changed since a search state was stored."""
    names = {name for migration in _due(algo, search) for name in migration.free_settings}
    for root, group in _groups(algo).items():
        names |= {f"{root}/{name}" for name in free_settings(group, under(search, root))}
    return names


def upgraded(algo: Algorithm, state: Fields) -> Fields:
    """Returns the fields of a `State`, or of a stack of them, in today's layout."""
    if not under(state, "mean"):  # In case the algorithm has gained a centre.
        state = replaced(state, "mean", under(state, "best_x"))
    if not is_outdated(algo, under(state, "search")):
        return state

    def one_trial(_: tuple[int, ...], own: Fields) -> Fields:
        best_x = own.get("best_x")  # None for a pytree.
        return _upgraded_search(algo, under(own, "search"), best_x, own["best_fitness"])

    state = replaced(state, "search", _by_row(one_trial, state, state["nit"].shape))
    shape = (algo.batch_size, algo.space.dim)
    if state["asked"].shape[-2:] != shape:
        nothing_asked = answered(jnp.broadcast_to(algo.space.lower, shape))
        state["asked"] = np.broadcast_to(nothing_asked, state["nit"].shape + shape)
    return state


def _upgraded_search(algo: Algorithm, search: Fields, best_x: Any, best_fitness: Any) -> Fields:
    for root, group in _groups(algo).items():
        if is_outdated(group, stacked := under(search, root)):
            islands = _upgraded_islands(algo, group, stacked, best_x, best_fitness)
            search = replaced(search, root, islands)
    due = _due(algo, search)
    for migration in due:
        search = named(migration.upgrade(algo, search, best_x, best_fitness))
    return named(algo.start(jax.random.key(0))) | search if due else search


def _upgraded_islands(algo: Algorithm, group: Algorithm, stacked: Fields, *best: Any) -> Fields:
    def one_island(row: tuple[int, ...], own: Fields) -> Fields:
        # Rows that pad the islands to a multiple of the devices repeat the last island.
        settings = jax.tree.map(lambda x: x[min(row[0], len(x) - 1)], group.replace(space=None))
        return _upgraded_search(settings.replace(space=algo.space), own, *best)

    return _by_row(one_island, stacked, stacked["fitness"].shape[:1])


def _by_row(
    function: Callable[[tuple[int, ...], Fields], Fields], stacked: Fields, shape: tuple[int, ...]
) -> Fields:
    """Maps over leading axes in Python, so that a migration is free to use NumPy."""
    arrays = {name: np.asarray(value) for name, value in stacked.items()}
    rows = [
        function(row, {name: value[(*row, ...)] for name, value in arrays.items()})
        for row in np.ndindex(shape)
    ]
    return jax.tree.map(lambda *each: np.stack(each).reshape(shape + each[0].shape), *rows)


def _groups(algo: Algorithm) -> dict[str, Algorithm]:
    """The algorithms on the islands, if any, by where their settings and states are kept."""
    groups = algo.groups if isinstance(algo, Islands) else ()
    return {f"groups/{index}": each.replace(space=algo.space) for index, each in enumerate(groups)}


def _migrations_of(algo: Algorithm) -> list[Migration]:
    own = [each for each in MIGRATIONS if isinstance(algo, each.algorithm) and each.applies(algo)]
    return sorted(own, key=lambda migration: migration.version)


def _due(algo: Algorithm, search: Fields) -> list[Migration]:
    """The migrations from a search state's own version onward."""
    own = _migrations_of(algo)
    return next((own[index:] for index, each in enumerate(own) if each.marker in search), [])
