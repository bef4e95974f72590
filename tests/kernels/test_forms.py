"""Each kernel's GPU and TPU forms, run on the CPU, give what its CPU form gives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxga._kernels import random, xla
from jaxga._kernels.blocks import loop_in_blocks
from jaxga._kernels.geometry import in_long_rows
from jaxga._kernels.platforms import only_forms, per_platform, special_on_tpu
from jaxga._kernels.ranking import NO_ROW, _large_family, _small_family, truncation_rows
from jaxga._kernels.segments import add_by_owner, search_sorted
from jaxga._kernels.shuffle import shuffled
from jaxga._runtime.versions import enable_x64

KEY = jax.random.key(0)
AWKWARD = np.float32([-np.inf, -1, -0.0, 0, 1, 2, np.inf])


def in_forms(forms, fn, *args):
    with only_forms(forms):
        return jax.device_get(jax.jit(lambda *args: fn(*args))(*args))


def assert_forms_agree(fn, *args, forms=("accelerator",)):
    expected = in_forms("cpu", fn, *args)
    for each in forms:
        jax.tree.map(np.testing.assert_array_equal, in_forms(each, fn, *args), expected)
    return expected


def test_a_scope_picks_its_forms_and_the_outermost_wins():
    def which():
        general = per_platform(cpu=lambda: 0, accelerator=lambda: 1)
        return general + special_on_tpu(tpu=lambda: 1, elsewhere=lambda: 0)

    assert [in_forms(forms, which) for forms in ("cpu", "accelerator", "tpu")] == [0, 1, 2]
    with only_forms("tpu"):
        assert in_forms("cpu", which) == 2


@pytest.mark.parametrize("shape", [(), (3, 7), (300, 1, 301)])
def test_random_numbers(shape):
    def draws(key):
        keys = [jax.random.key_data(random.split(key, count, 5)) for count in (3, 20)]
        uniforms = random.uniform(key, shape)
        return keys, uniforms, random.few_words(key, 3), shuffled(key, 50, np.arange(50))

    assert_forms_agree(draws, KEY)
    # The compiler chooses which products to round, which moves a normal within its stated error.
    on_cpu, on_accelerator = (
        in_forms(forms, lambda key: random.sparse_normal(key, shape, 0.3), KEY)
        for forms in ("cpu", "accelerator")
    )
    np.testing.assert_allclose(on_accelerator, on_cpu, atol=3e-4)


@pytest.mark.parametrize(("size", "brood"), [(2, 1), (5, 9), (70, 35), (600, 300)])
def test_truncation_with_many_ties(size, brood):
    rng = np.random.default_rng(0)
    pools = [rng.choice(AWKWARD, (20, size + brood)), rng.integers(0, size, (20, size + brood))]
    pool = np.concatenate(pools).astype(np.float32)
    rows = assert_forms_agree(jax.vmap(truncation_rows), pool[:, :size], pool[:, size:])
    assert (rows == NO_ROW).any()
    assert (rows != NO_ROW).any()


def test_a_small_family_is_ranked_as_a_large_one_is():
    rng = np.random.default_rng(0)
    parents, children = rng.choice(AWKWARD, (2, 2, 200))
    numbers = rng.integers(0, 4, (2, 200), np.int32)
    small, large = (rank(parents, children) for rank in (_small_family, _large_family))
    assert np.array_equal(small[0], large[0])
    assert np.array_equal(small[1](numbers), large[1](numbers))


@pytest.mark.parametrize(("size", "count"), [(4, 2), (7, 3), (400, 50), (1100, 550)])
def test_replacing_rows_skips_those_out_of_range(size, count):
    rng = np.random.default_rng(0)
    rows = np.int32([-size, *rng.permutation(size + count // 2)[1:count]])
    old, new = ((rng.random((n, 2), np.float32), rng.choice(AWKWARD, n)) for n in (size, count))
    after = assert_forms_agree(xla.replace_rows, old, rows, new, forms=["accelerator", "tpu"])
    inside = (rows >= 0) & (rows < size)
    expected = old[0].copy()
    expected[rows[inside]] = new[0][inside]
    assert np.array_equal(after[0], expected)


def test_values_replace_the_rows_whose_labels_they_want():
    labels, wanted = np.int32([2, 0, 3, 1]), np.int32([3, -1, 2, -1])
    after = assert_forms_agree(xla.replace_matches, np.zeros(4), labels, wanted, np.arange(1.0, 5))
    assert after.tolist() == [3, 0, 1, 0]


@pytest.mark.parametrize("shape", [(8, 3), (6, 5), (3, 4), (4, 8)])
def test_joined_rows_give_what_short_rows_give(shape):
    def scaled(columns, arrays):
        return arrays[0] * columns["each"][None] + arrays[1] * columns["all"]

    columns = {"each": np.arange(shape[1]), "all": 7}
    arrays = np.random.default_rng(0).integers(0, 99, (2, *shape))
    result = assert_forms_agree(partial(in_long_rows, scaled), columns, arrays)
    assert np.array_equal(result, scaled(columns, arrays))


@pytest.mark.parametrize("array", [np.append(AWKWARD, np.nan), np.arange(-8, 8).reshape(8, 2)])
def test_a_tpu_takes_the_same_rows(array):
    rows = np.int32([[7, 0, 0], [2, 6, 1]])
    taken = assert_forms_agree(xla.take_rows, array, rows, forms=["tpu"])
    np.testing.assert_array_equal(taken, array[rows])


def test_the_lowest_value_is_the_first_of_its_ties():
    values = np.float32([[3, 1, 1], [np.inf] * 3, [0, -np.inf, -np.inf]])
    least, position = assert_forms_agree(jax.vmap(xla.lowest), values)
    assert (least.tolist(), position.tolist()) == ([1, np.inf, -np.inf], [1, 0, 1])
    assert assert_forms_agree(xla.lowest, values[0], True) == (1, 3)


def test_the_lowest_value_has_a_derivative():
    slopes = assert_forms_agree(jax.grad(lambda x: xla.lowest(x)[0]), np.float32([3, 1, 1]))
    assert slopes.tolist() == [0, 1, 0]


def test_one_row_is_written():
    assert assert_forms_agree(xla.put_row, np.zeros(3), 1, 5.0).tolist() == [0, 5, 0]


def test_cheap_work_is_selected_lane_by_lane():
    doubled = jax.vmap(lambda flag, x: xla.when_cheap(flag, lambda x: 2 * x, x))
    for flags in ([True, False], [False, False]):
        assert np.array_equal(assert_forms_agree(doubled, np.array(flags), np.ones(2)) - 1, flags)


def test_blocks_end_where_single_steps_do():
    def going(value):
        return value["steps"] < value["limit"]

    def step(value):
        return {**value, "steps": value["steps"] + 1, "sum": value["sum"] + jnp.arange(2.0)}

    def masked(value):
        return jax.tree.map(lambda new, old: jnp.where(going(value), new, old), step(value), value)

    with enable_x64():
        limits = np.int32([0, 3, 4, 9])
        first = {"steps": np.zeros(4, np.int64), "limit": limits, "sum": np.zeros((4, 2))}
        expected = jax.vmap(lambda value: lax.while_loop(going, step, value))(first)
        result = jax.vmap(lambda value: loop_in_blocks(going, masked, value, 4))(first)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), result, expected)


def test_blocks_keep_the_derivative_of_a_scalar():
    def eighth_power(x):
        first = np.int32(0), x
        return loop_in_blocks(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] ** 2), first, 3)[1]

    assert jax.jvp(eighth_power, (2.0,), (1.0,)) == (256, 1024)


@pytest.mark.parametrize("size", [9, 800])
def test_sorted_owners_are_found_and_summed_with_no_racing_scatter(size):
    rng = np.random.default_rng(0)
    owners = np.sort(rng.integers(0, size, size, np.int32))
    terms = rng.integers(-9, 9, size).astype(np.float32)
    terms[3] = np.inf
    totals = assert_forms_agree(add_by_owner, np.ones(size), owners, terms)
    assert np.array_equal(totals, 1 + np.bincount(owners, terms, size))
    found = assert_forms_agree(lambda v: search_sorted(owners, v, "right"), np.arange(size))
    assert np.array_equal(found, np.searchsorted(owners, np.arange(size), "right"))
    with only_forms("accelerator"):
        assert "scatter-add" not in str(jax.make_jaxpr(add_by_owner)(totals, owners, terms))
