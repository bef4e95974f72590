"""Table 7 of the unbiased-crossover paper (Yoon et al., 2011): a regression on real data."""

import argparse
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, listed
from jaxga.experiments._unbiased import comparison, wording
from jaxga.experiments._unbiased.comparison import Published
from jaxga.experiments._unbiased.csv_columns import read_columns
from jaxga.experiments._unbiased.fixed_budget import (
    COUNTING_NOTES,
    REAL_HEADER,
    REAL_NOTE,
    best_after,
    real_columns,
)
from jaxga.experiments._unbiased.regression import LOWER, UPPER, Regression
from jaxga.experiments._unbiased.setup import METHODS, paper_chc

_COLUMNS = ("FFMC", "DMC", "DC", "ISI", "temp", "RH", "wind", "rain", "area")
_SOURCE = "UCI Forest Fires (Cortez and Morais, CC BY 4.0), https://doi.org/10.24432/C5D88D"
_PAPER_SAMPLES = 517
_EVALUATIONS = 100_000

_PUBLISHED = {
    "blx": Published(36.51, 1.38),
    "box": Published(1.18, 0.036),
    "quotient": Published(0.15, 0.0052),
    "extended": Published(0.041, 0.0012),
}
_PUBLISHED_P = 1.15e-72

# The saved settings name the data by a hash, so that a run resumes only on the same numbers.
_BY_DIGEST: dict[str, Regression] = {}


def _add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, metavar="FILE", help=f"forestfires.csv from {_SOURCE}")


def _options(flags: dict[str, Any]) -> dict[str, Any]:
    if flags["data"] is None:
        raise ValueError(f"pass --data FILE, with forestfires.csv from {_SOURCE}")
    samples = read_columns(flags["data"], _COLUMNS)
    digest = hashlib.sha256(samples.astype("<f8").tobytes()).hexdigest()
    _BY_DIGEST[digest] = Regression(samples, _COLUMNS)
    return {"data_sha256": digest}


def _regression(settings: Settings) -> Regression:
    return _BY_DIGEST[settings.options["data_sha256"]]


def _measure(task: Task) -> Cell:
    error = _regression(task.settings)
    algo = paper_chc(task.method, np.full(error.dim, LOWER), UPPER, clip=True)
    return best_after(task, algo, error, _EVALUATIONS, _PUBLISHED[task.method].mean)


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    findings, least = [], _regression(settings).least_error()
    means = {cell.method: cell.mean for cell in cells if cell.mean is not None}
    if len(order := sorted(means, key=means.__getitem__)) > 1:
        same = order == sorted(means, key=_PUBLISHED.__getitem__)
        findings.append(
            f"From best to worst, the methods are {listed(order)}. "
            f"This {'is' if same else 'is not'} the paper's order."
        )
    findings += comparison.verdict(cells, lambda cell: _PUBLISHED[cell.method])
    if below := [method for method, published in _PUBLISHED.items() if published.mean < least]:
        findings.append(
            f"No method can reach the published error of {listed(below)}: with these data and "
            f"this scaling, the least possible is {least:.4f}."
        )
    return findings + comparison.failures(cells)


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    regression = _regression(settings)
    least = regression.least_error()
    rows = [
        [
            cell.method,
            *comparison.columns(cell, _PUBLISHED[cell.method], ".4f"),
            *real_columns(cell, ".4f"),
        ]
        for cell in cells
    ]
    header = ["method", *comparison.HEADER, *REAL_HEADER]
    optimum = ["true optimum", "", f"{least:.4f}"]
    notes = [
        f"{regression.samples} samples were read; the paper has {_PAPER_SAMPLES}.",
        f"The true optimum is by least squares, each coefficient in [{LOWER:g}, {UPPER:g}].",
        "Fitted, since the paper does not say: the columns FFMC to rain, and area, are each scaled "
        "to [0, 1], and a mutation that leaves the range is clipped.",
        *COUNTING_NOTES,
        REAL_NOTE,
        comparison.agreement_note("mean"),
    ]
    title = f"Sum of squared errors after {_EVALUATIONS:,} evaluations"
    return [
        wording.methods_table(cells),
        Table(title, header, [*rows, optimum + [""] * (len(header) - len(optimum))], notes),
        comparison.anova_table(cells, {"forest-fires": _PUBLISHED_P}),
    ]


EXPERIMENT = Experiment(
    name="table7",
    summary="Unbiased crossover (Yoon et al., 2011), Table 7: a regression on forest fire data",
    about=(
        wording.PAPER,
        "The paper's Table 7 has one genetic algorithm (CHC) fit the area that a forest fire burns "
        "to eight weather readings and their products. None of the 37 coefficients may be "
        "negative, so the best fit has many of them on a bound.",
    ),
    problems=("forest-fires",),
    methods=METHODS,
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
    findings=_findings,
    add_flags=_add_flags,
    options=_options,
    work_order=lambda problem, method: method != "extended",  # The longest starts first.
)

if __name__ == "__main__":
    EXPERIMENT.main()
