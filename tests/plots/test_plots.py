import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import jaxga
from jaxga import History, plots
from jaxga.spaces import Bounded, Torus

BOX = Bounded([-5, -5], [5, 5])


@pytest.fixture
def ax():
    return Figure((4, 3)).subplots()


def history(fun, nfev=None, recorded=None):
    fun = np.array(fun, float)
    nfev = np.broadcast_to(np.arange(1, fun.shape[-1] + 1) if nfev is None else nfev, fun.shape)
    return History(nfev=nfev, fun=fun, recorded=recorded)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_is_the_median_between_the_quartiles(ax):
    trials = history(np.outer([5, 1, 3, 2, 4], [1000, 10, 1]))
    assert plots.convergence(trials, label="GA", ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[1, 3000], [2, 30], [3, 3]]
    band = ax.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 2, 1]) == {20, 40}
    assert (ax.get_yscale(), ax.get_xlabel(), legend(ax)) == ("log", "evaluations", ["GA"])


def test_trials_are_compared_at_equal_cost_and_keep_their_last_value(ax):
    plots.convergence(history([[8, 2, 2], [6, 4, 0]], [[10, 20, 20], [10, 30, 50]]), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[10, 7], [20, 4], [30, 3], [50, 1]]


def test_zero_infinite_and_negative_values_stay_visible(ax):
    plots.convergence(history([np.inf, 1e3, 1e-3, 0]), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 1e3, 1e-3, 1e-3])
    plots.convergence(history([3, -4]), ax=ax)
    plots.convergence(history([996, -3.5]), optimum=-4, ax=ax)
    assert ax.get_yscale() == "linear"
    assert ax.lines[2].get_ydata().tolist() == [1000, 0.5]
    assert len({line.get_color() for line in ax.lines}) == 3


def test_a_minimize_result_shows_all_its_trials(ax):
    trials = jaxga.MinimizeResult(history=history([[1], [5], [9]]), success=[True, False, False])
    result = jaxga.MinimizeResult(history=history([1]), success=True, trials=trials)
    assert plots.convergence(result, ax=ax).lines[0].get_ydata().tolist() == [5]
    assert plots.success([0], [result], ax=ax).lines[1].get_ydata() == pytest.approx([1 / 3])


@pytest.mark.parametrize(
    ("count", "names"), [(2, ["island 0", "island 1"]), (32, ["each of 32 islands", "the best"])]
)
def test_islands(ax, count, names):
    best = np.outer([3.0, 2.0], np.arange(1, count + 1))
    plots.islands(history([3, 2], recorded=best), ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines[:count]] == best.T.tolist()
    assert legend(ax) == names


def test_probabilities(ax):
    first = np.array([[0.9, 0.2], [0.9, 0.4], [0.9, 0.8]])
    result = history(first, recorded=np.stack([first, 1 - first], axis=-1))
    plots.probabilities(result, labels=["UX", "UNDX"], ax=ax)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [[0.9, 0.4], [0.1, 0.6]])
    assert legend(ax) == ["UX", "UNDX"]


def test_success_has_wilson_intervals(ax):
    results = [SimpleNamespace(success=np.arange(20) < 5), [True] * 10]
    plots.success([4.5, 0], results, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 1], [4.5, 0.25]]
    wilson = [stats.binomtest(*n).proportion_ci(method="wilson") for n in [(10, 10), (5, 20)]]
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 1], wilson, atol=1e-4
    )


def test_density(ax):
    report = jaxga.bias.of_samples(np.random.default_rng(0).uniform(-5, 0, (20, 50, 2)), BOX)
    plots.density(report, label="a", ax=plots.density(report, label="b", ax=ax))
    assert (ax.patches[0].get_data().values == report.density).all()
    assert legend(ax) == ["uniform", "b", "a"]


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] + 10 * x[1],
        lambda x: math.fsum(x * [1, 10]),
        jaxga.Noisy(lambda key, x: x[0] + 10 * x[1]),
    ],
    ids=["jax", "python", "noisy"],
)
def test_a_population_is_decoded_over_its_landscape(ax, f):
    plots.population([[1, 0.5], [-1, 1.25]], f, Torus([0, 0], [4, 1]), resolution=9, ax=ax)
    contours, dots = ax.collections
    assert dots.get_offsets().tolist() == [[1, 0.5], [1, 0.75]]
    assert (contours.levels[0], contours.levels[-1]) == (0, 14)
    assert contours.get_paths()[0].contains_point((0.01, 0.001))
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 4), (0, 1))


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_landscape_without_contours(ax, value):
    plots.population([[0, 0]], lambda x: value, BOX, resolution=9, ax=ax)
    assert len(ax.collections) == 1


def test_an_animation_has_a_frame_for_each_recorded_step(ax, tmp_path):
    f, algo = jaxga.problems.sphere, jaxga.GA(BOX, population_size=10)
    result = jaxga.run(algo, f, jax.random.key(0), max_evals=30, record=lambda s: s.population)
    movie = plots.animation(result, f, BOX, resolution=9, colorbar=False, ax=ax)
    movie.save(tmp_path / "run.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "run.gif") as image:
        assert image.n_frames == 3
    assert ax.get_title() == "30 evaluations"
    assert (ax.collections[-1].get_offsets() == np.asarray(result.state.population)).all()


def test_without_axes_each_call_makes_a_figure():
    import matplotlib.pyplot as plt

    figures = {plots.convergence(history([2, 1])).figure for _ in range(2)}
    for figure in figures:
        plt.close(figure)
    assert len(figures) == 2


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plots.convergence([3, 2, 1]), TypeError, "result must come from"),
        (lambda: plots.convergence(history([1]), ax=Figure()), TypeError, "Axes"),
        (lambda: plots.islands(history([1])), ValueError, "record=.*island_best"),
        (lambda: plots.probabilities(history([1])), ValueError, "record=.*probabilities"),
        (lambda: plots.animation(history([1]), sum, BOX), ValueError, "record=.*population"),
        (lambda: plots.population([[0]], sum, Bounded([0], [1])), ValueError, "two variables"),
        (lambda: plots.population([0, 0, 0], sum, BOX), ValueError, r"\(\.\.\., 2\)"),
        (lambda: plots.density(np.ones(3)), TypeError, "of_samples"),
        (lambda: plots.success([0, 1], [[True]]), ValueError, "one number for each"),
        (lambda: plots.success([0], [0.5]), ValueError, "one bool a trial"),
    ],
)
def test_wrong_input_is_refused(draw, error, message):
    with pytest.raises(error, match=message):
        draw()


@pytest.mark.parametrize("number", [lambda value: value, float], ids=["jax", "python"])
def test_a_landscape_on_a_pytree_space(ax, number):
    def f(x):
        return number(x["rate"])

    space = Bounded({"decay": 0.0, "rate": 10.0}, {"decay": 1.0, "rate": 20.0})
    members = {"decay": np.array([0.25, 0.5]), "rate": np.array([11.0, 12.0])}
    for given in (members, np.array([[0.25, 11], [0.5, 12]])):
        plots.population(given, f, space, resolution=5, colorbar=False, ax=ax)
        assert ax.collections[-1].get_offsets().tolist() == [[0.25, 11], [0.5, 12]]
    assert ax.collections[0].levels[[0, -1]].tolist() == [10, 20]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x['decay']", "x['rate']")
