"""A goodness-of-fit test for counts that are independent between groups, but not within them.

Pearson's χ² would count the thousands of samples of one converged run as independent evidence, and
call every optimiser biased. Here the evidence is that *different* groups deviate from uniform in
the same direction. The statistic is the sum of the inner products of the groups' residuals. It is
compared with the same sum after each group is multiplied by an independent normal number, which
destroys any shared direction (the wild bootstrap for a degenerate U-statistic).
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
    """P(Σ wᵢzᵢ² > value) for standard normal z, by the saddlepoint approximation."""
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
