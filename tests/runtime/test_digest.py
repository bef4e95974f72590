import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxga._runtime import digest as digests

X = np.ones((2, 2), np.float32)


def digest(f):
    return digests.digest(jax.make_jaxpr(lambda x: f(x))(X).jaxpr)


def inner_table(value):
    table = np.full((2, 2), value, np.float32)
    return jax.jit(lambda x: x + table)


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (lambda c: lambda x: x * c, 1.0, 1.0 + 2.0**-23),
        (lambda c: lambda x: 1 / (x * c), 0.0, -0.0),
        (lambda op: op, jnp.sin, jnp.cos),
        (lambda n: lambda x: x**n, 2, 3),
        (lambda axis: lambda x: x.sum(axis), 0, 1),
        (lambda way: lambda x: lax.sub(*(x, jnp.sin(x))[::way]), 1, -1),
        (lambda which: lambda x: (jnp.sin(x), jnp.cos(x))[which], 0, 1),
        (lambda c: jax.jit(lambda x: x + c), 1.0, 2.0),
        (lambda c: lambda x: lax.cond(x[0, 0] > 0, lambda: x + c, lambda: x), 1.0, 2.0),
        (lambda n: lambda x: lax.fori_loop(0, n, lambda _, y: jnp.sin(y), x), 2, 3),
        (lambda c: lambda x: jax.nn.relu(x) + c, 1.0, 2.0),
        (inner_table, 1.0, 2.0),
    ],
)
def test_only_equal_code_has_equal_digests(make, one, other):
    assert digest(make(one)) == digest(make(one)) != digest(make(other))


def test_plain_code_is_lowered_once(monkeypatch):
    def f(x):
        return jnp.where(x > 0, jnp.cos(x @ x), x[0]).sum()

    first = digest(f)
    monkeypatch.setattr(digests, "_of_lowered", lambda _: pytest.fail("lowered again"))
    assert digest(f) == first
