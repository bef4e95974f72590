"""The state of a portfolio."""

import numpy as np
from jax import Array

from jaxga._kernels.packing import unpack
from jaxga._pytree import Frozen
from jaxga.algorithms.de import DESearch
from jaxga.algorithms.descent import DescentState
from jaxga.algorithms.es.gaussian import Draw, Gaussian
from jaxga.algorithms.portfolio.control import Control, Window


class PortfolioState(Frozen):
    """Every searcher's state. The population is that of the DE on blocks of variables."""

    population: Array
    fitness: Array
    gaussian: Gaussian
    draw: Draw
    adaptive: DESearch
    descent: DescentState
    best_genes: Array
    packed_control: Array
    packed_window: Array

    @property
    def control(self) -> Control:
        return unpack(self.packed_control, Control.begin(self.packed_control.dtype))

    @property
    def window(self) -> Window:
        zero = np.int32(0)
        return unpack(self.packed_window, Window.begin(zero, zero, self.packed_window.dtype))
