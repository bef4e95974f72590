"""How a result shows in a notebook."""

from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxga


def result_of(fun, dim=2):
    """A result in which the trials with fun below 1 reached their target."""
    fun = np.asarray(fun, np.float32)
    count = np.full(fun.shape, 1200)
    return jaxga.Result(
        x=np.repeat(fun[..., None], dim, axis=-1),
        fun=fun,
        success=fun < 1,
        status=np.where(fun < 1, jaxga.Status.TARGET, jaxga.Status.BUDGET),
        nfev=count,
        candidates=count,
        nit=count // 100,
        history=None,
        state=None,
    )


def table_of(result):
    table = ElementTree.fromstring(result._repr_html_())
    return table.findtext("caption"), [[cell.text for cell in row] for row in table.iter("tr")]


@pytest.mark.parametrize("put", [jax.device_get, jax.device_put])
def test_one_trial_has_a_row_for_each_field(put):
    caption, rows = table_of(put(result_of(0.25)))
    assert caption is None
    assert dict(rows) == {
        "fun": "0.25",
        "success": "True",
        "status": "TARGET",
        "nfev": "1,200",
        "nit": "12",
        "x": "[0.25 0.25]",
        "message": "The target was reached.",
    }


@pytest.mark.parametrize("put", [jax.device_get, jax.device_put])
def test_many_trials_have_a_row_each_under_a_summary(put):
    caption, rows = table_of(put(result_of([2, 0.5, np.inf])))
    assert caption == "1 of 3 succeeded; fun from 0.5 to inf, median 2"
    assert rows[0] == ["trial", "fun", "success", "status", "nfev", "nit", "x"]
    assert [row[:4] for row in rows[1:]] == [
        ["0", "2", "False", "BUDGET"],
        ["1", "0.5", "True", "TARGET"],
        ["2", "inf", "False", "BUDGET"],
    ]


def test_the_median_of_an_even_count_lies_between_the_middle_two():
    assert table_of(result_of([8, 2, 4, 1]))[0].endswith("median 3")


def test_a_large_sweep_is_cut_short_but_summed_up_whole():
    result = result_of(np.arange(303).reshape(101, 3), dim=1000)
    caption, rows = table_of(result)
    assert caption == "1 of 303 succeeded; fun from 0 to 302, median 151. The first 10 are shown."
    assert (len(rows), rows[-1][:2]) == (11, ["3, 0", "9"])
    assert max(len(row[-1]) for row in rows) < 40


def test_no_trials():
    assert table_of(result_of([])) == ("No trials", [])


def test_text_is_escaped():
    assert table_of(jaxga.MinimizeResult(message="a < b & c"))[1] == [["message", "a < b & c"]]
