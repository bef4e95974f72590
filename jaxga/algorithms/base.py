"""The protocol that every algorithm follows, and the bookkeeping that they share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree

from jaxga import _checks
from jaxga._kernels import random
from jaxga._layout import in_key_order
from jaxga._objective import Args, Objective, Scores
from jaxga._pytree import Frozen, brief
from jaxga._runtime import compiling, meshes
from jaxga._runtime.objective import trace_objective
from jaxga.algorithms import subclassing
from jaxga.algorithms.starting import checked_x0, with_starting_points
from jaxga.spaces import Extended, Space


class State(Frozen, optional=("mean", "best_aux")):
    """Everything that an algorithm carries from one step to the next.

    Attributes:
        best_x, best_fitness: The best point evaluated so far, in the user's box, and f there.
            The fitness is +inf until f returns something lower.
        best_aux: f's auxiliary output at `best_x`, in a run with `has_aux=True`.
        mean: The centre of the search as a point in the box, for `ES` and `OpenES`; else None.
            If f is noisy, use this point, since `best_x` was partly lucky.
        nfev: Calls of f. Counters stop at the largest integer, and never wrap.
        candidates: Candidates scored. On `Extended` one candidate may take several calls.
        nit: Steps taken.
        search: The algorithm's own state.
    """

    best_x: PyTree[Array]
    best_fitness: Array
    best_aux: PyTree[Array]
    mean: PyTree[Array]
    nfev: Array
    candidates: Array
    nit: Array
    search: Any
    asked: Array  # The genes that await `tell`, unless `answered` has marked them.
    x0: Array | None

    @property
    def population(self) -> Array:
        """The members' genes. `space.decode` gives their points."""
        if not hasattr(self.search, "population"):
            raise AttributeError(
                "this algorithm keeps no population: read state.mean, or the batch from step"
            )
        return self.search.population

    @property
    def fitness(self) -> Array:
        """The members' fitness; +inf for rows that are not filled yet."""
        return self.search.fitness

    def __repr__(self) -> str:
        shown = ("best_x", "best_fitness", "mean", "nfev", "nit")
        values = {name: getattr(self, name) for name in shown}
        fields = [f"{name}={brief(value)}" for name, value in values.items() if value is not None]
        return f"State({', '.join(fields)}, search={type(self.search).__name__}(...))"


class Info(NamedTuple):
    """The batch that one step scored: its points, and their fitness with NaN as +inf."""

    x: PyTree[Array]
    fitness: Float[Array, "batch"]


