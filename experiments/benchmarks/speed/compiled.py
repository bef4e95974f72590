"""The JAX contestants. Each maps a case and a seed to (evaluations, best values), one a trial.

All of them get default JAX keys, and have their trials sharded over every device.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import jaxga

from .cases import BOUND, Case, value

Outcome = tuple[np.ndarray, np.ndarray]


def objective(case: Case, optimum: Any) -> Callable[[Any], Any]:
    return functools.partial(value, jnp, case.function, optimum=optimum)


def _keys(seed: int, count: int) -> Any:
    return jax.random.split(jax.random.key(seed), count)


def ours(build: Callable[[Case, np.ndarray], jaxga.Algorithm]) -> Callable[[Case, int], Outcome]:
    def run(case: Case, seed: int) -> Outcome:
        algo, f = build(case, np.full(case.dim, BOUND)), objective(case, case.optimum)
        keys = _keys(seed, case.trials)
        result = jaxga.run_trials(algo, f, keys, max_evals=case.budget, target=case.target)
        return result.nfev, result.fun

    return run


def minimize(case: Case, seed: int) -> Outcome:
    result = jaxga.minimize(
        objective(case, case.optimum),
        [(-BOUND, BOUND)] * case.dim,
        seed=seed,
        max_evals=case.budget,
        target=case.target,
        trials=case.trials,
    )
    return result.trials.nfev, result.trials.fun


def sharded(
    trial: Callable[[Case, Any, Any], Any], lapack: bool = False
) -> Callable[[Case, int], Outcome]:
    """Makes a contestant of one trial's function, as jit(shard_map(vmap(trial)))."""

    @functools.cache
    def program(case: Case) -> Any:
        one = functools.partial(trial, case)
        # jaxlib 0.10 hangs in a batched LAPACK call when every core is a device.
        if lapack and jax.default_backend() == "cpu":
            one = jax.custom_batching.sequential_vmap(one)
        batched = jax.vmap(one, (None, 0))
        mesh, split = Mesh(jax.devices()[: case.trials], ("trials",)), PartitionSpec("trials")
        specs = {"in_specs": (PartitionSpec(), split), "out_specs": split}
        return jax.jit(jax.shard_map(batched, mesh=mesh, check_vma=False, **specs))

    def run(case: Case, seed: int) -> Outcome:
        keys = _keys(seed, case.trials + -case.trials % min(jax.device_count(), case.trials))
        # The optimum is an argument, so its three places share a program, as ours do.
        outcome = program(case._replace(place="centre"))(case.optimum, keys)
        evaluations, best = (np.asarray(part)[: case.trials] for part in outcome)
        return evaluations, best

    return run


def _uniform(case: Case, key: Any, *shape: int) -> Any:
    return jax.random.uniform(key, (*shape, case.dim), case.dtype, -BOUND, BOUND)


def objective_alone(case: Case, optimum: Any, key: Any) -> Any:
    """Scores uniform points, a little shrunk at each step so that no work can be reused."""
    f, points = jax.vmap(objective(case, optimum)), _uniform(case, key, case.batch)
    steps = case.budget // case.batch

    def step(number: Any, least: Any) -> Any:
        return jnp.minimum(least, f(points * (1 - number.astype(case.dtype) / (8 * steps))))

    least = jax.lax.fori_loop(0, steps, step, jnp.full(case.batch, jnp.inf, case.dtype))
    return jnp.asarray(steps * case.batch), least.min()


def evosax(name: str, case: Case, optimum: Any, key: Any) -> Any:
    """evosax has no bounds, so points are clipped, and CMA-ES is charged for the distance."""
    import optax
    from evosax import algorithms

    f, solution = jax.vmap(objective(case, optimum)), jnp.zeros(case.dim, case.dtype)
    usual = {"SimpleGA": 100, "DifferentialEvolution": 5 * case.dim}
    size = case.batch or usual.get(name, 4 + int(3 * np.log(case.dim)))
    # Its default mutation never shrinks, and so could reach no target.
    shrinking = optax.exponential_decay(1.0, case.budget // size, 1e-5)
    settings = {"std_schedule": shrinking} if name == "SimpleGA" else {}
    algo = getattr(algorithms, name)(population_size=size, solution=solution, **settings)
    params, (key, init_key, start_key) = algo.default_params, jax.random.split(key, 3)
    if name == "CMA_ES":
        params = params.replace(std_init=jnp.asarray(0.4 * BOUND, case.dtype))
        state, spent = algo.init(init_key, _uniform(case, start_key), params), 0
    else:
        first = _uniform(case, start_key, size)
        state, spent = algo.init(init_key, first, f(first), params), size

    def going(carry: Any) -> Any:
        _, _, spent, best = carry
        return (spent + size <= case.budget) & (case.target is None or best > case.target)

    def step(carry: Any) -> Any:
        key, state, spent, best = carry
        key, ask_key, tell_key = jax.random.split(key, 3)
        asked, state = algo.ask(ask_key, state, params)
        points = jnp.clip(asked, -BOUND, BOUND)
        values = f(points)
        told = (points, values)
        if name == "CMA_ES":
            told = (asked, values + jnp.sum((asked - points) ** 2, axis=1))
        state, _ = algo.tell(tell_key, *told, state, params)
        return key, state, spent + size, jnp.fmin(best, values.min())

    return jax.lax.while_loop(going, step, (key, state, spent, jnp.asarray(jnp.inf, case.dtype)))[
        2:
    ]


def mutax_de(case: Case, optimum: Any, key: Any) -> Any:
    """mutax has no target, so it stops when its members agree to within ours."""
    import mutax

    factor = case.batch // case.dim if case.batch else 15
    result = mutax.differential_evolution(
        objective(case, optimum),
        jnp.array([[-BOUND, BOUND]] * case.dim, case.dtype),
        key=key,
        popsize=factor,
        maxiter=case.budget // (factor * case.dim) - 1,
        tol=0,
        atol=case.target or 0,
        polish=False,
        updating="deferred",
    )
    return (result.nit + 1) * factor * case.dim, result.fun


def _chc(case: Case, upper: np.ndarray, islands: int = 1) -> jaxga.CHC:
    space = jaxga.spaces.Quotient(-upper, upper)
    return jaxga.CHC(space, population_size=2 * (case.batch or 200) // islands)


def _mgg(case: Case, upper: np.ndarray) -> jaxga.MGG:
    return jaxga.MGG(jaxga.spaces.Torus(-upper, upper), children=case.batch or 50)


def _islands(case: Case, upper: np.ndarray) -> jaxga.Islands:
    count = (case.batch or 200) // 20
    return jaxga.Islands(_chc(case, upper, count), count)


def _dpmbga(case: Case, upper: np.ndarray) -> jaxga.DPMBGA:
    return jaxga.DPMBGA(jaxga.spaces.Bounded(-upper, upper), population_size=case.batch or 512)


CONTESTANTS = {
    "objective alone": sharded(objective_alone),
    "jaxga CHC": ours(_chc),
    "jaxga MGG": ours(_mgg),
    "jaxga Islands": ours(_islands),
    "jaxga DPMBGA": ours(_dpmbga),
    "jaxga minimize": minimize,
    "evosax SimpleGA": sharded(functools.partial(evosax, "SimpleGA")),
    "evosax DE": sharded(functools.partial(evosax, "DifferentialEvolution")),
    "evosax CMA-ES": sharded(functools.partial(evosax, "CMA_ES"), lapack=True),
    "mutax DE": sharded(mutax_de),
}
