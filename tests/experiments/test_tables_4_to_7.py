"""A cell or two of each table, through its command."""

import json
import sys

import numpy as np
import pytest

from jaxga.experiments import table4, table5, table6, table7


@pytest.fixture
def run(tmp_path):
    def run(table, flags, *more):
        out = tmp_path / "results"
        assert table.EXPERIMENT.run([*flags.split(), *map(str, more), "--out", str(out)]) == 0
        return json.loads((out / f"{table.EXPERIMENT.name}.json").read_text())

    return run


def test_table4_a_wide_strip_slows_the_search(run):
    narrow, wide = run(table4, "--trials 3 --method 0.025 --method 0.4")["cells"]
    assert narrow["successes"] == wide["successes"] == 3
    assert narrow["mean"] == pytest.approx(30_333, rel=0.15)
    assert wide["mean"] > 1.5 * narrow["mean"]


def test_table5_mutation_alone_on_the_paper_s_schwefel(run):
    flags = "--trials 4 --problem schwefel --method mutation-0.1 --method mutation-1"
    rare, always = run(table5, flags)["cells"]
    assert -4189.83 < rare["mean"] < -4150
    assert always["mean"] == pytest.approx(-3999.54, abs=120)


@pytest.mark.slow
def test_table6_blends_exactly_and_counts_the_real_calls(run):
    pytest.importorskip("optproblems")
    flags = "--trials 2 --problem sphere --method quotient --method extended"
    quotient, extended = run(table6, flags)["cells"]
    assert quotient["details"]["calls_per_candidate"] == [1, 1]
    assert quotient["details"]["best_real_value"] == quotient["values"]
    assert min(extended["details"]["calls_per_candidate"]) > 1.05
    assert np.all(np.less_equal(extended["details"]["best_real_value"], extended["values"]))
    assert extended["mean"] < 10_000  # Box crossover stalls above 20,000.


def test_table6_names_the_missing_package(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "optproblems", None)
    assert table6.EXPERIMENT.run([]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "pip install optproblems" in line


def test_table7_says_where_to_get_the_data(capsys):
    assert table7.EXPERIMENT.run([]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "10.24432/C5D88D" in line


def test_table7_resumes_on_the_numbers_and_not_on_the_path(run, tmp_path, capsys):
    def save(name, samples, delimiter):
        header = delimiter.join(["FFMC", "DMC", "DC", "ISI", "temp", "RH", "wind", "rain", "area"])
        np.savetxt(tmp_path / name, samples, "%.2f", delimiter, header=header, comments="")
        return tmp_path / name

    samples = np.random.default_rng(0).uniform(0, 50, (60, 9))
    flags = "--trials 1 --method box --data"
    first = run(table7, flags, save("a.csv", samples, ","))
    row = next(line for line in capsys.readouterr().out.splitlines() if "true optimum " in line)
    least = float(row.split()[-1])
    assert least < first["cells"][0]["mean"] < 1.5 * least

    assert run(table7, flags, save("b.csv", samples, "\t"))["settings"] == first["settings"]
    assert "Reusing 1 finished cells" in capsys.readouterr().err

    samples[7, 3] += 1
    assert run(table7, flags, save("a.csv", samples, ","))["cells"] != first["cells"]
    assert "has other settings" in capsys.readouterr().err
