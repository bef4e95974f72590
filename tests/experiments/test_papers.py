"""Cheap cells of four papers' tables, run through their commands."""

import jax
import numpy as np
import pytest

import jaxga
from jaxga.experiments import emgg, g3, table3, tsc
from jaxga.experiments._harness import storage
from jaxga.experiments._unbiased.setup import METHODS, in_one_program, paper_chc


def run(module, tmp_path, flags):
    experiment = module.EXPERIMENT
    assert experiment.run([*flags.split(), "--out", str(tmp_path)]) == 0
    return {cell.method: cell for cell in storage.load(tmp_path / f"{experiment.name}.json")[1]}


def test_table3_reproduces_f3_and_the_repair_rule_matters(tmp_path, capsys):
    cells = run(table3, tmp_path, "--problem f3")
    assert len(cells) == 4
    for cell in cells.values():
        assert cell.successes == 30
        assert abs(cell.mean - cell.published) < 0.1 * cell.published + 3 * cell.stderr
    out = " ".join(capsys.readouterr().out.split())
    assert "This rule is fitted" in out
    assert "plain one, is faster on f3" in out
    assert (tmp_path / "table3-evaluations.png").stat().st_size > 10_000
    discarding = run(table3, tmp_path, "--problem f3 --method box --repair discard --trials 30")
    assert discarding["box"].mean > 2 * cells["box"].mean


@pytest.mark.slow
def test_table3s_one_program_searches_as_each_method_does():
    def early_population(algo):
        # Box and BLX(0) have one law, but turn the same random numbers into different children.
        alpha = getattr(algo.crossover, "alpha", 0.0)
        algo = algo.replace(crossover=jaxga.crossover.BLX(alpha, bounded=True))
        result = jaxga.run(algo, jaxga.problems.sphere, jax.random.key(0), max_evals=1100)
        return result.state.population

    algos = [paper_chc(method, np.zeros(3), 5, clip=False) for method in METHODS]
    assert len({jax.tree.structure(in_one_program(algo)) for algo in algos}) == 1
    for algo in algos:
        shared, own = early_population(in_one_program(algo)), early_population(algo)
        np.testing.assert_allclose(np.sort(shared, axis=0), np.sort(own, axis=0), atol=1e-5)


@pytest.mark.slow
def test_the_torus_finds_an_optimum_near_the_corner_and_the_box_does_not(tmp_path):
    cells = run(tsc, tmp_path, "--problem rastrigin-6+4.5 --method tsc --method noext --trials 4")
    assert (cells["tsc"].successes, cells["noext"].successes) == (4, 0)
    assert (tmp_path / "tsc-flat-sampling.png").stat().st_size > 10_000


def test_tsc_has_the_papers_204_cells():
    assert len(tsc.EXPERIMENT.problems) * len(tsc.EXPERIMENT.methods) == 204


def test_emgg_solves_discrete_rastrigin_at_the_expected_cost(tmp_path):
    cell = run(emgg, tmp_path, "--problem rastrigin-discrete --method adaptive")["adaptive"]
    assert cell.successes == 3
    assert cell.mean == pytest.approx(85_000, rel=0.25)
    assert cell.details["undx_probability"][0] == 0.1
    assert (tmp_path / "emgg-probabilities.png").exists()


def test_g3_solves_the_ellipsoid_at_the_expected_cost(tmp_path, capsys):
    cell = run(g3, tmp_path, "--problem ellipsoid --method pcx --trials 5")["pcx"]
    assert cell.successes == 5
    assert cell.mean == pytest.approx(6780, rel=0.15)
    assert [f"{min(cell.values):,}", "5,744"] in (
        line.split()[-2:] for line in capsys.readouterr().out.splitlines()
    )
