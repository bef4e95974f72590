import jax
import numpy as np
import pytest

from jaxga import Separable, problems
from jaxga._runtime.versions import enable_x64

TAU = 2 * np.pi
TEXTBOOK = {
    "ackley": lambda x: (
        20 + np.e - 20 * np.exp(-0.2 * np.mean(x**2) ** 0.5) - np.exp(np.mean(np.cos(TAU * x)))
    ),
    "floor_sum": lambda x: np.floor(x).sum(),
    "griewank": lambda x: 1 + x @ x / 4000 - np.cos(x / np.sqrt([1, 2, 3])).prod(),
    "himmelblau": lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2,
    "rastrigin": lambda x: 30 + np.sum(x**2 - 10 * np.cos(TAU * x)),
    "ridge": lambda x: x[0] ** 2 + (x[0] + x[1]) ** 2 + x.sum() ** 2,
    "rosenbrock": lambda x: sum(
        100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in (0, 1)
    ),
    "schwefel": lambda x: 3 * 418.9828872724338 - x @ np.sin(np.sqrt(abs(x))),
    "sphere": lambda x: x @ x,
    "star_rosenbrock": lambda x: sum(
        100 * (x[0] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in (1, 2)
    ),
    "step": lambda x: np.sum(np.floor(x + 0.5) ** 2),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_values_and_optimum(name):
    problem = problems.get(name, 2 if name == "himmelblau" else 3)
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (200, len(problem.lower)))
    expected = [TEXTBOOK[name](point) for point in x]
    with enable_x64():
        least, *values = np.asarray(jax.jit(jax.vmap(problem.f))(np.vstack([problem.x_opt, x])))
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    assert least == pytest.approx(problem.f_opt, abs=1e-11)
    assert least <= min(values)


def test_rastrigin_keeps_its_precision_in_float32():
    value = problems.rastrigin(np.float32([1e-6]))
    assert value == pytest.approx((1 + 20 * np.pi**2) * 1e-12, rel=1e-5, abs=0)


def test_shifts_and_rotations():
    x, matrix = np.float32([1, 2, 3]), problems.random_rotation(3)
    moved = problems.shifted(problems.sphere, [1, 2, 0])
    assert isinstance(moved, Separable)
    assert moved(x) == 9
    assert problems.rotated(problems.sphere, matrix)(x) == pytest.approx(14)
    assert problems.rotated(problems.ridge, matrix)(x) == pytest.approx(problems.ridge(x @ matrix))
