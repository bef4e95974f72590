import numpy as np
import pytest
from scipy import stats

from jaxga import bias
from jaxga.bias._significance import chi_squared_mixture_tail
from jaxga.spaces import Bounded

SQUARE = Bounded([0, 0], [1, 1])


@pytest.mark.parametrize("ratio", [0.5, 1.0, 3.0, 12.0])
def test_the_tail_matches_an_f_distribution(ratio):
    weights = np.r_[np.full(4, 1 / 4), np.full(30, -ratio / 30)]
    assert chi_squared_mixture_tail(weights, 0) == pytest.approx(stats.f.sf(ratio, 4, 30), rel=0.03)


@pytest.mark.parametrize("width", [0.02, 0.2])
def test_dependent_samples_raise_no_false_alarms(width):
    """Each run stays near one uniform place, which fools Pearson's test every time."""
    rng = np.random.default_rng(0)
    studies = (rng.random((300, 30, 1, 2)) + width * rng.normal(size=(300, 30, 100, 2))) % 1
    ours = np.array([bias.of_samples(runs, SQUARE).p_value for runs in studies])
    pearson = [stats.chisquare(np.histogram(runs, 20, (0, 1))[0]).pvalue for runs in studies]
    assert np.mean(np.array(pearson) < 0.05) > 0.7
    assert np.mean(ours < 0.05) < 0.09
    assert 0.4 < np.mean(ours < 0.5) < 0.6


def test_runs_that_all_settle_toward_the_centre_are_flagged():
    rng = np.random.default_rng(0)
    runs = (rng.beta(3, 3, (100, 1, 2)) + 0.05 * rng.normal(size=(100, 100, 2))) % 1
    assert bias.of_samples(runs, SQUARE).biased


def test_opposite_biases_of_two_variables_do_not_cancel():
    rising = np.sqrt(np.random.default_rng(0).random((50, 200, 2)))
    report = bias.of_samples(abs(rising - [0, 1]), SQUARE)
    assert report.biased
    assert abs(report.density - 1).max() < 0.15


def test_standard_errors_match_the_scatter_between_studies():
    rng = np.random.default_rng(0)
    studies = (rng.random((100, 40, 1, 2)) + 0.1 * rng.normal(size=(100, 40, 50, 2))) % 1
    reports = [bias.of_samples(runs, SQUARE) for runs in studies]
    scatter = np.std([report.density for report in reports])
    assert np.mean([report.stderr for report in reports]) == pytest.approx(scatter, rel=0.1)
