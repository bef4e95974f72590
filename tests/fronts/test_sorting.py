"""Every fast path of sorting, thinning and measuring, against the plain definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxga._kernels.platforms import only_forms
from jaxga._search.front import hypervolume, points
from jaxga.algorithms.fronts import crowding, sorting
from jaxga.algorithms.fronts.archive import Archive

ROWS = 24
AWKWARD = st.sampled_from([-np.inf, -1, -0.0, 0, 1, 2, 3, 3e38, np.inf, np.nan])


def dominance(values):
    """Entry (i, j) says whether row i dominates row j."""
    one, other = values[:, None], values[None]
    return (one <= other).all(axis=2) & (one < other).any(axis=2)


def peeled(values):
    """Fronts by removing them one at a time. A copy of an earlier row is dominated by it."""
    beats = dominance(values) | np.triu((values[:, None] == values[None]).all(axis=2), 1)
    left, numbers = ~np.isnan(values).any(axis=1), np.full(len(values), len(values))
    for number in range(len(values)):
        front = left & ~beats[left].any(axis=0)
        numbers[front], left = number, left & ~front
        if not left.any():
            return numbers


@jax.jit
def by_every_path(values):
    usable = ~jnp.isnan(values).any(axis=1)
    with only_forms("cpu"):
        numbers, room = crowding.fronts_and_room(values, usable)
    with only_forms("accelerator"):
        plain_room = crowding.fronts_and_room(values, usable)[1]
    first = sorting.on_first_front(values, usable)
    return sorting.front_numbers(values, usable), numbers, room, plain_room, first


@pytest.mark.parametrize("objectives", [2, 3])
@given(data=st.data())
def test_sorting_equals_brute_force_with_ties_infinities_and_nan(objectives, data):
    elements = data.draw(st.sampled_from([AWKWARD, st.integers(0, 9)]))
    drawn = data.draw(arrays(float, (ROWS, objectives), elements=elements, fill=st.nothing()))
    values = drawn.astype(np.float32)
    usable, expected = ~np.isnan(values).any(axis=1), peeled(values)
    in_blocks, numbers, room, plain_room, first = map(np.asarray, by_every_path(values))
    np.testing.assert_array_equal(in_blocks, expected)
    np.testing.assert_array_equal(numbers[usable], expected[usable])
    np.testing.assert_array_equal(first, usable & ~dominance(values).any(axis=0))
    assert not np.isnan(room[usable]).any()
    if (abs(values) < 10).all():
        np.testing.assert_allclose(room, plain_room, 1e-6)
    finite = np.flatnonzero((values < np.inf).all(axis=1))
    assert set(points.front_rows(values)) == set(finite[peeled(values[finite]) == 0])


def test_crowding_is_the_mean_gap_between_neighbours():
    values = np.full((ROWS, 2), np.nan, np.float32)
    values[:4] = [[4, 20], [0, 100], [10, 0], [1, 50]]
    np.testing.assert_allclose(by_every_path(values)[2][:4], [0.7, 2, 2, 0.6], 1e-6)


@pytest.mark.parametrize("objectives", [2, 4])
def test_sorting_carries_over_several_blocks(objectives):
    values = np.random.default_rng(0).integers(0, 12, (1100, objectives)).astype(np.float32)
    values[::50, 1] = np.nan
    usable, expected = ~np.isnan(values).any(axis=1), peeled(values)
    np.testing.assert_array_equal(jax.jit(sorting.front_numbers)(values, usable), expected)
    assert set(points.front_rows(values)) == set(np.flatnonzero(expected == 0))


def test_twenty_thousand_members_and_their_children_sort_in_little_memory():
    shapes = jax.ShapeDtypeStruct((40_000, 3), np.float32), jax.ShapeDtypeStruct((40_000,), bool)
    memory = jax.jit(sorting.front_numbers).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 200e6  # All pairs would take 1.6 GB.


@pytest.mark.parametrize("objectives", [2, 3])
def test_no_point_that_was_thinned_out_dominates_one_that_is_kept(objectives):
    generator, cap = np.random.default_rng(0), 40
    values = generator.dirichlet(np.ones(objectives), 3000).astype(np.float32)
    values += generator.exponential(0.002, (3000, 1)).astype(np.float32)
    archive, extended = Archive.empty(cap, 1, objectives, np.float32), jax.jit(Archive.extended)
    for rows in np.arange(3000).reshape(-1, 50):
        archive = extended(archive, rows[:, None].astype(np.float32), values[rows], rows >= 0)
    archive = jax.device_get(archive)
    rows = points.certain_rows(archive.values[: archive.count], archive)
    rows = rows[points.front_rows(archive.values[rows])]
    kept = archive.points[rows, 0].astype(int)
    np.testing.assert_array_equal(values[kept], archive.values[rows])
    assert len(kept) >= 0.8 * cap
    assert set(kept) <= set(points.front_rows(values))


def test_thinning_is_even_in_any_units_and_keeps_the_ends():
    along = np.sort(np.random.default_rng(0).random(5000) ** 3)
    rows = points.thinned(np.column_stack([1e6 * along, 1e-6 * (1 - along)]), 50)
    gaps = np.diff(along[rows])
    assert (len(rows), rows[0], rows[-1]) == (50, 0, 4999)
    assert gaps.max() < 2.2 * gaps.min()


@pytest.mark.parametrize("objectives", [2, 3, 4, 5])
def test_hypervolume_counts_the_dominated_cells(objectives):
    cells = np.indices([6] * objectives).reshape(objectives, -1).T
    for seed in range(5):
        values = np.random.default_rng(seed).integers(0, 8, (25, objectives)).astype(float)
        count = (values[:, None] <= cells[None]).all(axis=2).any(axis=0).sum()
        assert hypervolume.hypervolume(values, np.full(objectives, 6.0)) == pytest.approx(count)


def test_the_estimate_of_a_hypervolume_is_close():
    boxes = np.random.default_rng(0).dirichlet(np.ones(5), 30)
    boxes /= boxes.max(axis=0)
    assert hypervolume._estimated(boxes) == pytest.approx(hypervolume._sliced(boxes), rel=0.01)
