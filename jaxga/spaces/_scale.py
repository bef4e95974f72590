"""Variables that are not searched in their own units: logarithmic ones, and very wide ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxga._checks import is_traced
from jaxga._kinds.base import Domain, Genes
from jaxga._pytree import Frozen
from jaxga.spaces._box import Box, read_mask, refuser

Numbers = TypeVar("Numbers", np.ndarray, jax.Array)


class Scale(Frozen):
    """Maps genes to the user's numbers, with an entry a variable in each field.

    x is exp(gene) where `log` holds, unit · sinh(sinh(gene)) where `unit` is positive, and
    otherwise the gene. A scaled variable's grid is uneven, so its gene is continuous, and x is
    rounded.
    """

    log: Genes
    unit: Genes | None
    lower: Genes
    upper: Genes
    step: Genes
    # Rows of numbers that must come back to the last bit, which exp(log(x)) does not promise, and
    # their genes. The first two are the least and the greatest value that a variable may take.
    exact: Genes
    exact_genes: Genes

    @property
    def marked(self) -> Genes:
        """Which variables are scaled."""
        return self.log if self.unit is None else self.log | (self.unit > 0)

    def genes(self, x: Numbers) -> Numbers:
        """Returns the genes of flat points."""
        xp: Any = jnp if is_traced(x, self) else np
        log = xp.broadcast_to(self.log, x.shape)
        genes = xp.where(log, xp.log(xp.where(log, x, 1)), x)
        if self.unit is None:
            return genes
        unit = xp.broadcast_to(self.unit, x.shape)
        with np.errstate(over="ignore"):
            ratio = xp.nan_to_num(x / xp.where(unit > 0, unit, 1))
        return xp.where(unit > 0, xp.arcsinh(xp.arcsinh(ratio)), genes)

    def of_grids(self, dtype: np.dtype) -> "Scale | None":
        """Returns just what rounds the scaled variables to their grids, or None if none has one."""
        if not (self.marked & (self.step > 0)).any():
            return None
        bare = self.replace(exact=self.exact[:2], exact_genes=self.exact_genes[:2])
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda each: each.astype(dtype), bare).replace(log=self.log)

    def __call__(self, genes: Numbers) -> Numbers:
        xp: Any = np if isinstance(genes, np.ndarray) and not is_traced(self) else jnp
        most = float(np.finfo(genes.dtype).max)

        def spread(numbers: Genes, dtype: DTypeLike = genes.dtype) -> Genes:
            numbers = xp.asarray(numbers, dtype)
            return numbers if xp is np else jnp.broadcast_to(numbers, genes.shape)

        log, marked = spread(self.log, bool), spread(self.marked, bool)
        with np.errstate(over="ignore"):
            smooth = xp.exp(xp.where(log, genes, 0))
            if self.unit is not None:
                far = spread(self.unit) * xp.sinh(xp.sinh(xp.where(marked & ~log, genes, 0)))
                smooth = xp.where(log, smooth, far)
            x = smooth = xp.clip(smooth, -most, most)
            for row in range(len(self.exact) if xp is np else min(len(self.exact), 3)):
                x = xp.where(genes == spread(self.exact_genes[row]), spread(self.exact[row]), x)
            step = spread(self.step)
            x = xp.where(step > 0, xp.round(x / xp.where(step > 0, step, 1)) * step, x)
            x = xp.clip(x, spread(self.exact[0]), spread(self.exact[1]))
        if xp is jnp:  # These last bits must not hide the slope at a bound, or at x0.
            slope = jnp.where(step > 0, 0, smooth - jax.lax.stop_gradient(smooth))
            x = jax.lax.stop_gradient(x) + slope
        return xp.where(marked, x, genes)


def rescaled(
    box: Box,
    log: Any,
    name: Callable[[int], str],
    unit: np.ndarray | None = None,
    x0: np.ndarray | None = None,
) -> tuple[Domain, Scale | None]:
    """Returns the domain of the genes, and their scale unless they are the user's own numbers."""
    xp: Any = jnp if is_traced(box, log) else np
    step, first, last = box.grid or (xp.zeros_like(box.lower), box.lower, box.upper)
    log = read_mask("log", log, len(step), jnp if is_traced(log) else np)
    if log is None and unit is None:
        return Domain(box.lower, box.upper, step, periodic=box.periodic), None
    if log is None:
        log = np.zeros(len(step), bool)
    elif xp is np:
        refuse = refuser(box.lower, box.upper, name)
        refuse(log & (box.lower <= 0), "with log=True, its lower bound must be above 0")
        if box.periodic is not None:
            refuse(log & box.periodic, "with log=True, it cannot be periodic too")

    exact = xp.vstack([first, last] if x0 is None else [first, last, x0])
    scale = Scale(log=log, unit=unit, lower=box.lower, upper=box.upper, step=step, exact=exact)
    scale = scale.replace(exact_genes=exact)
    marked, margin = scale.marked, xp.where(first < last, step / 2, 0)
    lower = scale.genes(xp.where(marked, first - margin, box.lower))
    upper = scale.genes(xp.where(marked, last + margin, box.upper))
    domain = Domain(lower, upper, xp.where(marked, 0, step), periodic=box.periodic)
    return domain, scale.replace(exact_genes=scale.genes(exact))
