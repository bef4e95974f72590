"""Compiles `step.exchange` so that a small search starts soon, and a step costs little."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.job import Job
from jaxga._kernels.platforms import only_forms
from jaxga._runtime import compiling
from jaxga._runtime.compiling import Effort
from jaxga._runtime.one_kernel import in_one_kernel
from jaxga._search import programs
from jaxga._search.hosted import step
from jaxga._search.hosted.packing import Packing
from jaxga.algorithms.portfolio.first_descents import begins_with_descents, descends, descent_only
from jaxga.spaces import Extended

# Up to so many genes a step, unoptimised code is nearly as fast, and compiles in half the time.
_MOST_UNOPTIMISED_GENES = 110
# Larger batches are ranked by a sort, which cannot be part of a kernel.
_LARGEST_BATCH_IN_ONE_KERNEL = 256
# In place of the 1 that marks a wanted point: this step needs a searcher that was left out.
_LEFT_OUT = -1


class _Form(NamedTuple):
    """All that a compiled exchange depends on."""

    rules: Packing
    pending: Packing
    noise: step.Noise
    platform: str
    one_kernel: bool
    descent_only: bool


class Exchange:
    """Calls `step.exchange` on packed rules and trials, and returns the trials packed.

    A small search that `may_settle` often ends before `Portfolio` has run anything but descents.
    So at first only the descent is compiled. Neither program is optimised, so both round alike.
    """

    def __init__(
        self,
        job: Job,
        trials: int,
        packings: tuple[Packing, Packing],
        noise: step.Noise,
        platform: str,
        may_settle: bool,
    ) -> None:
        algo, self._effort = job.algo, programs.effort_for(job, trials)
        small = platform == "cpu" and self._effort == Effort.LIGHT and begins_with_descents(algo)
        tiny = small and trials * algo.batch_size * algo.space.dim <= _MOST_UNOPTIMISED_GENES
        if tiny:
            self._effort = Effort.ONCE
        # Following constraints calls LAPACK, and `Extended` sorts.
        plain = not job.margins and not isinstance(algo.space, Extended)
        one_kernel = small and plain and algo.batch_size <= _LARGEST_BATCH_IN_ONE_KERNEL
        self._form = _Form(*packings, noise, platform, one_kernel, tiny and may_settle)
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        outputs = (
            self._first_call(arguments) if self._compiled is None else self._compiled(*arguments)
        )
        if self._form.descent_only and _LEFT_OUT in np.asarray(outputs[1])[:, 0, -1]:
            self._form = self._form._replace(descent_only=False)
            return self._first_call(arguments)
        return outputs

    def _first_call(self, arguments: tuple[Any, ...]) -> Any:
        form, self._compiled = self._form, None
        program = compiling.jit(
            _function_for(form),
            self._effort,
            form.platform,
            library_kernels=not form.one_kernel,
            stored=True,
        )
        outputs = program(*arguments)
        self._compiled = program.for_arguments(*arguments)
        return outputs


@functools.lru_cache(maxsize=compiling.MOST_PROGRAMS)
def _function_for(form: _Form) -> Any:
    """Returns a function with no static arguments, which JAX would compare in every step."""
    function = functools.partial(_exchange, form)
    return in_one_kernel(function) if form.one_kernel else function


def _exchange(form: _Form, packed_rules: Array, packed: Array, scores: Array) -> Any:
    rules, before = form.rules.unpack(packed_rules), form.pending.unpack(packed)
    algo, on_cpu = rules.job.algo, form.platform == "cpu"
    if form.descent_only:
        rules = rules._replace(job=rules.job.replace(algo=descent_only(algo)))
    with only_forms("cpu" if on_cpu else "accelerator"):
        in_turn = algo.trials_diverge and on_cpu
        after, request, keys = step.exchange(rules, form.noise, before, scores, in_turn)
    if form.descent_only:
        both = descends(after.trial.state.search) & descends(before.trial.state.search)
        request = jnp.where(both[:, None, None], request, _LEFT_OUT)
    return form.pending.pack(after, jnp), request, keys
