"""What the experiments say about their results, from recorded and from made-up cells."""

import dataclasses
import importlib
import re
from pathlib import Path

import numpy as np
import pytest

from jaxga.experiments import dpmbga, table3
from jaxga.experiments._harness import Settings, Task, contrast, lead, storage

RESULTS = Path(__file__).parents[2] / "experiments" / "results"
NAMES = ["table3", "table4", "table5", "table6", "tsc", "emgg", "dpmbga", "textbook", "bias", "g3"]
NAMES += ["bes"]


def cell(values, solved=True, problem="p", method="m", published=None):
    task = Task(problem, method, len(values), Settings(0, None, False, {}), print)
    return task.cell(values, solved, published)


def test_a_lead_needs_most_trials_solved_or_a_difference_beyond_chance():
    fast, slow = cell([10, 11, 12]), cell([20, 22, 24])
    assert (lead(fast, slow), lead(slow, fast)) == (1, -1)
    assert lead(fast, cell([5, 12, 22])) == lead(cell([1]), cell([9])) == lead(fast, fast) == 0
    assert lead(cell([1, 1]), cell([2, 2])) == 1
    lucky_once = cell([1, 99, 99], [True, False, False])
    assert lead(slow, lucky_once) == 1
    assert contrast("A", [(slow, fast), (slow, lucky_once)]) == [
        "A solves p (3/3 trials against 1/3); it is slower on p (2.0×)."
    ]
    assert contrast("A", []) == []


@pytest.mark.parametrize("name", NAMES)
def test_every_experiment_names_its_source_and_reports_on_any_cells(name):
    experiment = importlib.import_module(f"jaxga.experiments.{name}").EXPERIMENT
    assert re.search(r"(19|20)\d\d\)", " ".join(experiment.about))
    settings, cells = storage.load(RESULTS / f"{name}.json")
    whole = experiment.findings(cells, settings)
    failed = [
        dataclasses.replace(c, successes=0, mean=None, stderr=None, solved=[False] * c.trials)
        for c in cells
    ]
    for some in (cells[:1], cells[-1:], cells[::3], failed[:5] + cells[5:9]):
        assert any(table.rows for table in experiment.tables(some, settings))
        findings = experiment.findings(some, settings)
        assert findings != whole
        assert not re.search(r"\b(nan|None)\b", " ".join(findings))


@pytest.mark.parametrize(
    ("glued", "conclusion"),
    [((1, 3), "So gluing pays"), ((3, 1), "wins on 0 of 1 functions with an outlying")],
)
def test_table3s_conclusion_follows_the_run(glued, conclusion):
    spread, cells = np.array([990, 1000, 1010]), []
    for problem, cost in zip(("schwefel", "sphere"), glued, strict=True):
        cells += [cell(2 * spread, True, problem, "box", 2000)]
        cells += [cell(cost * spread, True, problem, "quotient", 2000)]
    text = " ".join(table3.EXPERIMENT.findings(cells, Settings(0, 3, False, {"repair": "paper"})))
    assert conclusion in text
    assert "2 of 4 means are within 10%" in text


def test_a_method_that_never_succeeds_gets_the_tallest_bar():
    cells = [cell([5e5, 6e5], True, "ridge", "model1"), cell([3e6, 3e6], False, "ridge", "model2")]
    (ax,) = dpmbga.EXPERIMENT.figures(cells, None)["models"].axes
    assert [(bar.get_height(), bool(bar.get_hatch())) for bar in ax.patches] == [
        (5.5e5, False),
        (3e6, True),
    ]
