"""Users' own operators: how they are called, and what a mistake in one is told."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import crossover, mutation, selection

KEY = jax.random.key(0)
SPACE = jaxga.spaces.Bounded([0, 0], [1, 1])
BASES = {
    "crossover": crossover.Crossover,
    "mutation": mutation.Mutation,
    "selection": selection.Selection,
    "survival": selection.Survival,
}


def step(**operators):
    algo = jaxga.GA(SPACE, population_size=4, **operators)
    return jax.eval_shape(lambda: algo.step(KEY, algo.init(KEY), jnp.sum))


def test_subclasses_that_define_call_are_used_whatever_their_parameters_are_named():
    class Third(crossover.Crossover):
        n_parents = 3

        def __call__(self, rng, xs, /):
            assert len(xs) == 3
            return xs[2]

    class Shrink(mutation.Mutation):
        factor: float

        def __call__(self, rng, x, about, /):
            return self.factor * x

    class Last(selection.Tournament):  # Its `__call__` must win over the inherited `select`.
        def __call__(self, rng, values, n, /):
            return jnp.full(n, -1)

    class Children(selection.Survival):
        def __call__(self, rng, old, new, /):
            return len(old) + jnp.arange(len(old))

    operators = dict(zip(BASES, (Third(), Shrink(factor=0.5), Last(), Children()), strict=True))
    algo = jaxga.GA(SPACE, population_size=4, **operators)
    first, _ = algo.step(KEY, algo.init(KEY), jnp.sum)
    second, _ = algo.step(KEY, first, jnp.sum)
    np.testing.assert_allclose(second.population, np.tile(first.population[-1] / 2, (4, 1)))


@pytest.mark.parametrize(
    ("role", "method"), list(zip(BASES, ["cross", "__call__", "select", "survivors"], strict=True))
)
def test_a_missing_method_or_a_wrong_signature_is_named_at_once(role, method):
    with pytest.raises(NotImplementedError, match=rf"Mine has no method {method}: .*\(self, key"):
        jaxga.GA(SPACE, **{role: type("Mine", (BASES[role],), {})()})
    with pytest.raises(TypeError, match=rf"Mine.{method} is called with \(key, .*takes \(x\)"):
        jaxga.GA(SPACE, **{role: type("Mine", (BASES[role],), {method: lambda self, x: x})()})
    with pytest.raises(TypeError, match=rf"{role} is called with \(key, .*takes \(x\)"):
        jaxga.GA(SPACE, **{role: lambda x: x})


def test_a_traced_number_of_parents_is_named():
    class Last(crossover.Crossover):
        n_parents: int

        def __call__(self, key, parents):
            return parents[-1]

    with pytest.raises(TypeError, match="declare it static"):
        step(crossover=Last(n_parents=3))


def test_an_operator_of_another_kind_is_refused():
    with pytest.raises(TypeError, match=r"\(key, genes, context\).*takes \(key, parents\)"):
        jaxga.GA(SPACE, mutation=crossover.BLX())


def test_a_decorated_function_is_judged_by_its_own_arguments():
    def scaled(key, parents, factor):
        return factor * parents[0]

    def wrapper(*arguments):
        return scaled(*arguments, 0.5)

    wrapper.__wrapped__ = scaled
    assert step(crossover=wrapper)[1].x.shape == (4, 2)


@pytest.mark.parametrize("module", [crossover, mutation, selection])
def test_no_operator_shows_catch_all_arguments(module):
    for name in module.__all__:
        if (kind := getattr(module, name)) not in BASES.values():
            assert "**" not in str(inspect.signature(kind)), name


@pytest.mark.parametrize(
    ("role", "method", "message"),
    [
        ("crossover", {"cross": lambda self, key, xs, shape, frame: xs[0]}, r"child\[None\]"),
        ("mutation", {"__call__": lambda self, key, xs, context: xs[0]}, "must return that shape"),
        ("selection", {"select": lambda self, key, values, n: values}, "integer indices"),
        ("survival", {"survivors": lambda self, key, old, new: jnp.arange(3)}, "return 4 indices"),
    ],
)
def test_a_wrong_result_from_a_subclass_is_named(role, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        step(**{role: type("Mine", (BASES[role],), method)()})
