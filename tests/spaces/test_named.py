"""Named variables and logarithms in the pure API."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import Choice, Integer, Permutation, Real
from jaxga._runtime.versions import enable_x64
from jaxga.spaces import Bounded, Extended, Mirrored, Quotient, Torus

KEY = jax.random.key(0)
SIDES = [np.array([1.0, 0.0]), np.array([0.0, 1.0]), np.array([1.0, 1.0])]
X0 = {"rate": 0.5, "net": {"width": 3, "gain": 0.1}, "side": SIDES[2], "route": [3, 1, 0, 2]}


def bounds(lowest=1e-6):
    return {
        "rate": Real(lowest, 1, log=True),
        "net": {"width": Integer(1, 64, log=True), "gain": Choice([3, 0.1, 2])},
        "side": Choice(SIDES),
        "route": Permutation(["a", "b", "c", "d"]),
    }


def loss(x):
    rate, net, side, route = x.values()  # In the order written, not the sorted one.
    misplaced = jnp.sum(route != jnp.array([2, 0, 3, 1])).astype(float)
    width = jnp.abs(net["width"] - 12).astype(float)
    return (jnp.log10(rate) + 4) ** 2 + width + abs(net["gain"] - 2) + side[0] + misplaced


def test_a_run_finds_each_kind_and_a_new_range_compiles_nothing(compiles):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jaxga.run(jaxga.DE(Bounded(bounds())), loss, KEY, max_evals=20_000)
        compiles.clear()
        other = jaxga.run(jaxga.DE(Bounded(bounds(1e-3))), loss, KEY, max_evals=20_000)
        assert not compiles
    x = result.x
    assert (x["net"]["width"], x["net"]["gain"], x["side"].tolist()) == (12, 2, [0, 1])
    assert x["route"].tolist() == [2, 0, 3, 1]
    assert x["net"]["width"].dtype == x["route"].dtype == np.int32
    assert x["rate"] == pytest.approx(1e-4, rel=0.01)
    assert 1e-3 <= float(other.x["rate"]) < 1.001e-3
    assert np.isclose(other.fun, loss({key: other.x[key] for key in X0}), rtol=1e-6)


def test_x0_is_asked_first_in_any_of_its_forms():
    algo = jaxga.DE(Bounded(bounds()))
    algo = pickle.loads(pickle.dumps(algo))
    state = algo.init(KEY, X0)
    x, _ = algo.ask(KEY, state)
    first = jax.tree.map(lambda leaf: leaf[0], x)
    assert list(x) == list(X0)
    assert (first["net"]["width"], first["route"].tolist()) == (3, X0["route"])
    assert (first["rate"], first["net"]["gain"]) == pytest.approx((0.5, 0.1))
    assert first["side"].tolist() == [1, 1]
    assert np.allclose(algo.init(KEY, first).x0, state.x0)
    assert np.allclose(jax.jit(algo.init)(KEY, first).x0, state.x0)
    rows = [jax.tree.map(lambda leaf, row=row: leaf[row], x) for row in range(3)]
    stacked = jax.tree.map(lambda leaf: leaf[:3], x)
    assert np.array_equal(algo.init(KEY, rows).x0, algo.init(KEY, stacked).x0)


@pytest.mark.parametrize("kind", [Bounded, Mirrored, Torus, Quotient, Extended])
def test_every_space_gives_each_option_and_each_decade_its_share(kind):
    space = kind({"k": Choice([7, 3, 5]), "r": Real(1e-3, 10, log=True), "p": Permutation(3)})
    assert (space._option_counts, space._orders) == ((3, 0, 0, 0, 0), ((1, 4),))
    x = jax.jit(lambda space: space.unflatten(space.decode(space.sample(KEY, 6000))))(space)
    decades = np.histogram(np.log10(np.asarray(x["r"], float)), np.arange(-3, 2))[0]
    options = np.unique(x["k"], return_counts=True)[1]
    orders = np.unique(x["p"], axis=0, return_counts=True)[1]
    for counts, size in ((decades, 4), (options, 3), (orders, 6)):
        assert counts.tolist() == pytest.approx([6000 / size] * size, rel=0.15)
        assert counts.sum() == 6000


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_logarithmic_variable_reaches_its_bounds_and_stays_on_its_grid(dtype):
    with enable_x64(True):
        space = Bounded([1e-7, 1, -1], [0.3, 9, 1], log=[1, 1, 0], step=[0, 2, 0], dtype=dtype)
        genes = np.linspace(space.lower, space.upper, 200, dtype=dtype)
        x, canonical = jax.jit(lambda s, g: (s.unflatten(g), s._canonical(g)))(space, genes)
        slopes = jax.jit(jax.grad(lambda g: space.unflatten(g).sum()))(space.upper)
    assert x.dtype == dtype
    x = np.asarray(x, float)
    assert (x[[0, -1], 0].tolist(), set(x[:, 1])) == (pytest.approx([1e-7, 0.3]), {2, 4, 6, 8})
    assert x[:, 0].min() >= 1e-7
    assert x[:, 0].max() <= 0.3
    assert np.array_equal(x[:, 2], genes[:, 2])
    assert [len(set(column)) for column in np.asarray(canonical).T] == [200, 4, 200]
    assert np.array_equal(space.unflatten(np.asarray(canonical))[:, 1], x[:, 1])
    assert slopes.tolist() == pytest.approx([0.3, 0, 1])


def test_the_terms_of_an_order_are_not_blended_gene_by_gene():
    costs = jax.random.uniform(KEY, (5, 5))
    f = jaxga.Separable(lambda x: {"p": costs[jnp.arange(5), x["p"]]})
    space = Extended({"p": Permutation(5)}, extension=1)
    algo = jaxga.MGG(space, population_size=12, children=6)
    state, _ = algo.step(KEY, algo.init(KEY), f)
    assert np.isclose(state.best_fitness, f(state.best_x))


def test_the_meter_and_the_plots_read_points_in_the_users_units():
    space = Bounded({"a": Real(1e-3, 1e3, log=True), "b": Choice([5, 3])})
    rng = np.random.default_rng(0)
    runs = 10 ** rng.uniform(-3, 3, (40, 50, 1))
    line = Bounded([1e-3], [1e3], log=True)
    assert not jaxga.bias.of_samples(runs, line).biased
    assert jaxga.bias.of_samples(rng.uniform(1e-3, 1e3, runs.shape), line).biased
    with pytest.raises(ValueError, match="logarithmic grid"):
        jaxga.bias.of_samples(runs, Bounded([1], [9], log=True, step=1))
    for members in ({"a": [np.e], "b": [3]}, np.array([[1.0, 1.0]])):
        ax = jaxga.plots.population(members, lambda x: x["a"] * x["b"], space, resolution=4)
        assert np.allclose(ax.collections[-1].get_offsets(), [[1, 1]])
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("ln x['a']", "x['b']")


def test_bounds_may_be_traced_and_log_may_mark_a_branch():
    def middle(upper):
        named = Bounded({"a": Real(1, upper, log=True), "n": Integer(0, upper)})
        tree = Bounded({"a": 1, "b": 1}, {"a": upper, "b": upper}, log={"a": True, "b": False})
        return [
            each.unflatten(each.decode((each.lower + each.upper) / 2)) for each in (named, tree)
        ]

    named, tree = jax.jit(jax.vmap(middle))(jnp.array([4.0, 100.0]))
    assert np.allclose([named["a"], tree["a"]], [2, 10])
    assert (named["n"].tolist(), tree["b"].tolist()) == ([2, 50], [2.5, 50.5])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Bounded({"k": Choice(["rbf", None])}),
            r"x\['k'\].*Choice\(range\(2\)\).*minimize",
        ),
        (lambda: Bounded({"k": Choice([np.ones(2), np.ones(3)])}), "arrays of one shape"),
        (lambda: Bounded({"k": Choice([1, 2**40])}), "that JAX can hold"),
        (lambda: Bounded({"n": Integer(0, 2**40)}), r"x\['n'\].*up to 2147483647"),
        (lambda: Bounded({"r": (0, None)}), r"x\['r'\].*must be finite"),
        (lambda: Bounded({"r": (1, 2)}, log=True), r"Real\(1, 9, log=True\)"),
        (lambda: Bounded([Real(0, 1)]), "needs a name"),
        (lambda: Bounded([0, 1]), "upper is missing"),
        (lambda: Bounded([1, 0], [2, 2], log=True), "variable 1 .*above 0"),
        (lambda: Torus([1], [2], log=True, periodic=True), "cannot be periodic"),
        (lambda: jaxga.DE(Torus([1], [9], log=True)).init(KEY, [0.5]), r"0.5 .*\(1.0, 9.0\)"),
    ],
)
def test_bad_input_is_refused_with_the_fix(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
