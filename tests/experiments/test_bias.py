import json

import numpy as np
import pytest

import jaxga
from jaxga.experiments._bias.figures import blend_density, boundary_distances
from jaxga.experiments.bias import _CROSSOVERS, _MUTATIONS, EXPERIMENT


def test_clipped_blx_follows_its_closed_form_and_piles_up_on_the_walls(tmp_path, capsys):
    flags = ["--method", "blx", "--problem", "clip", "--problem", "quotient", "--trials", "2"]
    assert EXPERIMENT.run([*flags, "--out", str(tmp_path)]) == 0
    cells = json.loads((tmp_path / "bias.json").read_text())["cells"]
    clipped, glued = (cell["details"] for cell in cells)
    exact = blend_density((np.arange(40) + 0.5) / 40, 0.5)
    np.testing.assert_allclose(clipped["density"][1:-1], exact[1:-1], atol=0.04)
    assert clipped["on_boundary"] == pytest.approx(0.5 - np.log(1.5), abs=0.002)
    assert clipped["p_value"] < 1e-3 < glued["p_value"]
    assert f"{cells[0]['mean']:.2f}*" in capsys.readouterr().out
    assert {path.stem for path in tmp_path.glob("*.png")} == {"bias-densities", "bias-optimum"}


def test_an_optimums_distance_from_the_boundary():
    for dim, gaps in boundary_distances(0).items():
        assert gaps.mean() == pytest.approx(1 / (dim + 1), rel=0.02)


def test_every_operator_is_measured():
    measured = {type(operator).__name__ for operator in (_CROSSOVERS | _MUTATIONS).values()}
    others = {"Crossover", "Mutation", "Context", "HarmonicDecay"}
    assert measured == {*jaxga.crossover.__all__, *jaxga.mutation.__all__} - others
