"""What a search keeps of each point's score, and the result that has a row a member."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._engine.ranking import Ranking, violations
from jaxga._engine.records import Score
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.fronts.sorting import on_first_front
from jaxga.algorithms.islands import IslandSearch
from jaxga.spaces import Extended

if TYPE_CHECKING:
    from jaxga._engine.result import Result


class Standing(NamedTuple):
    """A score without NaN, and of the same shape for any number of constraints."""

    values: Array  # All +inf where one was NaN or unknown.
    violation: Array  # The total: 0 for a feasible point with values, and +inf for a failed one.
    maxcv: Array

    @classmethod
    def of(cls, score: Score) -> "Standing":
        values = score.values
        known = jnp.ones(len(values), bool) if score.known is None else score.known
        valued = known & ~jnp.isnan(values).any(axis=1)
        excess = jnp.zeros_like(values) if score.margins is None else violations(score.margins)
        total = excess.sum(axis=1)
        # The host does not call f at an infeasible point, which still ranks by its violation.
        violation = jnp.where(valued | (known & (total > 0)), total, jnp.inf)
        maxcv = excess.max(axis=1, initial=0)
        return cls(jnp.where(valued[:, None], values, jnp.inf), violation, maxcv)


class FrontAlgorithm(Algorithm, static=("objectives",)):
    """An algorithm for an f that returns a vector. It learns from whole scores only."""

    objectives: int

    def _set_objectives(self, objectives: int) -> None:
        if isinstance(self.space, Extended):
            raise ValueError(
                "an Extended space blends the values of several points, and a blend is on no "
                "front: use another space, such as Quotient"
            )
        self.objectives = _checks.count("objectives", objectives, 2)

    @property
    def _objectives(self) -> int:
        return self.objectives

    def update(self, key: Array, search: Any, genes: Array, fitness: Array) -> Any:
        """Returns the search state after these genes. `fitness` has a column an objective."""
        if fitness.shape != (len(genes), self.objectives):
            raise ValueError(
                f"fitness must have shape {(len(genes), self.objectives)}, a column for each "
                f"objective, but has shape {fitness.shape}"
            )
        return self._learn(key, search, genes, fitness[:, 0], Score(fitness))


class MemberRanking(Ranking):
    """Reports the last population, on one island or on many, and marks its front."""

    def finished(self, result: "Result", algo: Algorithm) -> "Result":
        if result.aux is not None:
            raise ValueError(
                "a population of several objectives keeps no aux: drop has_aux, and compute aux at "
                "result.x with jax.vmap(f)"
            )
        search = result.state.search
        values, feasible = search.fitness, _of_members(search, "violation") == 0
        on_front = jnp.vectorize(on_first_front, signature="(n,m),(n)->(n)")(values, feasible)
        return result.replace(
            x=algo.space.unflatten(algo.space.decode(search.population)),
            fun=values,
            on_front=on_front,
            maxcv=None if result.maxcv is None else _of_members(search, "maxcv"),
            success=result.success & (on_front & jnp.isfinite(values).all(axis=-1)).any(axis=-1),
        )


def _of_members(search: Any, name: str) -> Array:
    """Reads a field that has one number a member, in the order of `search.population`."""
    return search._of_members(name) if isinstance(search, IslandSearch) else getattr(search, name)


MEMBER_RANKING = MemberRanking()
