"""Passes a user's function to `jit` by what it computes, not by its identity.

Keyed on identity, a cache compiles again for each new lambda, and serves old values once a variable
that the function reads has changed. So we trace on every call, which takes milliseconds. The
arrays and numbers that the function reads become arguments, and its code selects the program.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxga._pytree import Frozen
from jaxga._runtime import code as codes
from jaxga._runtime import doubts
from jaxga._runtime.digest import is_part_of_jax
from jaxga._runtime.indices import check_indices
from jaxga._runtime.internals import forget_traces, source_of
from jaxga._runtime.reach import Snapshot
from jaxga._runtime.watching import Events, watching


class Traced(Frozen, static=("code", "output")):
    """A function of fixed argument shapes, as a pytree whose leaves are all that it reads."""

    code: codes.Code
    output: Any  # The structure of its result.
    data: codes.Data

    @property
    def calls_host(self) -> bool:
        """Whether the function has callbacks, so that calling it once too often could be seen."""
        return any("callback" in name or name == "debug_print" for name in self.code.operations)

    def __call__(self, *args: Any) -> Any:
        return jax.tree.unflatten(self.output, self.code(self.data, jax.tree.leaves(args)))


def trace(
    fn: Callable[..., Any],
    *examples: Any,
    check: Callable[[Any], Any] | None = None,
    of_point: bool = False,
    vet: bool = False,
) -> Traced:
    """Traces `fn` for arguments shaped like `examples`.

    Args:
        fn, examples: What to trace.
        check: May refuse or convert its result.
        of_point: Whether the last argument is x, past whose end `fn` must not read.
        vet: Whether to raise or warn if the trace is in doubt, as `doubts` does.
    """
    before, seen = Snapshot(fn, quick=True), list[Events]()

    def attempt() -> tuple[Any, Any]:
        def fresh(*args: Any) -> Any:  # A new function each time, so JAX has no trace of it.
            with watching() as events:
                seen.append(events)
                return check(fn(*args)) if check else fn(*args)

        try:
            return jax.make_jaxpr(fresh, return_shape=True)(*examples)
        finally:
            before.take_back_tracers(appended=False)

    closed, shapes = attempt()
    if bodies := _named_bodies(closed.jaxpr, before.objects):
        # JAX keeps the trace of a loop's body for as long as that function lives, with the values
        # that its globals had then. We want neither to use such a trace nor to leave one behind.
        del closed
        forget_traces(bodies)
        closed, shapes = attempt()
        forget_traces(bodies)
    code, data = codes.split(closed)
    if of_point and code.operations & {"dynamic_slice", "gather"}:
        check_indices(closed)
    if vet:
        doubts.vet(closed.jaxpr, before, seen[-1])
    return Traced(code=code, output=jax.tree.structure(shapes), data=data)


def _named_bodies(jaxpr: Any, objects: list[Any]) -> list[Any]:
    """Finds the functions among `objects` that served as the body of a loop or a branch."""
    sources = {
        body.debug_info.func_src_info
        for body in codes.nested(jaxpr)
        if not body.debug_info.traced_for.startswith(("jit", "custom_"))
        and not is_part_of_jax(body)
    }
    return [item for item in objects if sources and callable(item) and source_of(item) in sources]


def traces_in(tree: Any) -> list[Traced]:
    """Returns every traced function in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]
