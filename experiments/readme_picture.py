"""Draws docs/boundary.png: where children land in a plain box and on a quotient space.

python experiments/readme_picture.py
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from jaxga.crossover import Box
from jaxga.spaces import Bounded, Quotient

MATINGS = 4_000_000
BINS = 40
SPACES = {
    "Plain box: few children near the bounds": Bounded([0, 0], [1, 1]),
    "Opposite bounds glued: even cover": Quotient([0, 0], [1, 1]),
}


@jax.jit
def children(space, key):
    """One child of each mating of two uniform parents."""
    sample_key, cross_key = jax.random.split(key)
    first, second = space.sample(sample_key, 2 * MATINGS).reshape(2, MATINGS, space.dim)
    parents = jnp.stack([first, space.nearest(second, first)])
    return space.decode(space.repair(Box()(cross_key, parents)[0]))


def main():
    figure, axes = plt.subplots(1, len(SPACES), figsize=(7.6, 3.5), layout="constrained")
    for ax, (title, space) in zip(axes, SPACES.items(), strict=True):
        x, y = np.asarray(children(space, jax.random.key(0))).T
        density = np.histogram2d(y, x, BINS, [[0, 1], [0, 1]], density=True)[0]
        image = ax.imshow(
            density, cmap="magma", vmin=0, vmax=2, origin="lower", extent=(0, 1, 0, 1)
        )
        ax.set_title(title, fontsize="medium")
        ax.set(xlabel="x[0]", ylabel="x[1]", xticks=[0, 1], yticks=[0, 1])
        ax.xaxis.labelpad = ax.yaxis.labelpad = -8
    figure.colorbar(image, ax=axes, ticks=[0, 1, 2], shrink=0.85, label="density (uniform is 1)")
    figure.suptitle("Where box crossover puts the children of uniform parents")
    figure.savefig(Path(__file__).parents[1] / "docs" / "boundary.png", dpi=110)


if __name__ == "__main__":
    main()
