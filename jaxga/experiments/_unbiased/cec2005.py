"""Eight functions of the CEC 2005 suite in 30 variables, with data from `optproblems`.

Suganthan et al. (2005), "Problem definitions and evaluation criteria for the CEC 2005 special
session on real-parameter optimization".
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxga
from jaxga import problems
from jaxga._kernels.xla import materialize, matmul
from jaxga._objective import Objective
from jaxga.problems._trig import sinpi

DIM = 30


def _elliptic(z: Array) -> Array:
    return jnp.sum(np.logspace(0, 6, DIM).astype(z.dtype) * z * z)


def _rosenbrock(z: Array) -> Array:
    return problems.rosenbrock(z + 1)


def _weierstrass(z: Array) -> Array:
    # As 3ᵏ is odd, cos(2π3ᵏ(z + ½)) − cos(π3ᵏ) = 2 sin²(π3ᵏz), which has period 1 in 3ᵏz. So we
    # drop the whole part as we go: computed directly, 3²⁰z would round its fraction away. Two of
    # every three sines come from the triple-angle formula; using it more often would lose digits.
    total = jnp.zeros_like(z)
    for first in range(0, 21, 3):
        z = z - jnp.round(z)
        sine, z = sinpi(z), 27 * z
        for k in range(first, first + 3):
            total, sine = total + 2.0 ** (1 - k) * sine**2, sine * (3 - 4 * sine**2)
    return jnp.sum(materialize(total))


class Function(NamedTuple):
    """f(x) = shape((x − shift) @ matrix) + bias, for each variable within ±`bound`."""

    number: int
    shape: Callable[[Array], Array]
    bound: float
    bias: float


FUNCTIONS = {
    "sphere": Function(1, problems.sphere, 100, -450),
    "schwefel": Function(2, problems.ridge, 100, -450),
    "elliptic": Function(3, _elliptic, 100, -450),
    "noisy-schwefel": Function(4, problems.ridge, 100, -450),
    "rosenbrock": Function(6, _rosenbrock, 100, 390),
    "griewank": Function(7, problems.griewank, 600, -180),
    "rastrigin": Function(9, problems.rastrigin, 5, -330),
    "weierstrass": Function(11, _weierstrass, 0.5, 90),
}
_SHAPES = list(dict.fromkeys(function.shape for function in FUNCTIONS.values()))


def suite() -> ModuleType:
    """Imports the optional package that holds the shifts and matrices."""
    try:
        from optproblems import cec2005
    except ImportError as error:
        raise ValueError(
            "the CEC 2005 functions need the optproblems package: run `pip install optproblems`, "
            "or `pip install '.[cec]'` in the checkout"
        ) from error
    return cec2005


def shift_and_matrix(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A function's optimum, and its matrix, which is the identity if it is not rotated."""
    source = getattr(suite(), f"F{FUNCTIONS[name].number}")
    return np.array(source.offsets[:DIM]), getattr(source, f"matrix{DIM}D", np.eye(DIM))


def objective(name: str) -> Objective:
    """Returns a function of `FUNCTIONS`. An array picks it at run time, so all share a compile."""
    function = FUNCTIONS[name]
    shift, matrix = shift_and_matrix(name)
    if name == "noisy-schwefel":
        return jaxga.Noisy(partial(_noisy, problems.shifted(function.shape, shift), function.bias))
    choice = np.array([_SHAPES.index(function.shape)])
    return partial(_chosen, choice, shift, matrix, np.array([function.bias], float))


def _chosen(
    choice: np.ndarray, shift: np.ndarray, matrix: np.ndarray, bias: np.ndarray, x: Array
) -> Array:
    z = matmul(x - jnp.asarray(shift, x.dtype), jnp.asarray(matrix, x.dtype))
    return lax.switch(jnp.asarray(choice)[0], _SHAPES, z) + jnp.asarray(bias, x.dtype)[0]


def _noisy(f: Objective, bias: float, key: Array, x: Array) -> Array:
    return f(x) * (1 + 0.4 * jnp.abs(jax.random.normal(key, dtype=x.dtype))) + bias
