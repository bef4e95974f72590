"""What `pareto` returns, and how it is made from evaluated points."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxga._search.front.hypervolume import hypervolume
from jaxga._search.front.points import front_rows, scaled, thinned
from jaxga._search.result import MinimizeResult
from jaxga.algorithms.fronts.archive import cap_for

_REFERENCE = 1.1
_TIE_WEIGHT = 1e-6


class ParetoResult(MinimizeResult):
    """The outcome of `pareto`. A field is both a key and an attribute.

    Attributes:
        x, fun: The feasible points that no other evaluated point dominates, and f there, a row a
            point, from the best in the first objective to the worst. If there are none, the one
            row is the least infeasible point.
        cap: The most rows there can be. A larger front is thinned evenly, and keeps its ends.
        maximize: For each objective, whether higher is better.
        maxcv: With constraints, the largest violation in each row: 0 if it is feasible.
        success: Whether there is a front, its values are finite, and nothing halted the search.
        status, message, nfev, nit, compiled: As in `MinimizeResult`.
    """

    _points: Sequence[Any]  # Each x by itself, in the form that f takes. It is no key.

    def hypervolume(self, reference: ArrayLike | None = None) -> float:
        """Returns the volume of the values that the front dominates, up to a reference point.

        It is exact for up to three objectives. For more, with many points, it is an estimate.

        Args:
            reference: The worst value of interest in each objective, in f's units and signs. Give
                one to compare fronts. Without it, each objective is scaled from 0 at the front's
                best to 1 at its worst, and the result is a share of the box from 0 to 1.1.
        """
        values = self._lower_is_better()
        values = values[(values < np.inf).all(axis=1) & (self.get("maxcv", 0) == 0)]
        if reference is not None:
            signs = np.where(self.maximize, -1, 1)
            return hypervolume(values, signs * self._for_each_objective("reference", reference))
        corner = np.full(values.shape[1], _REFERENCE)
        return hypervolume(scaled(values), corner) / float(corner.prod())

    def compromise(self, weights: ArrayLike | None = None) -> MinimizeResult:
        """Returns the `x`, `fun` and `row` of the point whose worst objective is least bad.

        That point minimises maxᵢ wᵢzᵢ, where zᵢ runs from 0 at the front's best value of objective
        i to 1 at its worst (Wierzbicki, 1980).

        Args:
            weights: How much each objective matters. The default is equal weights.
        """
        values = self._lower_is_better()
        if not ((values < np.inf).all(axis=1) & (self.get("maxcv", 0) == 0)).any():
            raise ValueError(f"there is no front to choose from. {self.get('message', '')}".strip())
        given = np.ones(values.shape[1]) if weights is None else weights
        shares = self._for_each_objective("weights", given)
        if (shares < 0).any() or not shares.any():
            raise ValueError(f"weights must be at least 0, and not all 0, got {weights!r}")
        shortfalls = scaled(values)
        worst = (shortfalls * shares / shares.max()).max(axis=1)
        row = int(np.argmin(worst + _TIE_WEIGHT * shortfalls.sum(axis=1)))
        return MinimizeResult(x=copy.copy(self._points[row]), fun=self.fun[row].copy(), row=row)

    def _lower_is_better(self) -> np.ndarray:
        return np.where(self.maximize, -self.fun, self.fun)

    def _for_each_objective(self, name: str, given: ArrayLike) -> np.ndarray:
        count = len(self.maximize)
        try:
            numbers = np.asarray(given, float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.shape != (count,) or not np.isfinite(numbers).all():
            raise ValueError(
                f"{name} must hold a finite number for each of the {count} objectives, "
                f"got {given!r}"
            )
        return numbers


def reported_rows(values: np.ndarray, maxcv: np.ndarray | None, signs: np.ndarray) -> np.ndarray:
    """Returns the rows of the thinned front, in order; failing that, the least infeasible row.

    `values` is (points, objectives), in f's own signs, and NaN where f failed or was not called.
    """
    feasible = np.ones(len(values), bool) if maxcv is None else maxcv == 0
    lower = np.where(feasible[:, None], values * signs, np.nan)
    rows = front_rows(lower)
    if len(rows) or not len(values):
        return rows[thinned(lower[rows], cap_for(len(signs)))]
    return np.argsort(np.zeros(1) if maxcv is None else maxcv, kind="stable")[:1]


def front_result(
    x_at: Callable[[Any], Any],
    values: np.ndarray,
    maxcv: np.ndarray | None,
    signs: np.ndarray,
    *,
    success: bool = True,
    **fields: Any,
) -> ParetoResult:
    """Returns the result for any evaluated points.

    Args:
        x_at: Gives x for the number of a row, and a stack of them for an array of numbers.
        values, maxcv, signs: As for `reported_rows`.
        success: False overrides what the front itself shows.
        fields: Such as `status`, `message` and `nfev`.
    """
    rows = reported_rows(values, maxcv, signs)
    result = ParetoResult(x=x_at(rows), fun=np.array(values[rows], float))
    success = success and len(rows) > 0 and bool(np.isfinite(result.fun).all())
    if maxcv is not None:
        result.maxcv = np.array(maxcv[rows], float)
        success = success and bool((result.maxcv == 0).all())
    result.update(success=success, **fields, cap=cap_for(len(signs)), maximize=signs < 0)
    is_plain = isinstance(result.x, np.ndarray)
    vars(result)["_points"] = result.x if is_plain else [x_at(row) for row in rows]
    return result
