"""The protocol that every algorithm follows, and the bookkeeping that they share."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxga import _checks
from jaxga._kernels import random
from jaxga._objective import Objective, Scores
from jaxga._pytree import Frozen
from jaxga._runtime.objective import trace_objective
from jaxga.spaces import Extended, Space


class State(Frozen):
    """Everything that an algorithm carries from one step to the next.

    Attributes:
        best_x, best_fitness: The best point evaluated so far, in the user's box, and f there.
            The fitness is +inf until f returns something lower.
        nfev: Calls of f. Counters stop at the largest integer, and never wrap.
        candidates: Candidates scored. On `Extended` one candidate may take several calls.
        nit: Steps taken.
        search: The algorithm's own state.
    """

    best_x: Array
    best_fitness: Array
    nfev: Array
    candidates: Array
    nit: Array
    search: Any
    asked: Array  # The genes that await `tell`.
    x0: Array | None

    @property
    def population(self) -> Array:
        """The members' genes. `space.decode` gives their points."""
        return self.search.population

    @property
    def fitness(self) -> Array:
        """The members' fitness; +inf for rows that are not filled yet."""
        return self.search.fitness


class Info(NamedTuple):
    """The batch that one step scored: its points, and their fitness with NaN as +inf."""

    x: Float[Array, "batch dim"]
    fitness: Float[Array, "batch"]


class StepKeys(NamedTuple):
    """A key for each part of a step, so that `ask` and `tell` may safely share theirs."""

    propose: Array
    score: Array
    update: Array

    @classmethod
    def of(cls, key: Array, step: Array | int) -> "StepKeys":
        return cls(*random.split(key, 3, step))


def saturating_add(counter: Array, amount: Array | int) -> Array:
    """Adds to a counter that stops at its largest value."""
    room = np.iinfo(counter.dtype).max - counter
    return counter + jnp.minimum(jnp.asarray(amount, counter.dtype), room)


class Algorithm(Frozen):
    """A search strategy on a space: `init`, then `ask` and `tell`, or `step`.

    All four are pure, and work under `jit`, `vmap` and `scan`. Each step mixes its number into the
    key, so `step(key, …)` equals `ask(key, …)` followed by `tell(key, …)`.

    A subclass supplies `batch_size`, `start`, `propose` and `update`, which work on genes.

    >>> import jax, jaxga
    >>> algo = jaxga.MGG(jaxga.spaces.Torus([-5, -5], [5, 5]))
    >>> state = algo.init(jax.random.key(0))
    >>> for key in jax.random.split(jax.random.key(1), 100):
    ...     x, state = algo.ask(key, state)
    ...     state = algo.tell(key, state, (x**2).sum(axis=1))
    >>> int(state.nfev), bool(state.best_fitness < 0.01)
    (5000, True)
    """

    # Whether trials take different branches, so that a CPU does best to step them one at a time.
    trials_diverge: ClassVar[bool] = False

    space: Space

    def __init__(self, space: Space) -> None:
        if not isinstance(space, Space):
            raise TypeError(
                f"space must be a space such as jaxga.spaces.Bounded(lower, upper), got {space!r}"
            )
        self.space = space

    @property
    def batch_size(self) -> int:
        """The number of candidates in every step."""
        raise NotImplementedError

    def start(self, key: Array) -> Any:
        """Returns the search state before any evaluation."""
        raise NotImplementedError

    def propose(self, key: Array, search: Any) -> tuple[Array, Any]:
        """Returns (batch_size, dim) genes within the space's range, and the search state."""
        raise NotImplementedError

    def update(self, key: Array, search: Any, genes: Array, fitness: Array) -> Any:
        """Returns the search state after these genes, whose fitness is never NaN."""
        raise NotImplementedError

    def start_at(self, key: Array, points: Array) -> Any:
        """Returns the search state for a run from `x0`, whose points are the rows of `points`.

        They take the place of the first candidates in any case. Override this to centre on them.
        """
        return self.start(key)

    def mean_genes(self, search: Any) -> Array | None:
        """Returns the centre of the search, for `State.mean`, or None if it has no centre."""
        return None

    def init(self, key: Array, x0: ArrayLike | None = None) -> State:
        """Returns the first state. If `x0` is given, it is the first point asked."""
        return _init(self, key, self._checked_x0(x0))

    def ask(self, key: Array, state: State) -> tuple[Float[Array, "batch dim"], State]:
        """Returns the next points to evaluate, inside the user's box, and the state for `tell`."""
        if isinstance(self.space, Extended):
            raise TypeError(
                "an Extended space calls f a varying number of times, which ask and tell cannot "
                "carry: use algo.step(key, state, f), jaxga.run or jaxga.minimize"
            )
        return _ask(self, key, state)

    def tell(self, key: Array, state: State, fitness: Float[ArrayLike, "batch"]) -> State:
        """Takes f at the points of the last `ask`, in their order. Lower is better."""
        on_device = isinstance(fitness, jax.Array) or _checks.is_traced(fitness)
        values = jnp.asarray(fitness) if on_device else np.asarray(fitness)
        if values.dtype.kind in "cOUS":
            raise TypeError(f"fitness must hold real numbers, got dtype {values.dtype}")
        if values.size != self.batch_size or values.size not in (1, *values.shape):
            raise ValueError(
                f"fitness must have shape {(self.batch_size,)}, one value for each point asked, "
                f"but has shape {values.shape}"
            )
        return _tell(self, key, state, values.reshape(-1).astype(self.space.dtype))

    def step(self, key: Array, state: State, f: Objective) -> tuple[State, Info]:
        """Asks, evaluates the JAX function `f` on each point, and tells."""
        return _step(self, key, state, trace_objective(f, self.space.dim, self.space.dtype))

    def _advance(
        self, keys: StepKeys, state: State, f: Objective, budget: Array | None
    ) -> tuple[State, Info]:
        genes, state = next_genes(self, keys.propose, state)
        scores = self.space.score(f, keys.score, genes, budget)
        info = Info(self.space.decode(genes), scores.fitness)
        return absorb(self, keys.update, state, genes, scores), info

    def _checked_x0(self, x0: Any) -> Any:
        if x0 is None:
            return None
        space = self.space
        traced = _checks.is_traced(x0, space)
        point = jnp.asarray(x0, space.dtype) if traced else np.asarray(x0, space.dtype)
        if point.shape != (space.dim,):
            raise ValueError(f"x0 must have shape {(space.dim,)}, got {point.shape}")
        if not traced:
            # The bounds were rounded inward, so a point on one may be a last bit outside.
            lower, upper = np.asarray(space.lower), np.asarray(space.upper)
            inside = (point >= lower - abs(np.spacing(lower))) & (
                point <= upper + abs(np.spacing(upper))
            )
            if not inside.all():
                index = int(inside.argmin())
                raise ValueError(
                    f"x0[{index}] = {point[index]} is outside its bounds "
                    f"({lower[index]}, {upper[index]}): move it inside, or widen them"
                )
        return point


