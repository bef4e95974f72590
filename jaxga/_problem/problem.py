"""The user's problem, apart from how it is searched."""

import dataclasses
import inspect

import numpy as np

from jaxga._engine.ranking import is_capped
from jaxga._objective import Args, Form
from jaxga._problem.constraints import OWN_LIMITS, Constraint
from jaxga._problem.variables import Variables


@dataclasses.dataclass(frozen=True)
class Problem:
    """An objective with its arguments, direction and constraints."""

    form: Form
    args: tuple[object, ...]
    variables: Variables
    sign: float | np.ndarray  # −1 to maximise: the search always lowers sign · f.
    constraints: tuple[Constraint, ...]
    noisy: bool = False  # Whether f may give two values at one point, by its key or otherwise.

    @property
    def limits(self) -> tuple[Constraint, ...]:
        """The constraints, and after them one for the values that a `Constrained` f returns."""
        return self.constraints + (OWN_LIMITS,) * self.form.constrained

    @property
    def leading_sign(self) -> float:
        """That of the only objective, or of the first."""
        return float(np.ravel(self.sign)[0])

    def values(self, fitness: np.ndarray) -> np.ndarray:
        """Returns f in the user's sign, and the worst value for a point that is infeasible."""
        if self.limits:
            fitness = np.where(is_capped(fitness), np.inf, fitness)
        return self.leading_sign * fitness.astype(np.float64)

    def margins(self, values: list[np.ndarray]) -> np.ndarray:
        """Joins the margins of all the `limits`, given the values of each."""
        pairs = zip(self.limits, values, strict=True)
        return np.concatenate([each.margins(own) for each, own in pairs], axis=-1)

    def is_feasible(self, values: list[np.ndarray]) -> bool:
        """Says whether one point's values meet all the `limits`."""
        return not self.limits or bool((self.margins(values) <= 0).all())

    def largest_violation(self, values: list[np.ndarray]) -> float:
        """Of one point's values, with no tolerance for an equality."""
        return max(map(Constraint.largest_violation, self.limits, values), default=0.0)


def read_args(args: Args, form: Form) -> tuple[object, ...]:
    """Returns f's further arguments. As in SciPy, None stands for none, unless f takes one."""
    if isinstance(args, tuple | list):
        return args if isinstance(args, tuple) else tuple(args)
    if args is None:
        try:
            inspect.signature(form.function).bind(*[None] * (2 + form.noisy))
        except (TypeError, ValueError):
            return ()
    return (args,)
