"""`restore`, for the states and results that users saved themselves."""

import reprlib
from collections.abc import Mapping
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._engine.history import History
from jaxga._engine.records import Offer, Score
from jaxga._engine.result import Result
from jaxga._pytree import Frozen
from jaxga._runtime.versions import enable_x64, x64_enabled
from jaxga._stored.fields import Fields, MisfitError, filled, named, under
from jaxga._stored.upgrading import upgraded
from jaxga.algorithms.base import Algorithm, State, as_written, first_state, margin_count, offered


@overload
def restore(algo: Algorithm, stored: State) -> State: ...
@overload
def restore(algo: Algorithm, stored: Result) -> Result: ...
@overload
def restore(algo: Algorithm, stored: Mapping[str, Any]) -> Any: ...
def restore(algo: Algorithm, stored: State | Result | Mapping[str, Any]) -> State | Result:
    """Returns a `State` or a `Result` that any release stored, ready for `algo` to go on from.

    An algorithm's private state may change between releases, and this converts it. The best
    point, the counts, the history and the population are kept.

    Args:
        algo: The algorithm that made it, with the same space and sizes.
        stored: A state or a result, or a stack of them: unpickled, or as the nested dicts that
            Orbax restores when it is given no template.

    >>> import pickle, jax, jaxga
    >>> algo = jaxga.MGG(jaxga.spaces.Bounded([-5, -5], [5, 5]))
    >>> saved = pickle.dumps(algo.init(jax.random.key(0)))
    >>> state = jaxga.restore(algo, pickle.loads(saved))
    >>> state.population.shape
    (100, 2)
    """
    if not isinstance(algo, Algorithm):
        raise TypeError(f"algo must be an algorithm such as jaxga.CHC(space), got {algo!r}")
    parts = _parts(stored)
    is_state = {"best_x", "best_fitness", "nit", "asked"} <= parts.keys()
    if not is_state and not {"x", "fun", "history", "candidates"} <= parts.keys():
        raise TypeError(
            "stored must be a State or a Result, as pickle.load or Orbax's restore returns it, "
            f"got {reprlib.repr(stored)}"
        )
    try:
        with enable_x64(algo.space.dtype == np.float64 or x64_enabled()):
            return _state(algo, parts) if is_state else _result(algo, parts)
    except MisfitError as error:
        raise ValueError(
            f"the stored state does not fit this {type(algo).__name__}, as {error}: build the "
            "algorithm as it was then, or upgrade jaxga if a later release stored it"
        ) from None


def _state(algo: Algorithm, parts: dict[str, Any]) -> State:
    fields = named(parts)
    if (dtype := fields["best_fitness"].dtype) != algo.space.dtype:
        raise MisfitError(f"it is in {dtype} and the space in {algo.space.dtype}")
    if (score := parts.get("best_score")) is not None:
        parts["best_score"] = score = Score(**score) if isinstance(score, Mapping) else score
        algo = offered(algo, Offer(margin_count(score)))
    blank = _blank(algo, fields)
    fields = upgraded(algo, fields)
    state = filled(blank, fields, fields["nit"].shape)
    if unknown := under(fields, "search").keys() - named(blank.search).keys():
        raise MisfitError(f"it has an unknown field search/{min(unknown)}")
    # Fields such as best_aux depend on the run, so a blank state does not show them.
    of_the_run = {
        name: part
        for name, part in parts.items()
        if part is not None and getattr(blank, name, None) is None
    }
    return jax.tree.map(jnp.asarray, state.replace(**_known(State, of_the_run)))


def _blank(algo: Algorithm, fields: Fields) -> State:
    """The shapes of one state of such a run. They depend on whether it had an `x0`."""
    x0 = None
    if "x0" in fields:
        rows = fields["x0"].shape[fields["nit"].ndim : -1]
        x0 = jax.ShapeDtypeStruct((*rows, algo.space.dim), algo.space.dtype)
    return jax.eval_shape(first_state, algo, jax.random.key(0), x0)


def _result(algo: Algorithm, parts: dict[str, Any]) -> Result:
    blank = jax.eval_shape(algo.space.unflatten, algo.space.lower)
    rows = parts["fun" if parts.get("on_front") is None else "on_front"].shape
    x = as_written(algo.space, filled({"x": blank}, named(parts), rows)["x"])
    state = None if parts.get("state") is None else _state(algo, _parts(parts["state"]))
    history = History(**{"recorded": None} | _parts(parts["history"]))
    return Result(**_known(Result, parts) | {"x": x, "history": history, "state": state})


def _known(kind: type[Frozen], parts: dict[str, Any]) -> dict[str, Any]:
    if unknown := parts.keys() - kind._field_names():
        raise MisfitError(f"it has an unknown field {min(unknown)}")
    return parts


def _parts(stored: Any) -> dict[str, Any]:
    return dict(stored if isinstance(stored, Mapping) else getattr(stored, "__dict__", {}))
