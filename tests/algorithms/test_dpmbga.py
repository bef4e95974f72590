"""The archive, the law of the children, and what happens when there is little to fit."""

import jax
import numpy as np
import pytest

import jaxga
from jaxga.algorithms.archive import Archive, fingerprints
from jaxga.algorithms.pmbga import PMBGA, _best, _repeats
from jaxga.spaces import Bounded, Quotient

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 1500)
SPACE = Bounded([-100] * 3, [100] * 3)
MEMBERS = np.float32(
    np.random.default_rng(0).normal(size=(16, 3)) @ [[2, 2, 0], [0, 1, 1], [0, 0, 1]]
)


def island(space=SPACE, **changes):
    settings = {"population_size": 16, "sample_size": 4, "elites": 1, "archive_size": 100}
    settings |= {"amplification": 2.0, "mutation_rate": 0.0, "erase_interval": None}
    return PMBGA(space=space, **settings | changes)


def living(algo, members=MEMBERS, fitness=range(16)):
    return algo.start(KEY).replace(population=members, fitness=np.float32(fitness), generation=1)


@jax.jit
def children(algo, search):
    return jax.vmap(lambda key: algo.propose(key, search)[0])(KEYS).reshape(-1, 3)


@pytest.mark.parametrize("pca", [True, False])
def test_children_have_the_samples_mean_and_amplified_variance_on_each_axis(pca):
    algo = island(archive_size=100 if pca else None)
    x = np.asarray(children(algo, living(algo)))
    axes = np.linalg.eigh(np.cov(MEMBERS[:8].T))[1] if pca else np.eye(3)
    spread = np.sqrt(2 * np.var(MEMBERS[:4] @ axes, axis=0, ddof=1))
    standard = (x - MEMBERS[:4].mean(axis=0)) @ axes / spread
    np.testing.assert_allclose(standard.mean(axis=0), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(standard.T), np.eye(3), atol=0.04)


def test_children_do_not_depend_on_the_variables_units():
    units = np.float32([1e-6, 3, 1e7])
    scaled = island(Bounded(-100 * units, 100 * units))
    x = children(scaled, living(scaled, MEMBERS * units)) / units
    np.testing.assert_allclose(x, children(island(), living(island())), atol=1e-3)


def test_a_cloud_across_a_seam_breeds_as_it_would_in_the_middle():
    glued = island(Quotient([0] * 3, [200] * 3))
    x = np.asarray(children(glued, living(glued, MEMBERS % 200)))
    assert 0.2 < np.mean(x > 100) < 0.8
    np.testing.assert_allclose(
        (x + 100) % 200 - 100, children(island(), living(island())), atol=0.01
    )


def test_mutation_redraws_genes_uniformly_at_its_rate():
    algo = island(amplification=0.0, mutation_rate=0.1)
    x = np.asarray(children(algo, living(algo)))
    mutated = np.abs(x - MEMBERS[:4].mean(axis=0)) > 1e-4
    assert mutated.mean() == pytest.approx(0.1, abs=0.005)
    assert x[mutated].std() == pytest.approx(200 / 12**0.5, rel=0.03)


def test_random_points_make_up_a_sample_of_one_repeated_member():
    x = np.asarray(children(island(), living(island(), np.zeros_like(MEMBERS), [0] * 16)))
    assert np.isfinite(x).all()
    assert x.std() > 30


@pytest.mark.parametrize("elites", [0, 1, 3])
def test_elites_replace_the_worst_children(elites):
    algo, fitness = island(elites=elites), np.arange(-1, -17, -1, dtype=np.float32)
    after = jax.jit(algo.update)(KEY, living(algo), -MEMBERS, fitness)
    assert after.fitness.tolist() == [*range(elites), *fitness[elites:]]
    np.testing.assert_array_equal(after.population, [*MEMBERS[:elites], *-MEMBERS[elites:]])


@pytest.mark.parametrize("size", [16, 100])
def test_ranking_and_repeats_agree_with_numpy(size):
    fitness, prints = np.random.default_rng(0).integers(4, size=(2, size))
    _, best = jax.jit(_best, static_argnums=1)(np.float32(fitness), 8)
    np.testing.assert_array_equal(best, np.argsort(fitness, kind="stable")[:8])
    firsts = np.unique(4 * fitness + prints, return_index=True)[1]
    repeats = jax.jit(_repeats)(np.float32(fitness), np.uint32(prints))
    assert set(np.flatnonzero(~repeats)) == set(firsts)


