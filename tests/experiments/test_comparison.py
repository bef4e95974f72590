"""When a measured mean counts as agreeing with a published one."""

import numpy as np

from jaxga.experiments._harness import Settings, Task
from jaxga.experiments._unbiased import comparison
from jaxga.experiments._unbiased.comparison import Published, agrees


def cell(values, method="m"):
    return Task("p", method, len(values), Settings(0, None, False, {}), print).cell(values)


def test_the_margin_is_three_errors_and_a_share_of_the_gap():
    published = Published(100, 4)  # With our error of 3, the margin is 3 × 5 + 5.
    assert agrees(cell([116.9, 122.9]), published)
    assert not agrees(cell([117.1, 123.1]), published)
    assert not agrees(cell([76.9, 82.9]), published)
    assert not agrees(cell([116.9, 122.9]), published._replace(optimum=90))
    assert agrees(cell([0.004, 0.004]), Published(0, 0, 0.005))
    assert agrees(cell([100.0]), published) is None


def test_the_verdict_names_misses_and_counts_failures():
    cells = [cell([1.0, 1.0], "a"), cell([2.0, 2.0, np.inf], "b"), cell([np.inf], "c")]
    rows = [comparison.columns(one, Published(1, 0), ".1f") for one in cells]
    assert rows[2][:2] == ["0/1", "failed"]
    assert comparison.verdict(cells, lambda cell: Published(1, 0)) == [
        "1 of 2 means agree with the paper's. Not reproduced: p/b."
    ]
    assert comparison.failures(cells, 1000) == [
        "2 of 6 trials found no optimum within 1,000 evaluations. Means are over the rest."
    ]
