"""Real and whole numbers."""

import dataclasses
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxga import _checks
from jaxga._kinds.base import Coding, Domain, Genes, Variable
from jaxga._plain import refuse_units, shared_labels

MOST_EXACT = 2**53  # float64 holds every whole number up to here.


@dataclasses.dataclass(frozen=True)
class Real(Variable):
    """A real variable, lower ≤ x ≤ upper. f gets a float, or an array if a bound is one.

    Args:
        lower, upper: The bounds. In `minimize`, given `x0`, either may be None or infinite.
        log: Searches log x, for a positive variable that spans decades.
        step: Restricts x to the multiples of this step.
        periodic: Whether the two bounds are the same point, as for an angle.

    >>> import jaxga
    >>> space = jaxga.spaces.Bounded({"rate": jaxga.Real(0.25, 4, log=True)})
    >>> space.unflatten((space.lower + space.upper) / 2)
    {'rate': 1.0}
    """

    lower: ArrayLike | None
    upper: ArrayLike | None
    _: dataclasses.KW_ONLY
    log: bool = False
    step: ArrayLike | None = None
    periodic: bool = False

    def _read(self, name: str, pure: bool) -> tuple[Domain, Coding]:
        domain = _domain(name, self.lower, self.upper, self.step, self.log)
        periodic = _checks.flag(f"periodic of variable {name}", self.periodic)
        return domain._replace(periodic=periodic), Number(name, np.shape(domain.lower), False)


@dataclasses.dataclass(frozen=True)
class Integer(Variable):
    """A whole number, lower ≤ x ≤ upper. f gets an int, or an array of them if a bound is one.

    Args:
        lower, upper, log, step: As for `Real`. Both bounds are included.

    >>> import jaxga
    >>> space = jaxga.spaces.Bounded({"width": jaxga.Integer(16, 100, step=16)})
    >>> int(space.unflatten(space.decode(space.upper))["width"])
    96
    """

    lower: ArrayLike | None
    upper: ArrayLike | None
    _: dataclasses.KW_ONLY
    log: bool = False
    step: ArrayLike | None = 1

    def _read(self, name: str, pure: bool) -> tuple[Domain, Coding]:
        domain = _domain(name, self.lower, self.upper, self.step, self.log)
        if not _checks.is_traced(domain):
            narrow = pure and jax.dtypes.canonicalize_dtype(int) == np.int32
            most = 2**31 - 1 if narrow else MOST_EXACT
            sizes = np.abs([domain.lower, domain.upper])
            if ((sizes > most) & np.isfinite(sizes)).any():
                raise ValueError(
                    f"variable {name} has bounds ({self.lower}, {self.upper}), but its whole "
                    f"numbers go up to {most}: narrow them, or in minimize write None for no bound"
                )
        return domain._replace(integrality=True), Number(name, np.shape(domain.lower), True)


@dataclasses.dataclass(frozen=True)
class Number(Coding):
    """The gene itself."""

    whole: bool

    def value(self, genes: Genes) -> Any:
        if self.whole:
            genes = genes.astype(np.int64 if isinstance(genes, np.ndarray) else int)
        return genes.item() if isinstance(genes, np.ndarray) and genes.ndim == 0 else genes

    def genes(self, name: str, value: Any) -> Genes:
        refuse_units(name, value)
        genes = _numbers(value)
        if genes is None or genes.shape != self.shape:
            wanted = f"an array of shape {self.shape}" if self.shape else "a number"
            raise ValueError(f"{name} must be {wanted}, got {reprlib.repr(value)}")
        if self.whole and isinstance(genes, np.ndarray) and (genes != np.floor(genes)).any():
            raise ValueError(f"{name} must be a whole number, got {reprlib.repr(value)}")
        return genes

    def describe(self) -> str:
        return f"{'Integer' if self.whole else 'Real'}{list(self.shape) or ''}"


def _domain(name: str, lower: Any, upper: Any, step: Any, log: bool) -> Domain:
    """Returns the bounds and the step as arrays of one shape."""
    given = {"lower": lower, "upper": upper, "step": step}
    refuse_units(f"variable {name}", given)
    shared_labels({f"{key} of {name}": value for key, value in given.items()})
    arrays = []
    for (key, value), default in zip(given.items(), (-np.inf, np.inf, 0), strict=True):
        if (array := _numbers(default if value is None else value)) is None:
            raise TypeError(
                f"variable {name} has {key}={reprlib.repr(value)}, which is not a real number: "
                "for a list of options, use jaxga.Choice"
            )
        arrays.append(array)
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = ", ".join(f"{key} {array.shape}" for key, array in zip(given, arrays, strict=True))
        raise ValueError(f"variable {name} has the shapes {shapes}: make them alike") from None
    low, high, spacing = (each.__array_namespace__().broadcast_to(each, shape) for each in arrays)
    spacing = None if step is None else spacing
    return Domain(low, high, spacing, log=_checks.flag(f"log of variable {name}", log))


def _numbers(value: Any) -> Any:
    if _checks.is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
        is_text = any(isinstance(item, str | None) for item in array.flat if array.dtype == object)
        return None if array.dtype.kind in "cUS" or is_text else array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
