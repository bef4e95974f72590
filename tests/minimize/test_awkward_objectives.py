"""Objectives built at random from awkward parts: no route may give another function's answer."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxga

SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)
search = functools.partial(jaxga.minimize, bounds=[(-5, 5)] * 2, method=SMALL, max_evals=400)

# Each part wraps an objective, given a number from 0.5 to 1.5, and moves or reshapes its optimum.


def closure(f, c):
    settings = {"shift": np.array([c, -c])}
    return lambda x: f(x - settings["shift"])


def large_constant(f, c):
    table = np.full(2000, c)
    shifted = jax.jit(lambda x: x - jnp.mean(table * (x[0] * 0 + 1)))
    return lambda x: f(like(x, shifted(x)))


def inner_jit(f, c):
    scaled = jax.jit(lambda x: lax.fori_loop(0, 2, lambda _, y: y * c, x))
    return lambda x: f(like(x, scaled(x)))


def own_key(f, c):
    key = jax.random.key(int(100 * c))
    return lambda x: f(x) + 0.5 * jnp.sum(x * jax.random.uniform(key, (2,)))


def in_place(f, c):
    def moved(x):
        x *= c
        return f(x)

    return moved


def sorts(f, c):
    def in_order(x):
        x.sort()
        return f(x + np.array([-c, c]))

    return in_order


def guarded_float(f, c):
    def guarded(x):
        try:
            return jnp.asarray(float(f(x)))
        except Exception:
            return 1e10

    return guarded


def guarded_if(f, c):
    def guarded(x):
        try:
            bonus = 50 if x[0] > 2 + c else 0
        except Exception:
            bonus = 0
        return f(x) - bonus

    return guarded


def callback(f, c):
    def slope(x):
        return np.asarray(c * x[..., 1], x.dtype)

    @jax.jit
    def outside(x):
        like_value = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(slope, like_value, x, vmap_method="expand_dims")

    return lambda x: outside(x) + f(x)


def first_use(f, c):
    store = {}
    return lambda x: f(x) * (store["weight"] if store else store.setdefault("weight", jnp.exp(c)))


def counter(f, c):
    calls = []
    return lambda x: calls.append(1) or f(x)


def like(x, value):
    """Gives the next part an array of the kind that this one got."""
    return np.array(value, float) if isinstance(x, np.ndarray) else value


FAITHFUL = [closure, large_constant, inner_jit, own_key, in_place, callback, first_use]
PARTS = [*FAITHFUL, sorts, guarded_float, guarded_if, counter]


def build(seed):
    """Part number `seed` comes with two more, so that each is covered."""
    rng = random.Random(seed)
    parts = [PARTS[seed % len(PARTS)], *rng.sample(FAITHFUL if seed % 22 < 11 else PARTS, 2)]
    rng.shuffle(parts)

    def f(x):
        return jnp.sum((x - 1) ** 2)

    for part in parts:
        f = part(f, rng.uniform(0.5, 1.5))
    return f, parts


@pytest.mark.parametrize(
    "seed", [*range(11), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(11, 33))]
)
@pytest.mark.filterwarnings("ignore:.*starts again on the host")
def test_the_default_route_agrees_with_the_host_and_with_f(seed):
    f, parts = build(seed)
    result, plain = search(f, seed=seed), search(build(seed)[0], seed=seed, jit=False)
    assert result.fun == pytest.approx(float(f(result.x.copy())), rel=1e-4, abs=1e-5), parts
    assert result.compiled or not set(parts) <= set(FAITHFUL), parts
    if result.compiled:  # In another precision the search takes other steps, so let both converge.
        result, plain = (search(f, seed=seed, max_evals=2000, jit=jit) for jit in (None, False))
        assert result.fun == pytest.approx(plain.fun, abs=0.01), parts
    else:
        assert (result.x.tolist(), result.fun) == (plain.x.tolist(), plain.fun), parts
