"""Where every operator puts its children on every space, when the parents are uniform."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxga import bias, crossover, mutation, spaces
from jaxga.experiments._bias import figures
from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, find, listed

_SAMPLES = 100_000
_BINS = 40
_LEVEL = 0.001
_NEAR = 0.1

_WALLED: tuple[Any, ...] = ("clip", "reflect", "resample", "discard")
_SPACES: dict[str, Any] = {
    **{rule: partial(spaces.Bounded, repair=rule) for rule in _WALLED},
    "mirror": spaces.Mirrored,
    "torus": spaces.Torus,
    "quotient": spaces.Quotient,
    "extended": spaces.Extended,
}
_CROSSOVERS = {
    "box": crossover.Box(),
    "blx": crossover.BLX(0.5),
    "blx-bounded": crossover.BLX(0.5, bounded=True),
    "line": crossover.Line(),
    "extended-line": crossover.Line(0.25),
    "linear": crossover.Linear(),
    "sbx": crossover.SBX(2),
    "sbx-bounded": crossover.SBX(2, bounded=True),
    "fuzzy": crossover.Fuzzy(0.5),
    "undx": crossover.UNDX(),
    "undx-m": crossover.UNDXm(),
    "pcx": crossover.PCX(),
    "cmx": crossover.CMX(),
    "spx": crossover.SPX(),
    "rex": crossover.REX(),
    "uniform": crossover.Uniform(),
}
_MUTATIONS = {
    "random": mutation.Random(rate=1),
    "local-uniform": mutation.LocalUniform(rate=1),
    "non-uniform": mutation.NonUniform(200, rate=1),
    "gaussian": mutation.Gaussian(rate=1),
    "polynomial": mutation.Polynomial(rate=1),
    "boundary": mutation.Boundary(rate=1),
    "type1": mutation.TypeI(1),
    "type2": mutation.TypeII(1),
}


def _measure(task: Task) -> Cell:
    from scipy.special import chdtrc

    meter: Any = bias.of_crossover if task.method in _CROSSOVERS else bias.of_mutation
    operator, space = (_CROSSOVERS | _MUTATIONS)[task.method], _SPACES[task.problem]([0, 0], [1, 1])
    reports = [
        meter(operator, space, samples=_SAMPLES, bins=_BINS, seed=int(key[0])) for key in task.keys
    ]

    def each(field: str) -> np.ndarray:
        return np.array([getattr(report, field) for report in reports])

    return task.cell(
        each("edge_to_center"),
        density=each("density").mean(axis=0).round(3),
        stderr=(np.linalg.norm(each("stderr"), axis=0) / task.trials).round(3),
        on_boundary=each("on_boundary").mean(),
        # Fisher's way to combine independent tests.
        p_value=chdtrc(2 * task.trials, -2 * np.log(each("p_value")).sum()),
        samples=each("samples").sum(),
    )


def _ratio(cell: Cell) -> str:
    ratio = "inf" if cell.mean is None else f"{cell.mean:.2f}"
    return ratio + ("*" if cell.details["p_value"] < _LEVEL else " ")


def _p_value(cell: Cell) -> str:
    p = cell.details["p_value"]
    return f"{p:.3f}" if p >= _LEVEL else f"{p:.0e}"


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    problems = [name for name in _SPACES if any(cell.problem == name for cell in cells)]
    methods = [name for name in _CROSSOVERS | _MUTATIONS if any(c.method == name for c in cells)]

    def grid(title: str, show: Any, *notes: str) -> Table:
        rows = [
            [method, *(show(c) if (c := find(cells, name, method)) else "" for name in problems)]
            for method in methods
        ]
        return Table(title, ["operator", *problems], rows, notes)

    law = [
        [str(dim), *(f"{share:.3f}" for share in (np.mean(gaps < _NEAR), 1 - (1 - _NEAR) ** dim))]
        for dim, gaps in figures.boundary_distances(settings.seed).items()
    ]
    return [
        grid(
            "Children at the edges over children at the centre: 1 is unbiased",
            _ratio,
            "The edges are the outer 5% at both ends of a variable, and the centre its middle 10%.",
            f"A star marks a bias found by the test below (p < {_LEVEL}). Each figure is from "
            f"{cells[0].details['samples']:,} children in two variables.",
            "BLX has α = 0.5, SBX η = 2 and fuzzy d = 0.5. Mutations change every gene.",
        ),
        grid("p-value of the test for uniform children", _p_value),
        grid(
            "Genes evaluated exactly on a bound",
            lambda cell: f"{cell.details['on_boundary']:.1%}",
            "On the extended space these are the genes in its strip, which is 1/11 of their range.",
        ),
        Table(
            f"Chance that a uniform optimum in [−1, 1]ⁿ lies within {_NEAR} of the boundary",
            ["n", "measured", f"1 − {1 - _NEAR}ⁿ"],
            law,
        ),
    ]


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    findings = []
    for kind, operators in (("crossovers", _CROSSOVERS), ("mutations", _MUTATIONS)):
        spaces_with: dict[str, list[str]] = {}
        for space in _SPACES:
            if group := [c for c in cells if c.problem == space and c.method in operators]:
                spaces_with.setdefault(_verdict(kind, group), []).append(space)
        findings += [f"Under {listed(names)}, {text}." for text, names in spaces_with.items()]
    return findings


def _verdict(kind: str, cells: Sequence[Cell]) -> str:
    biased = [cell.method for cell in cells if cell.details["p_value"] < _LEVEL]
    passed = [cell.method for cell in cells if cell.method not in biased]
    fewer = min(biased, passed, key=len)
    rest = f" except {listed(fewer)}" if fewer else ""
    return f"{'no bias' if fewer is biased else 'a bias'} is found in the {kind} measured{rest}"


EXPERIMENT = Experiment(
    name="bias",
    summary="The bias of every crossover, mutation and repair rule on every space",
    about=(
        "An operator is unbiased if parents spread evenly over the box give children spread evenly "
        "too (Yoon, Kim, Moraglio and Moon, 2011). A biased one steers the search whatever f is. "
        "This applies each operator once to uniform parents, and tests where the children land.",
        f"The columns {listed(_WALLED)} are a plain box, with that rule for a child that lands "
        "outside. mirror is a box with mirrored margins. torus, quotient and extended are glued: "
        "each variable wraps around like an angle.",
    ),
    problems=tuple(_SPACES),
    methods=(*_CROSSOVERS, *_MUTATIONS),
    trials=lambda problem, full: 10 if full else 1,
    measure=_measure,
    tables=_tables,
    findings=_findings,
    figures=figures.figures,
)

if __name__ == "__main__":
    EXPERIMENT.main()
