import json

import numpy as np
import pytest

from jaxga.experiments.textbook import EXPERIMENT


def test_equivalent_settings_grow_the_variance_alike(tmp_path, capsys):
    methods = [flag for name in ("sbx", "blx", "fuzzy") for flag in ("--method", name)]
    assert EXPERIMENT.run([*methods, "--trials", "10", "--json", str(tmp_path / "out.json")]) == 0
    cells = json.loads((tmp_path / "out.json").read_text())["cells"]
    growth = np.reshape([cell["mean"] for cell in cells], (4, 3))
    assert (growth.max(axis=1) / growth.min(axis=1) < 1.02).all()
    assert growth.mean(axis=1) == pytest.approx([1.4, 7 / 6, 1.0625, 1.017], rel=0.01)
    assert "2 / 0.662 / 1.095" in capsys.readouterr().out


def test_himmelblau_is_solved_and_pictured(tmp_path):
    assert (
        EXPERIMENT.run(["--problem", "himmelblau-2", "--trials", "4", "--out", str(tmp_path)]) == 0
    )
    (cell,) = json.loads((tmp_path / "textbook.json").read_text())["cells"]
    assert (cell["successes"], cell["details"]["nfev"][-1]) == (4, 60 * 201)
    pictures = cell["details"]["pictures"]
    assert np.std(pictures["0"], axis=0).min() > 2
    minima = [[3, 2], [-2.805, 3.131], [-3.779, -3.283], [3.584, -1.848]]
    assert abs(np.array(pictures["200"])[:, None] - minima).max(axis=2).min(axis=1).max() < 0.01
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "textbook-convergence",
        "textbook-populations",
    }
