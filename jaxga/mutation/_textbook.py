"""The textbook mutations. Each changes a gene with probability `rate`: 1/n unless it is given."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.xla import materialize
from jaxga.mutation._base import Context, Mutation
from jaxga.mutation._schedule import Rate, as_rate, rate_at


class _Genewise(Mutation):
    """Moves each gene that it picks by one uniform number."""

    rate: Any

    def __init__(self, *, rate: Rate | None = None) -> None:
        self.rate = None if rate is None else as_rate(rate)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        rate = rate_at(1 / genes.shape[-1] if self.rate is None else self.rate, context.generation)
        # One number decides whether a gene mutates and how: below the rate, it is still uniform.
        ticket = (random.bits(key, (genes.size,)) >> 1).astype(np.int32).astype(genes.dtype) + 0.5
        u = ticket / (rate.astype(genes.dtype) * 2.0**31)
        below_one = jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg)
        step = materialize(self._quantile(below_one, context)).reshape(genes.shape)
        return jnp.where(u.reshape(genes.shape) < 1, self._moved(genes, step, context), genes)

    def _quantile(self, u: Array, context: Context) -> Array:
        """Maps flat uniforms to steps. Apart from `_moved`, it is one long vectorised loop."""
        return u

    def _moved(self, genes: Array, step: Array, context: Context) -> Array:
        raise NotImplementedError


def _two_sided(u: Array, power: Array) -> Array:
    """Maps a uniform to ±(1 − r^power), for a fair sign and a uniform r."""
    size = 1 - jnp.exp(power * jnp.log(2 * jnp.minimum(u, 1 - u)))
    return jnp.where(u < 0.5, -size, size)


class Random(_Genewise):
    """Draws a gene anew, uniformly over its whole range (Michalewicz, 1992).

    Args:
        rate: The chance for each gene: a number, a schedule, or None for 1/n.

    >>> import jaxga
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([0, 0], [1, 1]), mutation=jaxga.mutation.Random())
    """

    def _moved(self, genes: Array, step: Array, context: Context) -> Array:
        return context.lower + step * (context.upper - context.lower)


class Boundary(_Genewise):
    """Puts a gene on its lower or its upper bound, by a fair coin.

    Args:
        rate: The chance for each gene: a number, a schedule, or None for 1/n.

    >>> import jax, jaxga
    >>> space = jaxga.spaces.Bounded([1, 1], [5, 5], repair="reflect")
    >>> algo = jaxga.GA(space, mutation=jaxga.mutation.Boundary())
    >>> jaxga.run(algo, lambda x: x[0] - x[1], jax.random.key(0), max_evals=600).x.tolist()
    [1.0, 5.0]
    """

    def _moved(self, genes: Array, step: Array, context: Context) -> Array:
        return jnp.where(step < 0.5, *context.edges)


class LocalUniform(_Genewise):
    """Adds (u − ½)Δ for a uniform u.

    Args:
        delta: The window Δ, as a share of the box's width.
        rate: The chance for each gene: a number, a schedule, or None for 1/n.

    >>> import jaxga
    >>> nudge = jaxga.mutation.LocalUniform(0.02, rate=1)
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([0, 0], [1, 1]), mutation=nudge)
    """

    delta: Any

    def __init__(self, delta: float = 0.1, *, rate: Rate | None = None) -> None:
        super().__init__(rate=rate)
        self.delta = _checks.number("delta", delta, 0)

    def _moved(self, genes: Array, step: Array, context: Context) -> Array:
        return genes + (step - 0.5) * jnp.asarray(self.delta, genes.dtype) * context.width


class NonUniform(_Genewise):
    """Moves a gene toward a random end of its range, by 1 − u^((1 − t/T)^b) of the way.

    Steps shrink as the generation t grows (Michalewicz, 1992).

    Args:
        generations: T, from which on nothing moves.
        b: The larger it is, the sooner steps shrink.
        rate: The chance for each gene: a number, a schedule, or None for 1/n.

    >>> import jaxga
    >>> cooling = jaxga.mutation.NonUniform(generations=200)
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([0, 0], [1, 1]), mutation=cooling)
    """

    generations: Any
    b: Any

    def __init__(self, generations: float, b: float = 5, *, rate: Rate | None = None) -> None:
        super().__init__(rate=rate)
        self.generations = _checks.number("generations", generations, 1)
        self.b = _checks.number("b", b, 0)

    def _quantile(self, u: Array, context: Context) -> Array:
        now, last, b = (
            jnp.asarray(value, u.dtype) for value in (context.generation, self.generations, self.b)
        )
        power = jnp.where(now < last, (jnp.maximum(last - now, 0) / last) ** b, 0)
        return _two_sided(u, power)

    def _moved(self, genes: Array, step: Array, context: Context) -> Array:
        return genes + step * jnp.where(step < 0, genes - context.lower, context.upper - genes)


class Polynomial(_Genewise):
    """Adds δ times the box's width, where δ has density (η + 1)(1 − |δ|)^η / 2 on [−1, 1].

    Args:
        eta: The larger it is, the smaller the steps.
        rate: The chance for each gene: a number, a schedule, or None for 1/n.

    >>> import jaxga, optax
    >>> fading = jaxga.mutation.Polynomial(20, rate=optax.linear_schedule(0.5, 0.05, 200))
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([0, 0], [1, 1]), mutation=fading)
    """

    eta: Any

    def __init__(self, eta: float = 20, *, rate: Rate | None = None) -> None:
        super().__init__(rate=rate)
        self.eta = _checks.number("eta", eta, 0)

    def _quantile(self, u: Array, context: Context) -> Array:
        return _two_sided(u, 1 / (jnp.asarray(self.eta, u.dtype) + 1))

    def _moved(self, genes: Array, step: Array, context: Context) -> Array:
        return genes + step * context.width


class Gaussian(_Genewise):
    """Adds normal noise.

    Args:
        sigma: Its standard deviation, as a share of the box's width.
        rate: The chance for each gene: a number, a schedule, or None for 1/n.

    >>> import jaxga
    >>> noise = jaxga.mutation.Gaussian(0.01, rate=0.2)
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([0, 0], [1, 1]), mutation=noise)
    """

    sigma: Any

    def __init__(self, sigma: float = 0.1, *, rate: Rate | None = None) -> None:
        super().__init__(rate=rate)
        self.sigma = _checks.number("sigma", sigma, 0)

    def _quantile(self, u: Array, context: Context) -> Array:
        return random.normal_quantile(u.astype(np.float32)).astype(u.dtype)

    def _moved(self, genes: Array, step: Array, context: Context) -> Array:
        return genes + step * jnp.asarray(self.sigma, genes.dtype) * context.width