class InfoWithAux(NamedTuple):
    """`Info`, and f's auxiliary output with a row a point. It is None on `Extended`."""

    x: PyTree[Array]
    fitness: Float[Array, "batch"]
    aux: PyTree[Array]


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
        raise self._missing("batch_size")

    def start(self, key: Array) -> Any:
        """Returns the search state before any evaluation."""
        raise self._missing("start")

    def propose(self, key: Array, search: Any) -> tuple[Array, Any]:
        """Returns (batch_size, dim) genes within the space's range, and the search state."""
        raise self._missing("propose")

    def update(self, key: Array, search: Any, genes: Array, fitness: Array) -> Any:
        """Returns the search state after these genes, whose fitness is never NaN."""
        raise self._missing("update")

    def start_at(self, key: Array, points: Array) -> Any:
        """Returns the search state for a run from `x0`, whose points are the rows of `points`.

        They take the place of the first candidates in any case. Override this to centre on them.
        """
        return self.start(key)

    def mean_genes(self, search: Any) -> Array | None:
        """Returns the centre of the search, for `State.mean`, or None if it has no centre."""
        return None

    def init(self, key: Array, x0: PyTree[ArrayLike] | None = None) -> State:
        """Returns the first state. `x0`, one point or several, is the first to be asked."""
        subclassing.check_fields(self)
        return _init(self, key, checked_x0(self.space, x0))

    def ask(self, key: Array, state: State) -> tuple[PyTree[Array], State]:
        """Returns the next points to evaluate, one a row, and the state to pass to `tell`."""
        if isinstance(self.space, Extended):
            raise TypeError(
                "an Extended space calls f a varying number of times, which ask and tell cannot "
                "carry: use algo.step(key, state, f), jaxga.run or jaxga.minimize"
            )
        check_not_edited(state)
        points, state = _ask(self, key, state)
        return as_written(self.space, points), state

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
        after, was_asked = _tell(self, key, state, values.reshape(-1).astype(self.space.dtype))
        if not _checks.is_traced(was_asked) and not was_asked:
            raise ValueError(
                "this state awaits no values: pass tell the state that ask returned, and call "
                "tell once after each ask"
            )
        return after

    @overload
    def step(
        self,
        key: Array,
        state: State,
        f: Objective,
        *,
        args: Args = (),
        vectorized: bool = False,
        has_aux: Literal[False] = False,
    ) -> tuple[State, Info]: ...

    @overload
    def step(
        self,
        key: Array,
        state: State,
        f: Objective,
        *,
        args: Args = (),
        vectorized: bool = False,
        has_aux: Literal[True],
    ) -> tuple[State, InfoWithAux]: ...

    def step(
        self,
        key: Array,
        state: State,
        f: Objective,
        *,
        args: Args = (),
        vectorized: bool = False,
        has_aux: bool = False,
    ) -> tuple[State, Info | InfoWithAux]:
        """Asks, evaluates the JAX function `f` on each point, and tells.

        The keywords are those of `jaxga.run`. It returns the next state, and the batch's `x` and
        `fitness`, with its `aux` if `has_aux` is set.
        """
        check_not_edited(state)
        f = traced_for(self, f, args, vectorized, has_aux)
        inputs = meshes.fitted_to(getattr(self, "mesh", None), (key, state, f))
        with meshes.inside_mesh_of(inputs):
            state, info = _step(self, *inputs)
        x = as_written(self.space, info.x)
        return state, info._replace(x=x) if has_aux else Info(x, info.fitness)

    def _advance(
        self, keys: StepKeys, state: State, f: Objective, budget: Array | None
    ) -> tuple[State, InfoWithAux]:
        genes, state = next_genes(self, keys.propose, state)
        scores = self.space.score(f, keys.score, genes, budget)
        state = state.replace(search=self._examine(state.search, f, genes, scores.fitness))
        info = InfoWithAux(self.space.decode(genes), scores.fitness, scores.aux)
        return absorb(self, keys.update, state, genes, scores), info

    def _paused(self, search: Any, pause: Array) -> Any:
        """If `pause` holds, returns a search state in which a step leaves `_spared` as it is."""
        return search

    def _spared(self, search: Any) -> Sequence[Array]:
        """The large arrays of a search state that a paused step does not change."""
        return ()

    def _examine(self, search: Any, f: Objective, genes: Array, fitness: Array) -> Any:
        """Lets an algorithm learn more from f than its values, where it is given f itself."""
        return search

    def _missing(self, name: str) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} does not define {name}: an algorithm needs the property "
            "batch_size, and the methods start, propose and update"
        )


def traced_for(
    algo: Algorithm, f: Objective, args: Args, vectorized: bool, has_aux: bool
) -> Objective:
    """Traces a user's objective for this algorithm's space and batch."""
    space = algo.space
    return trace_objective(
        f,
        space.dim,
        space.dtype,
        layout=space.layout,
        args=args,
        batch_size=algo.batch_size,
        vectorized=vectorized,
        has_aux=has_aux,
    )


def as_written(space: Space, x: Any) -> Any:
    """Undoes the sorting of dict keys that x went through on its way out of `jit`."""
    return x if space.layout is None else in_key_order(x, space.layout.key_order)


def check_not_edited(state: State) -> None:
    """Refuses members that were written into a fresh state, as its first steps would lose them."""
    if _checks.is_traced(state) or np.any(state.nit):
        return
    # Our populations start as identical rows, which `filled` counts as they are evaluated.
    search: Any = state.search
    if not type(search).__module__.startswith("jaxga.") or not hasattr(search, "filled"):
        return
    unused = not np.any(search.filled) and np.all(_is_answered(np.asarray(state.asked)))
    if unused and np.ptp(np.asarray(search.population), axis=-2).any():
        raise ValueError(
            "this state's population was replaced, but the first steps would overwrite it: pass "
            "the points as x0, one a row, to init or to run"
        )


def next_genes(algo: Algorithm, key: Array, state: State) -> tuple[Array, State]:
    """The first half of a step: proposes a batch."""
    with subclassing.explaining_traced_sizes(algo):
        proposal = algo.propose(key, state.search)
    subclassing.check_proposal(algo, proposal)
    genes, search = proposal
    if state.x0 is not None:
        genes = with_starting_points(genes, state.x0, state.candidates)
    return genes, state.replace(search=search)


def absorb(algo: Algorithm, key: Array, state: State, genes: Array, scores: Scores) -> State:
    """The second half of a step: selects, counts, and keeps the best point."""
    with subclassing.explaining_traced_sizes(algo):
        search = algo.update(key, state.search, genes, scores.fitness)
    return counted(algo, state, scores, search)


