"""Spaces whose points are pytrees."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._runtime.versions import enable_x64
from jaxga.spaces import Bounded, Extended, Mirrored, Quotient, Torus

KEY = jax.random.key(0)
LOWER = {"scale": 0.0, "frozen": None, "layer": {"w": -np.ones((2, 3)), "b": -np.ones(3)}}
UPPER = {"scale": 9.0, "frozen": None, "layer": {"w": np.ones((2, 3)), "b": 2.0}}


def mgg(space):
    return jaxga.MGG(space, population_size=12, children=6)


def loss(x):
    scale, frozen, layer = x.values()  # In the order written, not the sorted one.
    assert frozen is None
    return (scale - 8) ** 2 + layer["w"][1, 2] - layer["b"].sum()


def kinds(tree):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)


@pytest.mark.parametrize("kind", [Torus, Extended])
def test_a_pytree_run_is_the_flat_run(kind):
    space = kind(LOWER, UPPER)
    x0 = {"scale": 8, "frozen": None, "layer": {"w": np.zeros((2, 3)), "b": [0.5, 1, 1.5]}}
    result = jaxga.run(mgg(space), loss, KEY, max_evals=60, x0=x0)
    flat = jaxga.run(
        mgg(kind(space.lower, space.upper)),
        lambda x: (x[9] - 8) ** 2 + x[8] - x[:3].sum(),
        KEY,
        max_evals=60,
        x0=[0.5, 1, 1.5, *[0] * 6, 8],
    )
    assert list(result.x) == list(LOWER)
    assert result.fun == pytest.approx(loss(result.x))
    np.testing.assert_allclose(result.state.population, flat.state.population, atol=1e-4)
    assert "[&#x27;scale&#x27;]" in result._repr_html_()


@pytest.mark.parametrize("kind", [Bounded, Mirrored, Torus, Quotient, Extended])
def test_one_number_bounds_a_leaf_a_branch_or_everything(kind):
    space = kind(
        {"scale": 0, "frozen": None, "layer": -3},
        5,
        like=LOWER,
        integrality={"scale": True, "frozen": None, "layer": False},
    )
    assert space.lower.tolist() == [-3] * 9 + [0]
    assert space.upper.tolist() == [5] * 10
    assert space.grid.step.tolist() == [0] * 9 + [1]


def test_ask_step_and_trials_keep_the_structure_under_leading_axes():
    algo = mgg(Bounded(LOWER, UPPER))
    points, state = algo.ask(KEY, algo.init(KEY))
    assert points["layer"]["w"].shape == (6, 2, 3)
    state = algo.tell(KEY, state, points["scale"])
    assert state.best_x["scale"] == points["scale"].min()
    assert kinds(algo.step(KEY, state, loss)[1].x) == kinds(points)
    trials = jaxga.run_trials(algo, loss, jax.random.split(KEY, 2), max_evals=6, x0=points)
    assert trials.x["layer"]["w"].shape == (2, 2, 3)
    rows = [algo.space.layout.flatten("x", points)[row] for row in range(6)]
    np.testing.assert_allclose(trials.fun, min(loss(algo.space.unflatten(x)) for x in rows), 1e-5)


def test_leaves_keep_their_dtypes_and_stay_inside_the_bounds():
    like = {"half": jnp.zeros(2, jnp.bfloat16), "count": jnp.zeros((), int), "x": jnp.zeros(1)}
    space = Bounded(-2.51, 0.1, like=like)
    points = space.unflatten(space.decode(jnp.stack(space.gene_bounds)))
    assert kinds(jax.tree.map(lambda leaf: leaf[0], points)) == kinds(like)
    assert points["count"].tolist() == [-2, 0]
    assert points["half"].astype(float)[:, 0].tolist() == [-2.5, 0.099609375]
    with enable_x64():
        assert Bounded(-1, 1, like=like["x"]).dtype == np.float32
        mixed = Bounded(-1, 1, like=(like["x"], jnp.zeros(1, float)))
        assert [leaf.dtype for leaf in mixed.unflatten(mixed.lower)] == [np.float32, np.float64]


@pytest.mark.parametrize("library", ["flax", "equinox"])
def test_network_parameters_work_as_they_come(library):
    if library == "flax":
        params, apply = nn.Dense(1).init(KEY, np.ones(2)), nn.Dense(1).apply
    else:
        params, rest = eqx.partition(eqx.nn.MLP(2, 1, 2, 1, key=KEY), eqx.is_array)

        def apply(params, inputs):
            return eqx.combine(params, rest)(inputs)

    def error(params, inputs):
        return (apply(params, inputs)[0] - 3) ** 2

    def solve(params):
        algo = jaxga.ES(Bounded(-2, 2, like=params))
        return jaxga.run(algo, error, KEY, max_evals=1000, args=(np.ones(2),), x0=params)

    result = jax.jit(solve)(params)
    assert kinds(result.x) == kinds(result.state.mean) == kinds(params)
    assert error(result.x, np.ones(2)) < 1e-3


def test_separable_terms_are_shaped_like_x():
    f = jaxga.Separable(lambda x, power: jax.tree.map(lambda leaf: leaf**power, x))
    result = jaxga.run(mgg(Extended(LOWER, UPPER)), f, KEY, max_evals=20, args=(2,))
    assert result.fun == pytest.approx(float(f(result.x, 2)), rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Bounded({"a": 0}, {"b": 1}), r"lower is a dict with \['a'\].*upper .*\['b'\]"),
        (lambda: Bounded({"a": np.zeros(2)}, {"a": np.ones(3)}), r"shape \(2,\).*shape \(3,\)"),
        (lambda: Bounded({"a": np.array([0, 2])}, 1), r"variable x\['a'\]\[1\] has bounds"),
        (lambda: Bounded(0, 1, like={"a": 0.0, "act": jnp.tanh}), r"x\['act'\].*partition"),
        (lambda: Bounded(0, 1, like={"a": None}), "empty"),
        (lambda: Bounded([[0, 1], [0, 1]], [[2, 3], [2, 3]]), "flat sequence"),
        (
            lambda: mgg(Bounded(0, 1, like={"a": np.ones(2)})).init(KEY, {"a": np.ones(3)}),
            r"x0 must be shaped .*\['a'\] of shape \(2,\).*\['a'\] of shape \(3,\)",
        ),
        (
            lambda: mgg(Bounded(0, 1, like={"a": np.ones(2)})).init(KEY, {"a": [0, 2]}),
            r"x0\['a'\]\[1\] = 2.0 is outside",
        ),
    ],
)
def test_a_mismatch_names_both_sides(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
