"""A cheap cell of the DPMBGA experiment, and its report on the recorded ones."""

from pathlib import Path

import numpy as np
import pytest

import jaxga
from jaxga.experiments._dpmbga.cells import _renewal_curve
from jaxga.experiments._harness import storage
from jaxga.experiments.dpmbga import EXPERIMENT

RECORDED = Path(__file__).parents[2] / "experiments" / "results" / "dpmbga.json"


@pytest.mark.slow
def test_model_2_solves_schwefel_at_the_expected_cost(tmp_path, capsys):
    flags = ["--problem", "schwefel", "--method", "model2", "--trials", "4", "--out", str(tmp_path)]
    assert EXPERIMENT.run(flags) == 0
    (cell,) = storage.load(tmp_path / "dpmbga.json")[1]
    assert (cell.successes, cell.published) == (4, 20)
    assert cell.mean == pytest.approx(346_000, rel=0.25)
    assert cell.details["curve"]["value"][-1] == 1e-10
    assert "Fitted" in capsys.readouterr().out
    assert [path.name for path in tmp_path.glob("*.png")] == ["dpmbga-models.png"]


def test_renewal_is_averaged_over_the_trials_still_running():
    nfev = np.array([[10, 20, 40, 40], [10, 20, 20, 20]])
    admitted = np.array([[0, 8, 14, 14], [0, 6, 6, 6]])
    curve = _renewal_curve(jaxga.History(nfev=nfev, fun=None, recorded=admitted), 10)
    assert (curve["nfev"].tolist(), curve["value"]) == ([20, 40], [7, 3])


def test_a_full_run_gives_table_2_and_the_three_studies():
    settings, cells = storage.load(RECORDED)
    assert [len(table.rows) for table in EXPERIMENT.tables(cells, settings)] == [15, 10, 4, 8]
    panels = {name: len(each.axes) for name, each in EXPERIMENT.figures(cells, settings).items()}
    assert panels == {"models": 1, "undx-mgg": 5, "renewal": 2, "erasing": 2, "edges": 4}