def next_genes(algo: Algorithm, key: Array, state: State) -> tuple[Array, State]:
    """The first half of a step: proposes a batch."""
    genes, search = algo.propose(key, state.search)
    if state.x0 is not None:
        genes = genes.at[0].set(jnp.where(state.nit == 0, state.x0, genes[0]))
    return genes, state.replace(search=search)


def absorb(algo: Algorithm, key: Array, state: State, genes: Array, scores: Scores) -> State:
    """The second half of a step: selects, counts, and keeps the best point."""
    search = algo.update(key, state.search, genes, scores.fitness)
    return counted(state, scores).replace(search=search)


def counted(state: State, scores: Scores) -> State:
    """Counts a step, and keeps the best point."""
    better = (scores.best_fitness < state.best_fitness) | (state.nit == 0)
    return state.replace(
        best_x=jnp.where(better, scores.best_x, state.best_x),
        best_fitness=jnp.where(better, scores.best_fitness, state.best_fitness),
        nfev=saturating_add(state.nfev, scores.calls),
        candidates=saturating_add(state.candidates, len(scores.fitness)),
        nit=saturating_add(state.nit, 1),
    )


def take_step(
    algo: Algorithm, key: Array, state: State, f: Objective, budget: Array | None = None
) -> tuple[State, Info]:
    """One whole step. On `Extended`, it calls f at most `budget` times."""
    return algo._advance(StepKeys.of(key, state.nit), state, f, budget)


_step = jax.jit(take_step)


@jax.jit
def _init(algo: Algorithm, key: Array, x0: Array | None) -> State:
    space, zero = algo.space, jnp.zeros((), int)
    key = random.split(key, 4)[3]  # Steps use the first three.
    return State(
        best_x=space.decode(space.lower),
        best_fitness=jnp.full((), jnp.inf, space.dtype),
        nfev=zero,
        candidates=zero,
        nit=zero,
        search=algo.start(key) if x0 is None else algo.start_at(key, x0[None]),
        asked=jnp.broadcast_to(space.lower, (algo.batch_size, space.dim)),
        x0=None if x0 is None else space.decode(x0),
    )


@jax.jit
def _ask(algo: Algorithm, key: Array, state: State) -> tuple[Array, State]:
    genes, state = next_genes(algo, StepKeys.of(key, state.nit).propose, state)
    return algo.space.decode(genes), state.replace(asked=genes)


@jax.jit
def _tell(algo: Algorithm, key: Array, state: State, fitness: Array) -> State:
    scores = Scores.of_points(algo.space.decode(state.asked), fitness)
    return absorb(algo, StepKeys.of(key, state.nit).update, state, state.asked, scores)
