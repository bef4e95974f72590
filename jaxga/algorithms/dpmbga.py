"""The distributed probabilistic model-building genetic algorithm."""

import math

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxga import _checks
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.islands import Islands, IslandSearch
from jaxga.algorithms.pmbga import PMBGA
from jaxga.spaces import Space


class DPMBGA(Islands):
    """Islands that each draw a whole new generation from a normal fitted to their best members.

    With m the mean of an island's best distinct members, and sᵢ² their variance along axis vᵢ, a
    child is m + Σ zᵢ √amplification sᵢ vᵢ, with zᵢ ~ N(0, 1). The axes are the variables' own, or
    the principal axes of an archive of the island's best points, taken with each variable in units
    of its width. Those cost O(n³) an island and a step. In 8 to 32 variables a CPU follows them by
    one Jacobi sweep a step, and solves for them anew if that leaves a correlation above 0.2.

    The method and the defaults are from Hiroyasu, Miki, Sano, Shimosaka, Tsutsui and Dongarra,
    "Distributed probabilistic model-building genetic algorithm". It does not say what enters the
    archive: offering it the island's better half each generation was fitted to its results.

    Args:
        space: Where to search. The paper clips, as `spaces.Bounded` does.
        model: 1 does PCA on every island, which suits coupled variables. 2 does none, which suits
            separable functions. 3 does it on the first half of the islands.
        population_size: The members of all islands together, and the candidates in a step.
        islands: The number of islands, which must divide `population_size`.
        sampling_rate: The share of an island that the normal is fitted to.
        amplification: The factor on the variances.
        mutation_rate: The chance that a gene is drawn anew, uniformly. The default is 0.1 / n.
        elites: How many of an island's best members replace its worst children.
        archive_size: The most points in an island's archive.
        erase_interval: If given, archives are emptied once in this many generations.
        migrants, interval, ring, mesh: As for `Islands`.

    >>> import jax, jaxga
    >>> algo = jaxga.DPMBGA(jaxga.spaces.Bounded([-64] * 5, [64] * 5))
    >>> result = jaxga.run(algo, jaxga.problems.ridge, jax.random.key(0), max_evals=50_000)
    >>> bool(result.fun < 1e-6)
    True
    """

    def __init__(
        self,
        space: Space,
        *,
        model: int = 3,
        population_size: int = 512,
        islands: int = 32,
        sampling_rate: float = 0.25,
        amplification: float = 2.0,
        mutation_rate: float | None = None,
        elites: int = 1,
        archive_size: int = 100,
        erase_interval: int | None = None,
        migrants: int = 1,
        interval: int = 5,
        ring: str = "random",
        mesh: Mesh | None = None,
    ) -> None:
        dim = Algorithm(space).space.dim
        model = _checks.count("model", model, 1, 3)
        islands = _checks.count("islands", islands, 2 if model == 3 else 1)
        size, sample_size = _island_sizes(population_size, islands, sampling_rate)
        if mutation_rate is None:
            mutation_rate = 0.1 / dim
        if erase_interval is not None and not _checks.is_traced(erase_interval):
            erase_interval = _checks.count("erase_interval", erase_interval, 1, 2**31 - 1)
        with_pca = PMBGA(
            space=space,
            population_size=size,
            sample_size=sample_size,
            elites=_checks.count("elites", elites, 0, size - 1),
            archive_size=_checks.count("archive_size", archive_size, 2),
            amplification=_checks.number("amplification", amplification, 0),
            mutation_rate=_checks.number("mutation_rate", mutation_rate, 0, 1),
            erase_interval=erase_interval,
        )
        without = with_pca.replace(archive_size=None, erase_interval=None)
        kinds = {1: [with_pca], 2: [without], 3: [with_pca, without]}[model]
        super().__init__(kinds, islands, migrants=migrants, interval=interval, ring=ring, mesh=mesh)

    def _paused(self, search: IslandSearch, pause: Array) -> IslandSearch:
        """Members that rank last enter no archive, and an unchanged archive keeps its axes."""
        return search.replace(
            groups=tuple(
                group
                if group.archive is None
                else group.replace(fitness=jnp.where(pause, jnp.inf, group.fitness))
                for group in search.groups
            )
        )

    def _spared(self, search: IslandSearch) -> list[Array]:
        archives = [group.archive for group in search.groups if group.archive is not None]
        return [array for archive in archives for array in (archive.genes, archive.axes)]


def _island_sizes(population_size: int, islands: int, sampling_rate: float) -> tuple[int, int]:
    """Returns the members of an island, and how many of them form its sample."""
    total = _checks.count("population_size", population_size)
    if _checks.is_traced(sampling_rate):
        raise TypeError("sampling_rate sets a size, so it cannot be traced: pass a Python float")
    rate = _checks.number("sampling_rate", sampling_rate, 0, 1)
    if rate == 0:
        raise ValueError("sampling_rate must be above 0: the paper's is 0.25")
    size, fewest = total // islands, math.ceil(1.5 / rate)
    if size < fewest:
        raise ValueError(
            f"population_size must be at least {fewest * islands} for {islands} islands to sample "
            f"2 members each at sampling_rate {rate}, got {total}: raise it, or use fewer islands"
        )
    if total % islands:
        raise ValueError(
            f"population_size must be a multiple of the {islands} islands, got {total}: "
            f"use {size * islands} or {(size + 1) * islands}"
        )
    return size, max(2, math.floor(rate * size + 0.5))
