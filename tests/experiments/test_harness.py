import dataclasses
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import f_oneway

from jaxga.experiments._harness import Experiment, Table, Task, anova_p, storage

ROOT = Path(__file__).parents[2]


def measure(task):
    values = task.keys[:, 0] % 100
    return task.cell(values, np.arange(task.trials) > 0, published=50)


def tables(cells, settings):
    return [
        Table("Toy", ["cell", "solved"], [[c.problem + c.method, str(c.successes)] for c in cells])
    ]


TOY = Experiment(
    "toy", "A toy", ("a", "b"), ("x", "y"), lambda problem, full: 4, measure, tables,
    by_default=lambda problem, method: problem == "a",
)  # fmt: skip


def test_anova_agrees_with_scipy_over_the_solved_trials():
    rng = np.random.default_rng(0)
    groups = [rng.normal(mean, 1, size) for mean, size in ((0, 8), (0.5, 30), (1.5, 12))]
    task = Task("a", "x", 0, None, print)
    cells = [task.cell([*group, np.inf]) for group in groups]
    assert anova_p(cells) == pytest.approx(f_oneway(*groups).pvalue, rel=1e-9)
    assert anova_p(cells[:1]) is None
    assert anova_p([task.cell([1, 1]), task.cell([2, 2])]) is None


def cells_of(tmp_path, *flags):
    assert TOY.run([*flags, "--json", str(tmp_path / "cells.json")]) == 0
    cells = json.loads((tmp_path / "cells.json").read_text())["cells"]
    return {cell["problem"] + cell["method"]: cell for cell in cells}


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ("", "ax ay"),
        ("--full", "ax ay bx by"),
        ("--problem b", "bx by"),
        ("--method y", "ay"),
        ("--problem b --problem a --method x", "ax bx"),
    ],
)
def test_flags_choose_cells(tmp_path, flags, names):
    assert list(cells_of(tmp_path, *flags.split())) == names.split()


def test_a_cell_depends_on_the_seed_alone_and_counts_its_failures(tmp_path):
    cell = cells_of(tmp_path, "--full")["by"]
    assert cell == cells_of(tmp_path, "--problem", "b", "--method", "y")["by"]
    assert cell["values"] != cells_of(tmp_path, "--full", "--seed", "1")["by"]["values"]
    assert (cell["trials"], cell["successes"], len(cell["values"])) == (4, 3, 4)
    assert cell["mean"] == pytest.approx(np.mean(cell["values"][1:]))
    assert cell["stderr"] == pytest.approx(np.std(cell["values"][1:], ddof=1) / np.sqrt(3))


def test_a_rerun_skips_finished_cells_and_other_settings_lose_nothing(tmp_path):
    seen, out = [], ["--out", str(tmp_path)]
    toy = dataclasses.replace(TOY, measure=lambda task: seen.append(task.method) or measure(task))
    toy.run([*out, "--method", "x"])
    toy.run(out)
    assert seen == ["x", "y"]
    assert "| ay | 3 |" in (tmp_path / "toy.md").read_text()
    before = (tmp_path / "toy.json").read_text()
    toy.run([*out, "--method", "y"])
    assert (tmp_path / "toy.json").read_text() == before
    toy.run([*out, "--seed", "1"])
    assert len(seen) == 4
    assert (tmp_path / "toy.1.json").read_text() == before


@pytest.mark.parametrize(
    "content", ["", "[]", '{"cells": [', '{"format": "jaxga-experiment", "format_version": 2}']
)
def test_a_file_that_cannot_be_read_is_left_alone(tmp_path, capsys, content):
    (tmp_path / "toy.json").write_text(content)
    assert TOY.run(["--out", str(tmp_path)]) == 2
    assert capsys.readouterr().err.count("\n") == 1
    assert (tmp_path / "toy.json").read_text() == content


def test_format_version_1_opens():
    settings, (cell,) = storage.load(Path(__file__).with_name("results-v1.json"))
    assert (settings.seed, settings.options) == (0, {"repair": "paper"})
    assert (cell.problem, cell.method, cell.trials, cell.published) == ("f3", "box", 2, 2986.7)
    assert cell.mean == np.mean(cell.solved_values)


@pytest.mark.parametrize("flags", ["--trials 0", "--seed -1", "--problem c", "--tri 3", "--json ."])
def test_a_wrong_flag_gets_one_line(capsys, flags):
    with pytest.raises(SystemExit) as exit_:
        sys.exit(TOY.run(flags.split()))
    assert exit_.value.code == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert flags.split()[0] in err


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_cells(tmp_path):
    command = [
        sys.executable,
        "-m",
        "jaxga.experiments.table3",
        "--out",
        tmp_path,
        "--method",
        "box",
    ]
    # A test run in the background would pass on an ignored SIGINT, but not a handled one.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        command,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stderr if line.startswith("[1/"))
        while not (tmp_path / "table3.json").exists():
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    assert process.returncode == 130
    assert "Traceback" not in err
    assert "30/30" in out
    assert 1 <= len(storage.load(tmp_path / "table3.json")[1]) < 6


def test_the_bare_package_lists_every_experiment(capsys, monkeypatch):
    from jaxga.experiments.__main__ import main

    monkeypatch.setattr(sys, "argv", ["experiments"])
    main()
    listed = {line.split()[0] for line in capsys.readouterr().out.splitlines()[2:]}
    assert {"table3", "table7", "tsc", "emgg", "dpmbga", "textbook", "bias", "g3"} <= listed
