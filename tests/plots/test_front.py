from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxga import plots


def test_two_objectives_show_only_the_finite_rows_on_the_front():
    fun = np.array([[1, 9], [2, 10], [5, 3], [0, np.inf]])
    result = SimpleNamespace(fun=fun, on_front=np.array([True, False, True, True]))
    ax = plots.front(result, names=["cost", "mass"], label="a", ax=Figure().subplots())
    plots.front([[3, 3]], ax=ax)
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[1, 9], [5, 3]], [[3, 3]]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost", "mass")
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_three_objectives_are_drawn_in_space():
    ax = plots.front(np.eye(3) * [1, 2, 3])
    np.testing.assert_array_equal(ax.lines[0].get_data_3d(), np.diag([1, 2, 3]))
    assert ax.get_zlabel() == "objective 3"
    plt.close(ax.figure)


def test_parallel_coordinates_share_their_scales_among_fronts():
    ax = plots.front([[0, 10, 5, 7], [1, 30, 4, 7]], ax=Figure().subplots())
    plots.front([[2, 20, 3, 7]], ax=ax)
    heights = [[line[:, 1].tolist() for line in each.get_segments()] for each in ax.collections]
    assert heights == [[[0, 0, 1, 0.5], [0.5, 1, 0.5, 0.5]], [[1, 0.5, 0, 0.5]]]
    assert [text.get_position() for text in ax.texts if text.get_text() == "20"] == [(1, 0.5)]


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (np.zeros((2, 5, 2)), "one at a time"),
        ([1, 2], "two or more objectives"),
        (SimpleNamespace(fun=[[1, 2]], maxcv=[0.5]), "no front"),
    ],
)
def test_what_is_no_front_is_refused(result, words):
    with pytest.raises(ValueError, match=words):
        plots.front(result)