def counted(algo: Algorithm, state: State, scores: Scores, search: Any) -> State:
    """Returns the state after a step that gave these scores and this search state."""
    better = (scores.best_fitness < state.best_fitness) | (state.nit == 0)

    def best(new: Any, old: Any) -> Any:
        if new is None or old is None:
            return None
        return jax.tree.map(partial(jnp.where, better), new, old)

    return state.replace(
        best_x=best(algo.space.unflatten(scores.best_x), state.best_x),
        best_fitness=best(scores.best_fitness, state.best_fitness),
        best_aux=best(scores.best_aux, state.best_aux),
        mean=_mean(algo, search),
        nfev=saturating_add(state.nfev, scores.calls),
        candidates=saturating_add(state.candidates, len(scores.fitness)),
        nit=saturating_add(state.nit, 1),
        search=search,
    )


def take_step(
    algo: Algorithm, key: Array, state: State, f: Objective, budget: Array | None = None
) -> tuple[State, InfoWithAux]:
    """One whole step. On `Extended`, it calls f at most `budget` times. The info's x is flat."""
    return algo._advance(StepKeys.of(key, state.nit), state, f, budget)


def step_if(algo: Algorithm, live: Array, step: Callable[[State], State], state: State) -> State:
    """Returns `step(state)` if `live` holds, and otherwise `state`, with no conditional.

    Selecting between an old and a new population would write it once more in every step. So our
    own algorithms are paused instead. A user's subclass may write where they do not.
    """
    if not type(algo).__module__.startswith("jaxga."):
        return jax.tree.map(partial(jnp.where, live), step(state), state)
    after = step(state.replace(search=algo._paused(state.search, ~live)))
    spared = set(map(id, algo._spared(after.search)))
    return jax.tree.map(
        lambda new, old: new if id(new) in spared else jnp.where(live, new, old), after, state
    )


def first_state(algo: Algorithm, key: Array, x0: Array | None) -> State:
    """Returns the state before any step, for an `x0` that is flat and checked."""
    space, zero = algo.space, jnp.zeros((), int)
    key = random.split(key, 4)[3]  # Steps use the first three.
    x0 = None if x0 is None else space.decode(x0)
    with subclassing.explaining_traced_sizes(algo):
        search = algo.start(key) if x0 is None else algo.start_at(key, jnp.atleast_2d(x0))
        asked = jnp.broadcast_to(space.lower, (algo.batch_size, space.dim))
    return State(
        best_x=space.unflatten(space.decode(space.lower)),
        best_fitness=jnp.full((), jnp.inf, space.dtype),
        mean=_mean(algo, search),
        nfev=zero,
        candidates=zero,
        nit=zero,
        search=search,
        asked=answered(asked),
        x0=x0,
    )


def answered(asked: Array) -> Array:
    """Marks a batch as awaiting no values, with a first gene that no space allows."""
    return jnp.asarray(asked).at[0, 0].set(jnp.finfo(asked.dtype).max)


def _is_answered(asked: Any) -> Array:
    return asked[..., 0, 0] == np.finfo(asked.dtype).max


def _mean(algo: Algorithm, search: Any) -> Any:
    space, genes = algo.space, algo.mean_genes(search)
    return None if genes is None else space.unflatten(space.decode(space.repair(genes)))


_init = jax.jit(first_state)


@compiling.jit
def _step(algo: Algorithm, key: Array, state: State, f: Objective) -> tuple[State, InfoWithAux]:
    state, info = take_step(algo, key, state, f)
    return state.replace(asked=answered(state.asked)), info._replace(x=algo.space.unflatten(info.x))


@jax.jit
def _ask(algo: Algorithm, key: Array, state: State) -> tuple[Any, State]:
    genes, state = next_genes(algo, StepKeys.of(key, state.nit).propose, state)
    return algo.space.unflatten(algo.space.decode(genes)), state.replace(asked=genes)


@jax.jit
def _tell(algo: Algorithm, key: Array, state: State, fitness: Array) -> tuple[State, Array]:
    first, was_asked = state.asked[0, 0], ~_is_answered(state.asked)
    # Under the caller's `jit` nothing can be raised, so values that nobody asked for rank last.
    genes = state.asked.at[0, 0].set(jnp.where(was_asked, first, algo.space.lower[0]))
    scores = Scores.of_points(algo.space.decode(genes), jnp.where(was_asked, fitness, jnp.inf))
    state = absorb(algo, StepKeys.of(key, state.nit).update, state, genes, scores)
    return state.replace(asked=answered(genes)), was_asked
