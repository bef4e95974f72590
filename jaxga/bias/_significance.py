"""A goodness-of-fit test for counts that are independent between groups, but not within them.

Pearson's χ² would treat a converged run's thousands of samples as thousands of witnesses. Here the
evidence is that *different* groups deviate in the same direction: the statistic sums the inner
products of their residuals, and its null law is that of the same sum under independent normal
multipliers (the wild bootstrap for a degenerate U-statistic).
"""

import numpy as np


def p_value(residuals: np.ndarray) -> float:
    """Tests that the independent rows of (groups, cells) have mean zero."""
    products = residuals @ residuals.T
    np.fill_diagonal(products, 0)
    if not products.any():
        return 1.0
    products /= np.linalg.norm(products)
    return chi_squared_mixture_tail(np.linalg.eigvalsh(products), products.sum())


def chi_squared_mixture_tail(weights: np.ndarray, value: float) -> float:
    """P(Σ wᵢzᵢ² > value) for standard normals and weights of both signs, by the saddlepoint."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    def slope(t: float) -> float:
        return np.sum(weights / (1 - 2 * t * weights)) - value

    inside = 0.5 * (1 - 1e-12)
    t = brentq(slope, inside / weights.min(), inside / weights.max(), xtol=1e-14)
    if abs(t) * np.linalg.norm(weights) < 1e-4:  # At the mean, the formula below is 0 / 0.
        return float(ndtr(-8 * np.sum(weights**3) / (6 * (2 * np.sum(weights**2)) ** 1.5)))
    w = np.sign(t) * np.sqrt(2 * t * value + np.sum(np.log1p(-2 * t * weights)))
    v = t * np.sqrt(2 * np.sum((weights / (1 - 2 * t * weights)) ** 2))
    return float(ndtr(-(w + np.log(v / w) / w)))
