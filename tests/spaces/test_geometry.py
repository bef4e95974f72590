from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from jaxga.spaces import Bounded, Extended, Mirrored, Quotient, Torus

SPACES = {
    **{rule: partial(Bounded, repair=rule) for rule in ("clip", "reflect", "resample", "discard")},
    **{kind.__name__: kind for kind in (Mirrored, Torus, Quotient, Extended)},
}
KEY = jax.random.key(0)


def vectors(low, high, shape=3):
    return arrays(float, shape, elements=st.floats(low, high))


@jax.jit
def repair_and_decode(space, genes):
    repaired = space.repair(genes, origin=space.lower)
    return repaired, space.repair(repaired), space.decode(repaired), space.gene_bounds


distance = jax.jit(lambda space, a, b: space.distance(a, b))


@pytest.mark.parametrize("name", SPACES)
@given(lower=vectors(-1e3, 1e3), width=vectors(0.01, 1e3), genes=vectors(-1e6, 1e6))
def test_any_gene_is_repaired_into_range_and_decodes_into_the_box(name, lower, width, genes):
    space = SPACES[name](lower, lower + width, periodic=[False, False, True])
    repaired, twice, x, (low, high) = jax.device_get(repair_and_decode(space, genes))
    assert ((low <= repaired) & (repaired <= high)).all()
    assert np.array_equal(repaired, twice)
    assert ((lower <= x) & (x <= lower + width)).all()


@pytest.mark.parametrize("name", SPACES)
def test_nan_and_infinite_genes_still_decode_into_the_box(name):
    x = repair_and_decode(SPACES[name]([0, 0, 0], 1), np.float32([np.nan, np.inf, -np.inf]))[2]
    assert ((x >= 0) & (x <= 1)).all()


@pytest.mark.parametrize("kind", [Quotient, Torus, Extended])
@given(shares=vectors(0, 1, (3, 3)))
def test_the_glued_distance_is_a_metric_and_the_least_over_images(kind, shares):
    space = kind([-1, 0, 5], [2, 1, 9])
    low, high = np.array(space.gene_bounds)
    a, b, c = low + shares * (high - low)

    def d(one, other):
        return float(distance(space, one, other))

    assert d(a, a) == 0
    assert d(a, b) == pytest.approx(d(b, a), abs=1e-5)
    assert d(a, c) <= d(a, b) + d(b, c) + 1e-5
    images = b + (high - low) * np.array([[-1], [0], [1]])
    assert d(a, b) == pytest.approx(np.linalg.norm(abs(images - a).min(axis=0)), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "repaired", "decoded"),
    [
        ("clip", [0, 8, 8], [0, 8, 8]),
        ("resample", [0, 8, 8], [0, 8, 8]),
        ("reflect", [0.5, 6, 3], [0.5, 6, 3]),
        ("discard", [4, 4, 4], [4, 4, 4]),
        ("Quotient", [7.5, 2, 3], [7.5, 2, 3]),
        ("Torus", [-0.5, 10, 3], [0.5, 6, 3]),
        ("Mirrored", [-0.5, 9, 9], [0.5, 7, 7]),
        ("Extended", [8.3, 1.2, 1.4], [8, 1.2, 1.4]),
    ],
)
def test_each_rule_for_strays(name, repaired, decoded):
    space = SPACES[name]([0, 0, 0], 8)
    genes = space.repair(jnp.array([-0.5, 10, 19]), origin=jnp.full(3, 4.0))
    np.testing.assert_allclose(genes, repaired, atol=1e-5)
    np.testing.assert_allclose(space.decode(genes), decoded, atol=1e-5)


@pytest.mark.parametrize("name", SPACES)
def test_a_periodic_variable_wraps_with_its_own_period_in_any_space(name):
    space = SPACES[name]([0, 0], [360, 360], periodic=[True, False])
    assert space.repair(jnp.array([370.0, 5.0])).tolist() == [10, 5]
    assert space.distance([355, 5], [5, 5]) == 10


@pytest.mark.parametrize("kind", [Bounded, Mirrored, Torus, Quotient])
def test_samples_cover_a_mixed_grid_evenly(kind):
    space = kind(
        [0.2, -0.65, 2, 0], [3.7, 0.6, 2, 1], integrality=[1, 0, 0, 0], step=[0, 0.2, 0, 0]
    )
    x = np.asarray(jax.jit(lambda: space.decode(space.sample(KEY, 20_000)))())
    for column, expected in enumerate([[1, 2, 3], np.arange(-3, 4) * 0.2]):
        values, counts = np.unique(x[:, column], return_counts=True)
        np.testing.assert_allclose(values, expected, atol=1e-6)
        assert stats.chisquare(counts).pvalue > 1e-3
    assert (x[:, 2] == 2).all()
    assert stats.kstest(x[:, 3], "uniform").pvalue > 1e-3


def test_only_beme_samples_the_margins():
    assert abs(Mirrored([-4], [4]).sample(KEY, 2000)).max() <= 4
    assert 4.9 < abs(Mirrored([-4], [4], sample_margin=True).sample(KEY, 2000)).max() <= 5


def test_float32_bounds_are_rounded_inward():
    assert Bounded([1e-50], [1]).decode(jnp.zeros(1)).item() >= 1e-50
    space = Bounded([0.7, -5.11], [5.11, -0.7])
    assert (np.float64(space.lower) >= [0.7, -5.11]).all()
    assert (np.float64(space.upper) <= [5.11, -0.7]).all()


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (([0, 1], [1, 0]), {}, "variable 1 .* swap"),
        (([0, None], [1, 1]), {}, "variable 1 .* finite"),
        (([0], [np.inf]), {}, "variable 0 .* finite"),
        (([0], [1e38]), {}, "rescale"),
        (([], []), {}, "empty"),
        ((0, 1), {}, "both scalars"),
        (([0, 0], [1, 1, 1]), {}, "upper has 3 entries for 2"),
        (([0, [0, 1]], [1, 1]), {}, r"lower is a list with .* but upper is of shape \(2,\)"),
        (([[0, 1], [0, 1]], [1, 1]), {}, "lower must be a flat"),
        (([0.2], [0.8]), {"integrality": True}, "no value of its grid"),
        (([0], [1]), {"step": -1}, "step must be positive"),
        (([0] * 3, 1), {"periodic": [0, 1, 2]}, "True or False"),
        (([0], [1]), {"repair": "wrap"}, "one of 'clip'"),
        (([0], [1]), {"dtype": np.float64}, "enable_x64"),
    ],
)
def test_bad_boxes_are_refused(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        Bounded(*arguments, **keywords)


def test_a_space_is_frozen():
    with pytest.raises(AttributeError, match="frozen"):
        Bounded([0], [1]).upper = 2
