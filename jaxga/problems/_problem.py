"""Test functions together with their usual boxes and their optima."""

from typing import NamedTuple

import numpy as np

from jaxga import _checks
from jaxga._objective import Objective
from jaxga.problems import _functions as functions


class Problem(NamedTuple):
    """An objective, a box, a point of the box where the objective is least, and its value there."""

    f: Objective
    lower: np.ndarray
    upper: np.ndarray
    x_opt: np.ndarray
    f_opt: float


# Half the width of the box, which is centred on 0, and the optimum's coordinates.
_STANDARD = {
    "ackley": (5.0, 0.0),
    "floor_sum": (5.12, -5.12),
    "griewank": (512.0, 0.0),
    "himmelblau": (5.0, (3.0, 2.0)),
    "rastrigin": (5.12, 0.0),
    "ridge": (64.0, 0.0),
    "rosenbrock": (2.048, 1.0),
    "schwefel": (512.0, functions.SCHWEFEL_OPTIMUM),
    "sphere": (5.12, 0.0),
    "star_rosenbrock": (2.048, 1.0),
    "step": (5.12, 0.0),
}


def get(name: str, dim: int) -> Problem:
    """Returns the test function of this name, in `dim` variables, on its usual box.

    >>> import jaxga
    >>> problem = jaxga.problems.get("rosenbrock", 3)
    >>> problem.upper.tolist(), float(problem.f(problem.x_opt))
    ([2.048, 2.048, 2.048], 0.0)
    """
    half_width, optimum = _STANDARD[_checks.choice("name", name, _STANDARD)]
    dim = _checks.count("dim", dim, *((2, 2) if name == "himmelblau" else (1,)))
    upper = np.full(dim, half_width)
    least = -6.0 * dim if name == "floor_sum" else 0.0
    return Problem(getattr(functions, name), -upper, upper, np.full(dim, optimum), least)
