"""`log=`: variables that are searched by their logarithms."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxga._pytree import Frozen


class LogScale(Frozen):
    """Maps the searched vector to the user's variables. Those that are not `marked` are equal."""

    marked: Any
    first: Any  # The least and the greatest value that each variable may take.
    last: Any
    step: Any
    # Rows of values that must come back to the last bit, which exp(log(x)) does not promise.
    exact: Any

    def logarithms(self, x: np.ndarray) -> np.ndarray:
        """Returns the searched vector for the user's flat x."""
        return np.where(self.marked, np.log(np.where(self.marked, x, 1)), x)

    def __call__(self, vectors: Any) -> Any:
        xp = np if isinstance(vectors, np.ndarray) else jnp
        marked, first, last, step = (
            xp.broadcast_to(each, vectors.shape)
            for each in (self.marked, self.first, self.last, self.step)
        )
        x = xp.exp(xp.where(marked, vectors, 0))
        if xp is np:
            for row in self.exact:
                x = np.where(vectors == self.logarithms(row), row, x)
        x = xp.where(step > 0, xp.round(x / xp.where(step > 0, step, 1)) * step, x)
        return xp.where(marked, xp.clip(x, first, last).astype(vectors.dtype), vectors)
