"""Our CEC 2005 functions against the values of `optproblems`."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxga._problem.objective import trace_objective
from jaxga._runtime.versions import enable_x64
from jaxga.experiments._unbiased import cec2005 as ours
from jaxga.experiments._unbiased.cec2005 import DIM, FUNCTIONS

cec2005 = pytest.importorskip("optproblems.cec2005")


@jax.jit
def each_row(f, points):
    return jax.vmap(f)(points)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9)])
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if "noisy" not in name])
def test_equals_optproblems(name, dtype, tolerance):
    function = FUNCTIONS[name]
    reference = getattr(cec2005, f"F{function.number}")(DIM)
    optimum = np.array(reference.get_optimal_solutions()[0].phenome)
    far = np.random.default_rng(0).uniform(-function.bound, function.bound, (8, DIM))
    points = np.vstack([far, optimum + 0.01 * (far - optimum), optimum]).astype(dtype)
    with enable_x64(dtype == np.float64):
        # Traced as a run does it, so that all the functions share one program.
        values = each_row(trace_objective(ours.objective(name), DIM, dtype), points)
    expected = [reference.objective_function(point.tolist()) for point in points]
    values = np.asarray(values)
    assert values.dtype == dtype
    np.testing.assert_allclose(values, expected, rtol=tolerance)
    assert values[-1] == function.bias
    assert reference.max_bounds in (None, [function.bound] * DIM)


def test_noise_scales_the_error_by_a_half_normal():
    point = np.linspace(-90, 90, DIM, dtype=np.float32)
    keys = jax.random.split(jax.random.key(0), 4000)
    noisy = jax.jit(jax.vmap(ours.objective("noisy-schwefel").f, (0, None)))(keys, point)
    ratio = (np.asarray(noisy) + 450) / (cec2005.F2(DIM).objective_function(point.tolist()) + 450)
    assert stats.kstest(ratio, stats.halfnorm(1, 0.4).cdf).pvalue > 1e-3
