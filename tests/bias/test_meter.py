import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxga
from jaxga import bias
from jaxga.crossover import BLX, UNDX, Box
from jaxga.mutation import Gaussian, NonUniform
from jaxga.spaces import Bounded, Extended, Quotient, Torus

BOUNDS = [-5, 0], [5.12, 1000]
BOX = Bounded(*BOUNDS)


@pytest.mark.parametrize("crossover", [Box(), BLX(), UNDX()], ids=["box", "blx", "undx"])
def test_a_plain_box_is_flagged(crossover):
    assert bias.of_crossover(crossover, BOX).biased


@pytest.mark.parametrize(("crossover", "kind"), [(Box(), Quotient), (UNDX(), Torus)])
def test_glued_spaces_pass(crossover, kind):
    report = bias.of_crossover(crossover, kind(*BOUNDS))
    assert not report.biased
    assert report.edge_to_center == pytest.approx(1, abs=0.04)


def test_box_crossover_has_its_closed_form():
    def primitive(z):
        return z**2 / 2 - z**2 * np.log(z + 1e-300)

    z = np.linspace(0, 1, 21)
    exact = 20 * np.diff(primitive(z) - primitive(1 - z))
    report = bias.of_crossover(Box(), BOX)
    assert (abs(report.density - exact) < 4 * report.stderr).all()
    assert report.edge_to_center == pytest.approx(exact[0] / exact[9], abs=0.01)
    assert (report.samples, report.on_boundary < 1e-4) == (100_000, True)


def test_the_seed_decides_the_report():
    one, same, other = (bias.of_crossover(Box(), BOX, seed=seed).density for seed in (1, 1, 2))
    assert (one == same).all()
    assert (one != other).any()


def test_a_plain_function_in_pieces(monkeypatch):
    monkeypatch.setattr("jaxga.bias._operators._GENES_AT_ONCE", 3000)
    report = bias.of_crossover(lambda key, parents: parents[0], BOX, samples=5001)
    assert (report.samples, report.biased) == (5001, False)


def test_the_strip_is_set_apart():
    report = bias.of_crossover(Box(), Extended(*BOUNDS, extension=0.25))
    assert not report.biased
    assert report.on_boundary == pytest.approx(0.2, abs=0.005)


def test_clipping_piles_samples_on_the_edge_and_reflecting_does_not():
    clipped = bias.of_mutation(Gaussian(0.1, rate=1), BOX)
    assert clipped.biased
    assert clipped.on_boundary == pytest.approx(0.2 / np.sqrt(2 * np.pi), abs=0.003)
    assert not bias.of_mutation(Gaussian(0.1, rate=1), Bounded(*BOUNDS, repair="reflect")).biased


def test_a_mutation_sees_the_generation():
    flags = [bias.of_mutation(NonUniform(50), BOX, generation=now).biased for now in (0, 50)]
    assert flags == [True, False]


def test_grids_and_pinned_variables():
    space = Bounded([0, 3, -1], [6, 3, 1], step=[1, 0, 0.2])
    rng = np.random.default_rng(0)
    shares = rng.random((50, 400, 3))
    fair = np.floor(shares * [7, 0, 11]) * [1, 0, 0.2] + [0, 3, -1]
    report = bias.of_samples(fair, space)
    assert not report.biased
    assert abs(report.density - 1).max() < 0.1
    assert report.on_boundary == 0
    # Rounding a uniform number gives each end value half its due.
    report = bias.of_samples(np.round(shares * [6, 0, 10]) * [1, 0, 0.2] + [0, 3, -1], space)
    assert report.biased
    assert report.edge_to_center == pytest.approx(0.5, abs=0.04)


def test_mates_half_a_period_apart_on_a_glued_grid_favour_no_side():
    assert not bias.of_crossover(Box(), Quotient([0], [3], integrality=True)).biased


def test_an_algorithm_is_flagged_on_a_box_and_passes_when_glued():
    def report(space, landscape):
        algo = jaxga.MGG(space, population_size=20, children=6, crossover=Box())
        return bias.of_optimizer(algo, landscape=landscape, max_evals=1000)

    for landscape in ("flat", "random"):
        assert report(BOX, landscape).biased
        assert not report(Quotient(*BOUNDS), landscape).biased
    assert report(BOX, "flat").samples == 100 * 1000