def test_the_archive_holds_the_best_distinct_points_and_their_axes():
    rng = np.random.default_rng(1)
    pool = np.float32(rng.normal(size=(60, 3)) * [1, 3, 9])
    values = np.float32(np.arange(60) // 2)  # Distinct points share a value.
    offer = jax.jit(lambda held, x, f: held.offered(SPACE, x, f, fingerprints(x)))
    archive, seen = Archive.empty(SPACE, 10), set()
    for _ in range(30):
        rows = np.sort(rng.choice(60, 4, replace=False))
        archive, seen = offer(archive, pool[rows], values[rows]), seen | set(rows)
        genes, fitness, ranks = map(np.asarray, (archive.genes.T, archive.fitness, archive.ranks))
        used = fitness < np.inf
        held = [np.flatnonzero((pool == point).all(axis=1))[0] for point in genes[used]]
        assert len(set(held)) == len(held)
        np.testing.assert_array_equal(fitness[used], values[held])
        assert sorted(values[held]) == sorted(values[list(seen)])[:10]
        assert sorted(ranks) == list(range(10))
        np.testing.assert_array_equal(fitness[np.argsort(ranks)], np.sort(fitness))
        turned = np.cov((genes[used] @ np.asarray(archive.axes)).T)
        np.testing.assert_allclose(turned, np.diag(np.diag(turned)), atol=1e-3)


def test_erasing_empties_the_archive_when_due():
    algo, sizes = island(erase_interval=3), []
    search, propose = living(algo), jax.jit(algo.propose)
    for generation in range(1, 7):
        members = {"population": MEMBERS + generation, "generation": np.int32(generation)}
        search = propose(KEY, search.replace(**members))[1]
        sizes.append(int(np.isfinite(search.archive.fitness).sum()))
    assert sizes == [8, 16, 8, 16, 24, 8]


def test_short_singular_and_collapsed_archives_give_finite_children_in_float32():
    space = Bounded([-5, -5, -5, -5, 2], [5, 5, 5, 5, 2])
    algo = jaxga.DPMBGA(space, model=1, population_size=16, islands=2, mutation_rate=0)

    def course(weights):
        def f(x):
            return weights[0] * (x[0] - x[1]) ** 2 + weights[1] * x.sum() + weights[2] * (x @ x - 4)

        def step(state, _):
            state, _ = algo.step(KEY, state, f)
            return state, (state.search.groups[0].archive.axes, state.population)

        return jax.lax.scan(step, algo.init(KEY), length=400)[1]

    # A valley, a corner, a bowl, a plateau, and NaN everywhere.
    weights = np.float32([*np.eye(3), [0, 0, 0], [np.nan] * 3])
    axes, population = map(np.asarray, jax.jit(lambda w: jax.lax.map(course, w))(weights))
    assert np.abs(axes.swapaxes(-1, -2) @ axes - np.eye(5)).max() < 1e-4
    assert (np.abs(population) <= 5).all()
    assert (population[..., 4] == 2).all()
    # Repair would turn a NaN into the lower bound.
    assert (population[[0, 2, 3, 4], ..., :4] == -5).all(axis=-1).mean() < 0.01
    assert np.median(population[1, -1, :, :4]) == pytest.approx(-5, abs=1e-5)


@pytest.mark.parametrize(("model", "archives"), [(1, [32]), (2, []), (3, [16])])
def test_only_islands_with_pca_hold_an_eigendecomposition(model, archives):
    algo = jaxga.DPMBGA(SPACE, model=model)
    state = jax.eval_shape(algo.init, KEY)
    assert [len(g.archive.axes) for g in state.search.groups if g.archive] == archives
    assert ("eigh" in str(jax.make_jaxpr(algo.ask)(KEY, state))) == bool(archives)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": 4}, "model must be at most 3"),
        ({"islands": 1}, "islands must be at least 2"),
        ({"population_size": 7}, "population_size must be at least 192"),
        ({"population_size": 500}, "use 480 or 512"),
        ({"sampling_rate": 0.01}, "population_size must be at least 4800"),
        ({"sampling_rate": 0}, "sampling_rate must be above 0"),
        ({"elites": 16}, "elites must be at most 15"),
        ({"mutation_rate": 2}, "mutation_rate must be"),
        ({"erase_interval": 0}, "erase_interval must be at least 1"),
    ],
)
def test_misuse_is_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxga.DPMBGA(SPACE, **settings)
