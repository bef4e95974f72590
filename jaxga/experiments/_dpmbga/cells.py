"""The problems and methods of the DPMBGA paper, and how one pair of them is measured."""

from typing import Any

import numpy as np

import jaxga
from jaxga._runtime.versions import enable_x64
from jaxga.experiments._harness import Cell, Task

TARGET = 1e-10
BUDGET = 3_000_000
ERASE_INTERVAL = 10
BEM_EXTENSION = 0.25

FUNCTIONS = ("rastrigin", "schwefel", "rosenbrock", "ridge", "griewank")
MODELS = ("model1", "model2", "model3")
ARCHIVE_FUNCTIONS = ("rastrigin", "rosenbrock")
# The paper's Table 3: domains with the optimum on or near an edge.
EDGES = {
    "rastrigin-edge": (0.0, 5.12),
    "schwefel-edge": (-512.0, 421.0),
    "rosenbrock-edge": (-2.048, 1.0),
    "ridge-edge": (0.0, 64.0),
}
PROBLEMS_OF = {
    "model1": FUNCTIONS,
    "model2": FUNCTIONS,
    "model3": (*FUNCTIONS, *EDGES),
    "undx-mgg": FUNCTIONS,
    "erase10": ARCHIVE_FUNCTIONS,
    "bem": tuple(EDGES),
}

# Successes in 20 trials, in the order of FUNCTIONS.
_PUBLISHED = {
    "model1": (0, 20, 20, 20, 19),
    "model2": (20, 20, 0, 20, 17),
    "model3": (20, 20, 20, 20, 20),
}


def measure(task: Task) -> Cell:
    """Counts the evaluations to reach the target, in float64, since float32 cannot resolve it."""
    name = task.problem.removesuffix("-edge")
    dim = 10 if name == "schwefel" else 20
    problem = jaxga.problems.get("star_rosenbrock" if name == "rosenbrock" else name, dim)
    lower, upper = EDGES.get(task.problem, (problem.lower, problem.upper))
    watch = task.method == "model1" and task.problem in ARCHIVE_FUNCTIONS
    with enable_x64():
        algo = _algorithm(task.method, name, np.full(dim, lower), upper)
        record = _admitted if watch else None
        result = task.run(algo, problem.f, max_evals=BUDGET, target=TARGET, record=record)
    details = {"best": _rounded(result.fun), "curve": _median_curve(result.history)}
    if watch:
        details["renewal"] = _renewal_curve(result.history, algo.batch_size)
    published = dict(zip(FUNCTIONS, _PUBLISHED.get(task.method, ()), strict=False))
    return task.cell(result.nfev, result.success, published.get(task.problem), **details)


def _algorithm(method: str, function: str, lower: Any, upper: Any) -> jaxga.Algorithm:
    box = jaxga.spaces.Bounded(lower, upper)
    if method == "undx-mgg":  # 100 crossovers make 200 children.
        size = 50 if function in ("rosenbrock", "ridge") else 300
        return jaxga.MGG(box, population_size=size, children=200)
    if method == "erase10":
        return jaxga.DPMBGA(box, model=1, erase_interval=ERASE_INTERVAL)
    if method == "bem":
        wider = jaxga.spaces.Mirrored(lower, upper, extension=BEM_EXTENSION, repair="clip")
        return jaxga.DPMBGA(wider)
    return jaxga.DPMBGA(box, model=MODELS.index(method) + 1)


def _admitted(state: jaxga.State) -> Any:
    return state.search.groups[0].archive.admitted.mean()


def _median_curve(history: Any) -> dict[str, Any]:
    """The median best value against evaluations, until it reaches the target."""
    nfev, slots = np.unique(history.nfev.max(axis=0), return_index=True)
    median = np.maximum(np.median(history.fun, axis=0)[slots], TARGET)
    shown = np.count_nonzero(median > TARGET) + 1
    return {"nfev": nfev[:shown], "value": _rounded(median[:shown])}


def _renewal_curve(history: Any, batch_size: int) -> dict[str, Any]:
    """The points that enter an island's archive in a generation, over the trials still running."""
    generations = np.diff(history.nfev).sum(axis=0) / batch_size
    entered, ran = np.diff(history.recorded).sum(axis=0), generations > 0
    nfev = history.nfev.max(axis=0)[1:]
    return {"nfev": nfev[ran], "value": _rounded(entered[ran] / generations[ran])}


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.3g}") for value in values]