@pytest.mark.parametrize(
    ("repair", "biased"), [(lambda x: x % 1, False), (lambda x: x.clip(0, 1), True)]
)
def test_another_librarys_ask_and_tell_loop(repair, biased):
    def endless_search(f, seed):
        rng = np.random.default_rng(seed)
        centre = rng.random(2)
        while True:
            asked = repair(centre + 0.2 * rng.normal(size=(7, 2)))
            centre = asked[f(asked).argmin()]

    report = bias.of_optimizer(endless_search, Bounded([0, 0], [1, 1]), runs=30, max_evals=200)
    assert (report.biased, report.samples) == (biased, 6000)


def test_landscapes_as_a_function_sees_them():
    seen = {"flat": [], "random": []}
    for landscape, values in seen.items():
        bias.of_optimizer(
            lambda f, seed, values=values: values.append(f([5.12, 1])), BOX, landscape=landscape
        )
    assert set(seen["flat"]) == {0}
    assert len(set(seen["random"])) == 100


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: bias.of_crossover(Box(), [(0, 1)]), TypeError, "space must be a space"),
        (lambda: bias.of_crossover(Box(), Bounded([1], [1])), ValueError, "pinned"),
        (lambda: bias.of_crossover(Box(), BOX, samples=3), ValueError, "samples"),
        (lambda: bias.of_crossover(Gaussian(), BOX), TypeError, "of_mutation"),
        (lambda: bias.of_mutation(Box(), BOX), TypeError, "of_crossover"),
        (lambda: bias.of_samples(np.ones((5, 9, 2)), BOX), ValueError, "needs 20"),
        (lambda: bias.of_samples(np.ones((30, 9, 3)), BOX), ValueError, r"\(samples, 2\)"),
        (lambda: bias.of_samples(np.ones((30, 2)), BOX), ValueError, r"\(samples, 2\)"),
        (lambda: bias.of_samples(np.ones((30, 0, 2)), BOX), ValueError, "no point"),
        (lambda: bias.of_samples(np.full((30, 9, 2), 6), BOX), ValueError, r"x\[0\] = 6"),
        (lambda: bias.of_optimizer(lambda f, seed: 0), TypeError, "space is missing"),
        (lambda: bias.of_optimizer(lambda f, seed: 0, BOX), ValueError, "never called f"),
        (lambda: bias.of_optimizer(lambda f, seed: jax.jit(f)(1), BOX), TypeError, "outside jit"),
        (lambda: bias.of_optimizer(jaxga.CHC(BOX), landscape="x"), ValueError, "landscape"),
    ],
)
def test_wrong_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_meter_and_the_plots_load_on_first_use():
    code = (
        "import sys, jaxga\n"
        "assert not {'matplotlib', 'scipy.optimize', 'jaxga.bias'} & set(sys.modules)\n"
        "jaxga.bias.of_samples, jaxga.plots.density\n"
        "assert 'matplotlib.pyplot' not in sys.modules and not hasattr(jaxga, 'plot')"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_points_on_a_pytree_space_may_be_pytrees_or_flat():
    space = Bounded(0, 1, like={"b": np.zeros(()), "w": np.zeros(2)})
    runs = np.random.default_rng(0).beta(2, 2, (20, 50, 3))

    def as_tree(points):
        return {"b": points[..., 0], "w": points[..., 1:]}

    def replay(convert):
        remaining = iter(runs)
        return bias.of_optimizer(
            lambda f, seed: [f(convert(x)) for x in next(remaining)], space, runs=20
        )

    expected = bias.of_samples(runs, Bounded([0] * 3, 1))
    for report in (bias.of_samples(map(as_tree, runs), space), replay(as_tree), replay(np.array)):
        assert np.array_equal(report.density, expected.density)
    with pytest.raises(ValueError, match="shaped like the bounds"):
        replay(lambda x: {"w": x})
    assert bias.of_optimizer(jaxga.G3(space), runs=20, max_evals=100).samples == 2000
