"""What the meter reports."""

import dataclasses

import numpy as np

_LEVEL = 0.001


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Where samples landed along each variable, from its lower bound (0) to its upper bound (1).

    Pinned variables are left out. A sample on a grid is spread over the interval that rounds to
    it. Genes in the strip of an `Extended` space count only toward `on_boundary`.

    Attributes:
        density: For equal bins, the samples' density over all variables. Uniform is 1.
        stderr: The standard error of each bin's density.
        edge_to_center: The samples in the outer 5% at both ends, over those in the middle 10%.
        on_boundary: The share of continuous coordinates that are evaluated exactly on a bound.
        p_value: For the hypothesis that every variable, taken alone, is uniform over the bins.
        samples: The number of points measured.
    """

    density: np.ndarray
    stderr: np.ndarray
    edge_to_center: float
    on_boundary: float
    p_value: float
    samples: int

    @property
    def biased(self) -> bool:
        """Whether `p_value` is below 0.001."""
        return self.p_value < _LEVEL

    def __repr__(self) -> str:
        return (
            f"Report(biased={self.biased}, p_value={self.p_value:.2g}, "
            f"edge_to_center={self.edge_to_center:.3f}, on_boundary={self.on_boundary:.4f}, "
            f"samples={self.samples})"
        )
