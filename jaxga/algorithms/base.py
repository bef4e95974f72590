"""The protocol that every algorithm follows, and the state that they all carry."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree

from jaxga import _checks
from jaxga._engine import step as steps
from jaxga._engine.ranking import (
    DEFAULT_RANKING,
    Ranked,
    Ranking,
    nan_last,
    violation_in,
    violations,
)
from jaxga._engine.records import Offer, Score
from jaxga._engine.step import StepKeys
from jaxga._engine.step import saturating_add as saturating_add
from jaxga._kernels import random
from jaxga._layout import in_key_order
from jaxga._objective import Args, Objective, score_shapes
from jaxga._problem.constraints import Constraints, read_constraints
from jaxga._problem.objective import trace_objective
from jaxga._problem.values import told_score
from jaxga._pytree import Frozen, brief
from jaxga._runtime import compiling, meshes
from jaxga.algorithms import subclassing
from jaxga.algorithms.starting import checked_x0
from jaxga.spaces import Extended, Space


class State(Frozen, optional=("mean", "best_aux", "best_score", "worst_fitness")):
    """Everything that an algorithm carries from one step to the next.

    Attributes:
        best_x, best_fitness: The best point evaluated so far, in the user's box, and f there.
            The fitness is +inf until f returns something lower. While no point has been feasible,
            it is a huge number that falls with the violation.
        maxcv: With constraints, the largest violation at `best_x`.
        best_aux: f's auxiliary output at `best_x`, in a run with `has_aux=True`.
        mean: The centre of the search as a point in the box, where it has one; else None.
            If f is noisy, use this point, since `best_x` was partly lucky.
        nfev: Calls of f. Counters stop at the largest integer, and never wrap.
        candidates: Candidates scored. On `Extended` one candidate may take several calls.
        nit: Steps taken.
        search: The algorithm's own state.
    """

    best_x: PyTree[Array]
    best_fitness: Array
    best_aux: PyTree[Array]
    best_score: Score | None  # At `best_x`, in a run with constraints.
    worst_fitness: Array | None  # Short of +inf. By it `minimize` tells that f never varied.
    mean: PyTree[Array]
    nfev: Array
    candidates: Array
    nit: Array
    search: Any
    asked: Array  # The genes that await `tell`, unless `answered` has marked them.
    x0: Array | None

    @property
    def maxcv(self) -> Array:
        """The largest violation of a constraint at `best_x`: 0 if it is feasible."""
        if self.best_score is None or self.best_score.margins is None:
            return violation_in(self.best_fitness)
        return violations(self.best_score.margins).max(axis=-1, initial=0)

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
    """The batch that one step scored: its points, and their fitness.

    That is +inf for NaN, and above every value of f for a point that is not feasible. With several
    objectives it has f's own values, a column each.
    """

    x: PyTree[Array]
    fitness: Float[Array, "batch"]


class InfoWithAux(NamedTuple):
    """`Info`, and f's auxiliary output with a row a point. It is None on `Extended`."""

    x: PyTree[Array]
    fitness: Float[Array, "batch"]
    aux: PyTree[Array]


class Algorithm(Frozen):
    """A search strategy on a space: `init`, then `ask` and `tell`, or `step`.

    All four are pure, and work under `jit`, `vmap` and `scan`. Each step mixes its number into the
    key, so `step(key, …)` equals `ask(key, …)` followed by `tell(key, …)`.

    A subclass supplies `batch_size`, `start`, `propose` and `update`, which work on genes. It
    needs nothing more for constraints, since an infeasible point gets a worse fitness.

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
    # Whether `propose` may be called again and again, and `_learn` be given any points at all.
    _takes_any_points: ClassVar[bool] = False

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
        points, after, was_asked = _ask(fitted_to(self, state), key, state)
        if not _checks.is_traced(was_asked) and was_asked:
            _checks.warn(
                "this state still awaits the values of its last ask, and tell will credit whatever "
                "it gets to this new batch. To ask again before you tell, use jaxga.Search"
            )
        return as_written(self.space, points), after

    def tell(
        self,
        key: Array,
        state: State,
        fitness: Float[ArrayLike, "batch"],
        *,
        constraints: PyTree[ArrayLike] | None = None,
    ) -> State:
        """Takes f at the points of the last `ask`, in their order. Lower is better.

        `constraints` has a row for each point, of values that must be ≤ 0.
        """
        score = told_score(fitness, constraints, self.batch_size, self._objectives)
        score = jax.tree.map(lambda leaf: leaf.astype(self.space.dtype), score)
        check_margins(state, jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:]), score))
        after, was_asked = _tell(fitted_to(self, state), key, state, score)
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
        constraints: Constraints = None,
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
        constraints: Constraints = None,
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
        constraints: Constraints = None,
        vectorized: bool = False,
        has_aux: bool = False,
    ) -> tuple[State, Info | InfoWithAux]:
        """Asks, evaluates the JAX function `f` on each point, and tells.

        The keywords are those of `jaxga.run`. It returns the next state, and the batch's `x` and
        `fitness`, with its `aux` if `has_aux` is set.
        """
        check_not_edited(state)
        f = traced_for(self, f, args, vectorized, has_aux, constraints)
        check_margins(state, score_shapes(f, self.space.dtype))
        inputs = meshes.fitted_to(getattr(self, "mesh", None), (key, state, f))
        with meshes.inside_mesh_of(inputs):
            state, info = _step(fitted_to(self, state), *inputs)
        x = as_written(self.space, info.x)
        return state, info._replace(x=x) if has_aux else Info(x, info.fitness)

    @property
    def _ranking(self) -> Ranking:
        return DEFAULT_RANKING

    @property
    def _objectives(self) -> int | None:
        """The length of f's vector, or None if f returns one number."""
        return None

    def _offered(self, offer: Offer) -> "Algorithm":
        """Returns an algorithm that is ready to use what its scores will hold."""
        return self

    def _going_on_from(self, search: Any) -> "Algorithm":
        """Returns the algorithm whose states have this search state's form, if it can take it."""
        return self

    def _needed(self, search: Any) -> Array | None:
        """Marks the rows of the proposed batch that matter. None stands for all of them."""
        return None

    def _learn(self, key: Array, search: Any, genes: Array, fitness: Array, score: Score) -> Any:
        """Is `update`, for an algorithm that reads more of a score than its fitness."""
        return self.update(key, search, genes, fitness)

    def _advance(
        self, keys: StepKeys, state: State, f: Objective, budget: Array | None
    ) -> tuple[State, Array, Ranked]:
        """One whole step on compiled code. Also returns the batch's points, and their order."""
        request, state = steps.ask(self, keys, state)
        ranked = steps.evaluate(self, f, request.key, request.genes, budget)
        return steps.tell(self, keys, state, request.genes, ranked), request.points, ranked

    def _paused(self, search: Any, pause: Array) -> Any:
        """If `pause` holds, returns a search state in which a step leaves `_spared` as it is."""
        return search

    def _spared(self, search: Any) -> Sequence[Array]:
        """The large arrays of a search state that a paused step does not change."""
        return ()

    def _missing(self, name: str) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} does not define {name}: an algorithm needs the property "
            "batch_size, and the methods start, propose and update"
        )


