"""`OpenES`: gradient descent on a gradient that is estimated from pairs of samples."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxga import _checks
from jaxga._engine.ranking import is_capped
from jaxga._kernels import random
from jaxga._kernels.xla import matmul
from jaxga._pytree import Frozen, data_as_key, key_as_data
from jaxga.algorithms.base import Algorithm, saturating_add
from jaxga.algorithms.convergence import ranks_of
from jaxga.algorithms.es.gaussian import mirrored
from jaxga.algorithms.es.opening import Opening, checked_sigma, refines, weight_scale
from jaxga.algorithms.es.walls import confine
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

if TYPE_CHECKING:
    import optax

# The default deviation and first learning rate when refining x0, in units of `weight_scale`, and
# the step by which the square of that rate has halved.
_REFINING_SIGMA, _REFINING_RATE, _REFINING_HALVED = 0.06, 0.25, 25
# Otherwise they start at these shares of the box's width, and both have halved by this step.
_EXPLORING_SIGMA, _EXPLORING_RATE, _EXPLORING_HALVED = 0.1, 0.05, 10
# On a grid the default deviation is at least this many steps, or all samples would round alike.
_GRID_SIGMA = 0.3


class OpenESSearch(Frozen):
    """The mean, and the state of the optimiser that moves it."""

    mean: Array
    optimizer: Any
    fitness: Array  # Of the last batch.
    step: Array  # The optimiser's steps so far, which is what a schedule is given.
    unit: Array | None  # The `weight_scale` of a search that refines x0, else None.
    opening: Opening | None  # None without x0.


class OpenES(Algorithm, static=("batch", "optimizer")):
    """Follows an estimated gradient with an optax optimiser. It suits networks of any size.

    Each batch holds N / 2 pairs x = mean ± σ z, for standard normal z. With the values ranked onto
    weights w from −½ to ½, the optimiser is given Σ w (x − mean) / (N σ²) as the gradient (Salimans
    et al., "Evolution strategies as a scalable alternative to reinforcement learning", 2017).
    Samples and the mean are clipped at a wall, whatever the space's repair rule, and wrap around
    where the space is glued. Time and memory are linear in the number of variables.

    The search starts at `x0`, at the best of its rows, or else at a random point. Its answer is
    `state.mean`: that is usually better than any sample, and is not fooled by a noisy f.

    The default optimiser is Adam. From an `x0` of n > 50 variables, such as a network's weights,
    σ is 0.06 / ∛n and the rate is 0.25 / ∛n / √(1 + step / 25). Both are multiplied by the mean
    size of x0's entries, if that exceeds 1. In any other search, σ starts at a tenth of each
    variable's width and the rate at a twentieth, and both fall as 1 / (1 + step / 10).

    Args:
        space: Where to search.
        batch_size: The points in every ask; an even number.
        sigma: The standard deviation in the units of x, or a function from the step number to it,
            such as an optax schedule.
        optimizer: Any optax optimiser that needs only the gradient, x and a `value`, which is the
            mean of the batch's finite, feasible values. It sees x's own pytree, so masks work.
            Make it once: each new one is compiled anew.

    >>> import jax, jaxga, optax
    >>> space = jaxga.spaces.Bounded([-2] * 100, [2] * 100)
    >>> algo = jaxga.OpenES(space, sigma=0.05, optimizer=optax.adam(0.02))
    >>> f = lambda x: ((x - 1) ** 2).mean()
    >>> result = jaxga.run(algo, f, jax.random.key(0), max_evals=20_000, x0=[0] * 100)
    >>> bool(f(result.state.mean) < 0.01)
    True
    """

    batch: int
    sigma: Any
    optimizer: Any

    def __init__(
        self,
        space: Space,
        *,
        batch_size: int = 64,
        sigma: float | Array | Callable[[Array], Any] | None = None,
        optimizer: "optax.GradientTransformation | None" = None,
    ) -> None:
        super().__init__(space)
        self.batch = _checks.count("batch_size", batch_size, 2)
        if self.batch % 2:
            raise ValueError(f"batch_size must be even, as points come in pairs, got {self.batch}")
        if callable(sigma):
            self.sigma = _checks.function("sigma", sigma)
        else:
            self.sigma = None if sigma is None else checked_sigma(sigma)
        if optimizer is not None and not all(hasattr(optimizer, f) for f in ("init", "update")):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.01), got {optimizer!r}"
            )
        self.optimizer = optimizer

    @property
    def batch_size(self) -> int:
        return self.batch

    def start(self, key: Array) -> OpenESSearch:
        return self._first_search(self.space.sample(key, 1)[0], None, None)

    def start_at(self, key: Array, points: Array) -> OpenESSearch:
        space, x0 = self.space, points[0]
        unit = weight_scale(space, x0) if refines(space) else None
        return self._first_search(x0, unit, Opening.of(len(points), space.dtype))

    def mean_genes(self, search: OpenESSearch) -> Array:
        return search.mean

    def propose(self, key: Array, search: OpenESSearch) -> tuple[Array, OpenESSearch]:
        space = self.space
        z = random.normal(key, (self.batch // 2, space.dim), space.dtype)
        return confine(space, mirrored(search.mean, self._deviation(search), z, self.batch)), search

    def update(
        self, key: Array, search: OpenESSearch, genes: Array, fitness: Array
    ) -> OpenESSearch:
        space, mean = self.space, search.mean
        # Each pair's span is read back from its genes, so it is right for clipped samples too.
        ahead, behind = jnp.split(space.nearest(genes, mean[None]), 2)
        weights = jnp.subtract(*jnp.split(_centred_ranks(fitness), 2)) / (2 * self.batch)
        per_sigma = reciprocal(self._deviation(search))
        slope = matmul(weights, ahead - behind) * per_sigma
        if self.optimizer is None:
            # Adam is given the slope per deviation, so that the units of x do not matter.
            move, optimizer = self._optimize(slope, search.optimizer, mean, None)
            move *= -self._defaults(search)[1]
        else:
            move, optimizer = self._users_move(slope * per_sigma, search, fitness)
        new = search.replace(
            mean=confine(space, mean + move),
            optimizer=optimizer,
            step=saturating_add(search.step, 1),
        )
        if search.opening is not None:
            opening, better, winner = search.opening.after(genes, fitness)
            chosen = search.replace(mean=jnp.where(better, winner, mean))
            if self.optimizer is not None:  # Some keep a copy of their starting point.
                chosen = chosen.replace(optimizer=_like(optimizer, self._fresh(chosen.mean)))
            new = jax.tree.map(partial(jnp.where, search.opening.choosing), chosen, new)
            new = new.replace(opening=opening)
        return new.replace(fitness=fitness)

    def _first_search(
        self, mean: Array, unit: Array | None, opening: Opening | None
    ) -> OpenESSearch:
        optimizer = self._fresh(mean)
        if self.optimizer is not None:
            optimizer = _like(self._after_a_trial_step(optimizer, mean), optimizer)
        return OpenESSearch(
            mean=mean,
            optimizer=optimizer,
            fitness=jnp.full(self.batch, jnp.inf, mean.dtype),
            step=jnp.zeros((), np.int32),
            unit=unit,
            opening=opening,
        )

    def _deviation(self, search: OpenESSearch) -> Array:
        space = self.space
        if self.sigma is None:
            sigma, _ = self._defaults(search)
            return (
                sigma if space.grid is None else jnp.maximum(sigma, _GRID_SIGMA * space.grid.step)
            )
        with jax.numpy_dtype_promotion("standard"):
            sigma = self.sigma(search.step) if callable(self.sigma) else self.sigma
        if jnp.shape(sigma) != ():
            raise ValueError(f"sigma(step) must return one number, got shape {jnp.shape(sigma)}")
        return jnp.full(space.dim, sigma, space.dtype)

    def _defaults(self, search: OpenESSearch) -> tuple[Array, Array]:
        """This step's default deviation and learning rate, for each variable."""
        step, unit = search.step.astype(self.space.dtype), search.unit
        if unit is not None:
            slowing = jnp.sqrt(1 + step / _REFINING_HALVED)
            return _REFINING_SIGMA * unit, _REFINING_RATE * unit / slowing
        unit = self.space.width / (1 + step / _EXPLORING_HALVED)
        return _EXPLORING_SIGMA * unit, _EXPLORING_RATE * unit

    def _transformation(self) -> Any:
        import optax  # Here, so that `import jaxga` stays quick.

        chosen = optax.scale_by_adam() if self.optimizer is None else self.optimizer
        return optax.with_extra_args_support(chosen)

    def _optimizer_view(self, vector: Array) -> Any:
        """A user's optimiser sees x's pytree, so that masks and rules for each layer work."""
        layout = self.space.layout
        if self.optimizer is None or layout is None:
            return vector
        # Small moves would be rounded away in a leaf's own dtype, such as bfloat16.
        return layout.of_genes.unflatten(vector)

    def _fresh(self, mean: Array) -> PyTree[Array]:
        """The optimiser's first state. It holds keys as plain integers, which files can store."""
        with _mixing_types():
            state = self._transformation().init(self._optimizer_view(mean))
        return jax.tree.map(key_as_data, state)

    def _after_a_trial_step(self, state: PyTree[Array], mean: Array) -> PyTree[Array]:
        """Refuses an optimiser that cannot step. Returns the shapes and dtypes that it steps to."""
        try:
            return jax.eval_shape(self._optimize, mean, state, mean, mean[0])[1]
        except (TypeError, ValueError, AttributeError) as error:
            raise TypeError(
                "optimizer must need only the gradient, x and a value, but this one failed on them "
                f"({error}). A line search, as in lbfgs, and sam's opaque mode call f themselves, "
                "and lookahead needs two copies of x: use one such as optax.adam(0.01)"
            ) from error

    def _users_move(
        self, gradient: Array, search: OpenESSearch, fitness: Array
    ) -> tuple[Array, PyTree[Array]]:
        from optax.contrib import ReduceLROnPlateauState

        counted = jnp.isfinite(fitness) & ~is_capped(fitness)
        shares = jnp.where(counted, fitness / counted.sum().astype(fitness.dtype), 0)
        value = jnp.where(counted.any(), shares.sum(), jnp.inf)
        move, state = self._optimize(gradient, search.optimizer, search.mean, value)
        sound = ~jnp.isnan(move).any()

        def is_plateau(node: object) -> bool:
            return isinstance(node, ReduceLROnPlateauState)

        def kept(new: PyTree[Array], old: PyTree[Array]) -> PyTree[Array]:
            # A batch without values is no plateau, and a step that gave NaN is not taken.
            taken = sound & counted.any() if is_plateau(old) else sound
            return jax.tree.map(partial(jnp.where, taken), new, old)

        old = jax.tree.map(key_as_data, search.optimizer)
        state = jax.tree.map(kept, _like(old, state), old, is_leaf=is_plateau)
        return jnp.where(sound, move, 0), state

    def _optimize(
        self, gradient: Array, state: PyTree[Array], mean: Array, value: Array | None
    ) -> tuple[Array, PyTree[Array]]:
        """Returns the optimiser's move and its next state."""
        optimizer, x = self._transformation(), self._optimizer_view(mean)
        with _mixing_types():
            state = jax.tree.map(data_as_key, state, jax.eval_shape(optimizer.init, x))
            update = partial(optimizer.update, self._optimizer_view(gradient), state, x)
            try:
                moves, state = update(value=value)
            except TypeError as error:  # Some, such as sam, wrongly claim to take any keyword.
                if "keyword argument 'value'" not in str(error):
                    raise
                moves, state = update()
            move = ravel_pytree(moves)[0].astype(gradient.dtype)
        return move, jax.tree.map(key_as_data, state)


@contextlib.contextmanager
def _mixing_types() -> Iterator[None]:
    """optax mixes dtypes and ranks, which JAX's strict promotion would refuse."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _like(shapes: PyTree[Array], state: PyTree[Array]) -> PyTree[Array]:
    """Gives an optimiser's state these shapes and dtypes, which a compiled loop must keep."""
    return jax.tree.map(lambda to, leaf: jnp.full(to.shape, leaf, to.dtype), shapes, state)


def _centred_ranks(fitness: Array) -> Array:
    """Spreads ranks evenly from −½ to ½. Equal values share theirs, so a plateau has no slope."""
    # Both rankings put the earlier of two equal values first, which cancels in their difference.
    difference = ranks_of(fitness) - ranks_of(-fitness)
    return difference.astype(fitness.dtype) / (2 * (len(fitness) - 1))
