"""The regression of Table 7: ŷ = c₀ + Σ cᵢxᵢ + Σ cᵢⱼxᵢxⱼ over i < j, with bounded coefficients."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.xla import matmul

LOWER, UPPER = 0.0, 100.0


class Regression:
    """The sum of squared errors for samples whose last column is y, all min-max scaled.

    With [A y] = QR, the error ‖Ac − y‖² equals ‖R (c, −1)‖², so its cost does not grow with the
    number of samples.
    """

    def __init__(self, samples: np.ndarray, names: Sequence[str]) -> None:
        spans = np.ptp(samples, axis=0)
        if not spans.all():
            raise ValueError(
                f"column {names[spans.argmin()]} has the same value in every row, so it cannot be "
                "min-max scaled: use the whole data set"
            )
        *inputs, target = ((samples - samples.min(axis=0)) / spans).T
        products = [a * b for a, b in itertools.combinations(inputs, 2)]
        columns = np.column_stack([np.ones(len(samples)), *inputs, *products, target])
        factor = np.linalg.qr(columns).R
        self.samples, self.dim = len(samples), factor.shape[1] - 1
        self._design, self._target = factor[:, :-1], factor[:, -1]

    def __call__(self, coefficients: Array) -> Array:
        design, target = (
            jnp.asarray(a, coefficients.dtype) for a in (self._design.T, self._target)
        )
        return jnp.sum((matmul(coefficients, design) - target) ** 2)

    def least_error(self) -> float:
        """The true optimum within the bounds, by an active-set method."""
        from scipy.optimize import lsq_linear  # Slow to import, and only needed here.

        fit = lsq_linear(self._design, self._target, (LOWER, UPPER), method="bvls", max_iter=10_000)
        return 2 * float(fit.cost)