def traced_for(
    algo: Algorithm,
    f: Objective,
    args: Args,
    vectorized: bool,
    has_aux: bool,
    constraints: Constraints = None,
) -> Objective:
    """Traces a user's objective for this algorithm's space and batch."""
    space = algo.space
    if algo._objectives is not None and isinstance(space, Extended):
        raise ValueError("an Extended space blends one objective, not several: use Quotient")
    return trace_objective(
        f,
        space.dim,
        space.dtype,
        unflatten=space.unflatten,
        args=args,
        batch_size=algo.batch_size,
        vectorized=vectorized,
        has_aux=has_aux,
        constraints=read_constraints(constraints, space.dim, space.layout),
        objectives=algo._objectives,
    )


def offered(algo: Algorithm, offer: Offer) -> Algorithm:
    """Is `algo._offered`, except on `Extended`, where a blend has no one gradient or margin."""
    return algo if isinstance(algo.space, Extended) else algo._offered(offer)


def margin_count(score: Score | None) -> int:
    """The number of margins that a point has."""
    return 0 if score is None or score.margins is None else score.margins.shape[-1]


def fitted_to(algo: Algorithm, state: State) -> Algorithm:
    """Returns the algorithm as it was in the run that a state comes from."""
    count = margin_count(state.best_score)
    return offered(algo, Offer(count)) if count else algo


def check_margins(state: State, score: Score) -> None:
    """Refuses to go on from a run with constraints without as many constraint values."""
    before, now = margin_count(state.best_score), margin_count(score)
    if before and now != before:
        raise ValueError(
            f"state is from a run with {before} constraint values a point, but now there are "
            f"{now}: pass the same constraints, or begin a new run with x0=state.best_x"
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
        mean=steps.mean_point(algo, search),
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


_init = jax.jit(first_state)


@compiling.jit
def _step(algo: Algorithm, key: Array, state: State, f: Objective) -> tuple[State, InfoWithAux]:
    state, points, ranked = algo._advance(StepKeys.of(key, state.nit), state, f, None)
    fitness = nan_last(ranked.score.values) if algo._objectives else ranked.fitness
    info = InfoWithAux(algo.space.unflatten(points), fitness, ranked.score.aux)
    return state.replace(asked=answered(state.asked)), info


@jax.jit
def _ask(algo: Algorithm, key: Array, state: State) -> tuple[PyTree[Array], State, Array]:
    request, after = steps.ask(algo, StepKeys.of(key, state.nit), state)
    points, was_asked = algo.space.unflatten(request.points), ~_is_answered(state.asked)
    return points, after.replace(asked=request.genes), was_asked


@jax.jit
def _tell(algo: Algorithm, key: Array, state: State, score: Score) -> tuple[State, Array]:
    first, was_asked = state.asked[0, 0], ~_is_answered(state.asked)
    genes = state.asked.at[0, 0].set(jnp.where(was_asked, first, algo.space.lower[0]))
    # Under the caller's `jit` nothing can be raised, so values that nobody asked for rank last.
    score = jax.tree.map(lambda leaf: jnp.where(was_asked, leaf, jnp.nan), score)
    ranked = algo._ranking.rank(algo.space.decode(genes), score)
    state = steps.tell(algo, StepKeys.of(key, state.nit), state, genes, ranked)
    return state.replace(asked=answered(genes)), was_asked
