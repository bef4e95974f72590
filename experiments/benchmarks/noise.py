"""Which algorithm, and which of its points, to trust when f is noisy.

f is a bowl in 10 variables plus standard normal noise. The table gives medians over the trials:
the value that an algorithm reports, and the bowl's true height at its best point and at its mean.
"""

import jax
import numpy as np

import jaxga

DIM, BUDGET, TRIALS = 10, 20_000, 20


def bowl(x: jax.Array) -> jax.Array:
    return ((x - 2) ** 2).sum(axis=-1)


def main() -> None:
    noisy = jaxga.Noisy(lambda key, x: bowl(x) + jax.random.normal(key))
    space = jaxga.spaces.Bounded([-5] * DIM, 5)
    keys = jax.random.split(jax.random.key(0), TRIALS)
    print("| Algorithm | Reported | True at x | True at mean |\n|---|--:|--:|--:|")
    algos = {name: getattr(jaxga, name)(space) for name in ("Portfolio", "CHC", "OpenES", "ES")}
    algos["ES(batch_size=200)"] = jaxga.ES(space, batch_size=200)
    for name, algo in algos.items():
        result = jaxga.run_trials(algo, noisy, keys, max_evals=BUDGET, keep_state=True)
        mean = result.state.mean
        at_mean = "" if mean is None else f"{np.median(bowl(mean)):.2g}"
        reported, at_x = np.median(result.fun), np.median(bowl(result.x))
        print(f"| {name} | {reported:.2g} | {at_x:.2g} | {at_mean} |")


if __name__ == "__main__":
    main()
