"""The test of G3 in Deb, Anand and Joshi (2002): PCX against UNDX, from a start far off target."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxga
from jaxga._runtime.versions import enable_x64
from jaxga.experiments._harness import (
    Cell,
    Experiment,
    Settings,
    Table,
    Task,
    contrast,
    listed,
    pairs_of,
)

_DIM, _POPULATION, _TARGET, _BUDGET = 20, 100, 1e-20, 300_000
_START = (-10, -5)
_FAR = 1e6  # The test has no bounds, so ours are put out of reach.

_ABOUT = (
    'Deb, Anand and Joshi (2002), "A computationally efficient evolutionary algorithm for '
    'real-parameter optimization", propose the generalised generation gap model (G3), in which '
    "the best member breeds in every step. They compare parent-centric crossover (pcx), whose "
    "children lie near that member, with unimodal normal distribution crossover (undx), whose "
    "children lie around the midpoint of two parents.",
    f"Each trial minimises a smooth function of {_DIM} variables to {_TARGET:g}. Its {_POPULATION} "
    f"members start with every variable in {list(_START)}, which is far from the optimum. The "
    "definitions and published figures come from secondary sources, not from the article.",
)


def _ellipsoid(x: Array) -> Array:
    return jnp.sum(np.arange(1.0, len(x) + 1) * x**2)


_FUNCTIONS = {
    "ellipsoid": _ellipsoid,
    "ridge": jaxga.problems.ridge,
    "rosenbrock": jaxga.problems.rosenbrock,
}
_CROSSOVERS = {"pcx": jaxga.crossover.PCX(), "undx": jaxga.crossover.UNDX()}
# The evaluations of the best run, in the order of _FUNCTIONS.
_PUBLISHED = {"pcx": (5744, 14_643, 14_847), "undx": (15_914, 27_556, 58_205)}


def _measure(task: Task) -> Cell:
    results = []
    with enable_x64():
        space = jaxga.spaces.Bounded(np.full(_DIM, -_FAR), _FAR)
        algo = jaxga.G3(space, population_size=_POPULATION, crossover=_CROSSOVERS[task.method])
        f = _FUNCTIONS[task.problem]
        # The trials run one by one, because each starts from a population of its own.
        for key in task.keys:
            start = np.random.default_rng(key).uniform(*_START, (_POPULATION, _DIM))
            result = jaxga.run(algo, f, key, max_evals=_BUDGET, target=_TARGET, x0=start)
            results.append(jax.device_get((result.nfev, result.success, result.fun)))
            task.progress(len(results))
    nfev, solved, best = zip(*results, strict=True)
    published = _PUBLISHED[task.method][list(_FUNCTIONS).index(task.problem)]
    return task.cell(nfev, solved, published, best=best)


def _row(cell: Cell) -> list[str]:
    counts = cell.solved_values
    spread = [f"{np.median(counts):,.0f}", f"{min(counts):,.0f}"] if counts else ["", ""]
    return [cell.problem, cell.method, *cell.columns(",.0f"), *spread, f"{cell.published:,}"]


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    header = ["problem", "method", "solved", "mean", "stderr", "median", "best", "published best"]
    notes = [
        "The ellipsoid is Σ i·xᵢ², the ridge is Σᵢ (x₁ + … + xᵢ)², and Rosenbrock is a curved "
        "valley with a local minimum near f = 3.99.",
        f"Counts are over the trials that succeed within {_BUDGET:,} evaluations.",
        "A published figure is the best run over many settings. Ours use G3's defaults only.",
    ]
    title = f"Evaluations to reach {_TARGET:g}"
    return [Table(title, header, [_row(cell) for cell in cells], notes, labels=2)]


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    findings = contrast("Against undx, pcx", pairs_of(cells, "pcx", "undx"))
    for method in _CROSSOVERS:
        if ratios := [
            f"{min(cell.solved_values) / cell.published:.2f}× on {cell.problem}"
            for cell in cells
            if cell.method == method and cell.successes
        ]:
            findings.append(
                f"Beside the published best, our best {method} run costs {listed(ratios)}."
            )
    for cell in cells:
        if ends := [f for f, ok in zip(cell.details["best"], cell.solved, strict=True) if not ok]:
            findings.append(
                f"On {cell.problem}, {cell.method} fails in {len(ends)} of {cell.trials} trials, "
                f"which end at a median f of {np.median(ends):.3g}."
            )
    return findings


EXPERIMENT = Experiment(
    name="g3",
    summary="G3 (Deb et al., 2002): PCX against UNDX on three smooth functions",
    about=_ABOUT,
    problems=tuple(_FUNCTIONS),
    methods=tuple(_CROSSOVERS),
    trials=lambda problem, full: 30 if full else 10,
    measure=_measure,
    tables=_tables,
    findings=_findings,
)

if __name__ == "__main__":
    EXPERIMENT.main()
