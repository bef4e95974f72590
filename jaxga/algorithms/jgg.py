"""The just generation gap model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.ranking import NO_ROW
from jaxga._kernels.shuffle import subset
from jaxga._kernels.xla import any_lane, matmul, replace_rows, take_rows, when_cheap
from jaxga.algorithms.base import saturating_add
from jaxga.algorithms.convergence import coincide, ranks_of
from jaxga.algorithms.mating import breed
from jaxga.algorithms.population import FillingAlgorithm, Members
from jaxga.crossover._base import Crossover, as_crossover
from jaxga.crossover._rex import ensemble_noise
from jaxga.spaces import Space

# A population restarts once it has been replaced this many times over with no better child.
_PATIENCE = 50
# By default a population grows no further than this, which bounds memory in high dimensions.
_LARGEST_GROWN = 4096


class JGGSearch(Members):
    """A population whose first `size` rows are in use."""

    size: Array
    family: Array  # The rows of the parents that breed next.
    noise: Array | None  # The random weights ε of the default crossover, one row per child.
    expansion: Array  # That crossover's learned step size α.
    best: Array  # The best value since the last restart.
    stalled: Array  # Generations since `best` fell.

    @property
    def filling(self) -> Array:
        return self.filled < self.size


class JGG(FillingAlgorithm, static=("population_size", "max_population_size", "children")):
    """Lets μ random members breed a brood, whose best μ replace them all (Kobayashi, 2009).

    The default crossover is AREX (Akimoto et al., 2009). With μ = n + 1 parents y sorted best
    first, their centroid g and weights wⱼ = 2(μ + 1 − j) / (μ(μ + 1)), a child is
    Σ wⱼyⱼ + α Σ εⱼ(yⱼ − g), where εⱼ ~ N(0, 1/(μ − 1)). Then α ← max(1, α √(1 − c + cμS)), where
    c = 1/(5n) and S is the sum of squared deviations of the survivors' mean εⱼ.

    A child costs O(n²). A population that has collapsed or stopped improving starts again at
    twice the size.

    Args:
        space: Where to search.
        population_size: The first population's size. The default is 6n, and at least 20.
        max_population_size: Where doubling stops. The default allows three doublings, or as many
            as stay within 4,096 members.
        children: The size of a brood. The default is 4n, and at least 2μ.
        crossover: "arex", or any crossover, such as `crossover.REX()`. It sets μ.

    >>> import jax, jaxga
    >>> algo = jaxga.JGG(jaxga.spaces.Bounded([-2] * 4, [2] * 4))
    >>> f = lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
    >>> result = jaxga.run(algo, f, jax.random.key(0), max_evals=30_000, target=1e-8)
    >>> [round(x, 2) for x in result.x.tolist()]
    [1.0, 1.0, 1.0, 1.0]
    """

    population_size: int
    max_population_size: int
    children: int
    crossover: Crossover | None  # None stands for AREX, which has a state and so lives here.

    def __init__(
        self,
        space: Space,
        *,
        population_size: int | None = None,
        max_population_size: int | None = None,
        children: int | None = None,
        crossover: Any = "arex",
    ) -> None:
        super().__init__(space)
        if isinstance(crossover, str) and crossover != "arex":
            raise ValueError(
                f"crossover must be 'arex' or a crossover such as jaxga.crossover.REX(), "
                f"got {crossover!r}"
            )
        self.crossover = None if isinstance(crossover, str) else as_crossover(crossover)
        dim, parents = space.dim, self._parents
        if population_size is None:
            population_size = max(6 * dim, 20, parents)
        self.population_size = size = _checks.count("population_size", population_size, parents)
        if max_population_size is None:
            max_population_size = max(
                size << k for k in range(4) if not k or size << k <= _LARGEST_GROWN
            )
        self.max_population_size = _checks.count("max_population_size", max_population_size, size)
        children = max(4 * dim, 2 * parents) if children is None else children
        self.children = _checks.count("children", children, parents)

    @property
    def batch_size(self) -> int:
        return self.children

    @property
    def _parents(self) -> int:
        dim = self.space.dim
        return dim + 1 if self.crossover is None else self.crossover.parent_count(dim)

    def start(self, key: Array) -> JGGSearch:
        space, capacity, zero = self.space, self.max_population_size, jnp.zeros((), np.int32)
        noise_shape = (self.children, self._parents)
        return JGGSearch(
            population=jnp.broadcast_to(space.lower, (capacity, space.dim)),
            fitness=jnp.full(capacity, jnp.inf, space.dtype),
            filled=zero,
            generation=zero,
            size=zero + self.population_size,
            family=jnp.zeros(self._parents, np.int32),
            noise=jnp.zeros(noise_shape, space.dtype) if self.crossover is None else None,
            expansion=jnp.ones((), space.dtype),
            best=jnp.full((), jnp.inf, space.dtype),
            stalled=zero,
        )

    def propose(self, key: Array, search: JGGSearch) -> tuple[Array, JGGSearch]:
        children, noise = self.offspring(key, search)
        genes = when_cheap(
            search.filling, lambda _: self.space.sample(key, self.children), children
        )
        return genes, search.replace(noise=noise)

    def offspring(self, key: Array, search: JGGSearch) -> tuple[Array, Array | None]:
        """Returns the family's children, and their ε under AREX.

        They stay off any grid, or a family that agreed on an integer could never leave it.
        """
        space, parents = self.space, take_rows(search.population, search.family)
        if self.crossover is not None:
            return breed(self.crossover, space, key, parents[:, None], self.children)[:, 0], None
        ranks = ranks_of(take_rows(search.fitness, search.family))
        return _arex(space, key, parents, ranks, search.expansion, self.children)

    def update(self, key: Array, search: JGGSearch, genes: Array, fitness: Array) -> JGGSearch:
        search = self.select(key, search, genes, fitness)
        turnovers = search.stalled // -(-search.size // self._parents)
        return self.restart(search, self.collapsed(search) | (turnovers >= _PATIENCE))

    def select(self, key: Array, search: JGGSearch, genes: Array, fitness: Array) -> JGGSearch:
        """Writes a batch into the population, adapts α, and picks the next family."""
        parents, filling, ranks = self._parents, search.filling, ranks_of(fitness)
        survives = ranks < parents
        rows = jnp.where(
            survives, take_rows(search.family, jnp.minimum(ranks, parents - 1)), NO_ROW
        )
        vacant = search.filled + lax.iota(np.int32, self.children)
        rows = jnp.where(filling, jnp.where(vacant < search.size, vacant, NO_ROW), rows)
        expansion = search.expansion
        if search.noise is not None:
            mean = jnp.sum(jnp.where(survives[:, None], search.noise, 0), axis=0) / parents
            rate, length = 1 / (5 * self.space.dim), jnp.sum((mean - mean.mean()) ** 2)
            expansion = jnp.maximum(1, expansion * jnp.sqrt(1 - rate + rate * parents * length))
        best = fitness.min()
        members = replace_rows((search.population, search.fitness), rows, (genes, fitness))
        return search.replace(
            population=members[0],
            fitness=members[1],
            filled=jnp.minimum(search.filled + self.children, search.size),
            generation=saturating_add(search.generation, ~filling),
            family=subset(key, parents, search.size),
            expansion=jnp.where(filling, 1, expansion),
            best=jnp.minimum(best, search.best),
            stalled=jnp.where(filling | (best < search.best), 0, search.stalled + 1),
        )

    def collapsed(self, search: JGGSearch) -> Array:
        """Says whether the next family is one point, as far as precision tells."""
        return coincide(self.space, take_rows(search.population, search.family)) & ~search.filling

    def restart(self, search: JGGSearch, due: Array) -> JGGSearch:
        """If `due`, has the next asks fill a population of twice the size."""
        doubled = jnp.minimum(2 * search.size, self.max_population_size)
        return search.replace(
            size=jnp.where(due, doubled, search.size),
            filled=jnp.where(due, 0, search.filled),
            best=jnp.where(due, jnp.inf, search.best),
        )


def _arex(
    space: Space, key: Array, parents: Array, ranks: Array, expansion: Array, count: int
) -> tuple[Array, Array]:
    """Returns children in range, and the ε of each."""
    size, dtype = len(parents), parents.dtype
    anchor = jnp.sum(jnp.where(ranks[:, None] == 0, parents, 0), axis=0, keepdims=True)
    offsets = space.nearest(parents, anchor) - anchor
    weights = (size - ranks).astype(dtype) * (2 / (size * (size + 1)))

    def children(noise: Array) -> Array:
        # Σεⱼ(yⱼ − g) is Σ(εⱼ − mean ε)yⱼ, so one product makes the centre and the step.
        centred = noise - noise.mean(axis=1, keepdims=True)
        return anchor + matmul(weights[None] + expansion * centred, offsets)

    noise, cap = ensemble_noise(key, (count, size), dtype), space.redraws
    if cap is None:
        return space.repair(children(noise), anchor), noise

    # α learns from the ε of the surviving children, so a child outside the box gets a new ε.
    def redraw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, noise, genes = carry
        fresh = ensemble_noise(random.split(key, 1, tries)[0], noise.shape, dtype)
        noise = jnp.where(space.strays(genes).any(axis=1, keepdims=True), fresh, noise)
        return tries + 1, noise, children(noise)

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < cap) & any_lane(space.strays(carry[2]))

    _, noise, genes = lax.while_loop(unsettled, redraw, (jnp.int32(1), noise, children(noise)))
    return space.repair(genes, anchor), noise
