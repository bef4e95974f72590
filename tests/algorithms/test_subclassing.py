"""A mistake in a user's algorithm gets an error that names it."""

import jax
import jax.numpy as jnp
import pytest

import jaxga

SPACE = jaxga.spaces.Bounded([0, 0], 1)


class Sampler(jaxga.Algorithm):
    batch_size = 4

    def start(self, key):
        return jnp.zeros(2)

    def propose(self, key, search):
        return self.space.sample(key, 4), search

    def update(self, key, search, genes, fitness):
        return genes[0]


class NoUpdate(Sampler):
    update = jaxga.Algorithm.update


class NoSuper(Sampler):
    def __init__(self, space):
        pass


class NoAnnotation(Sampler):
    def __init__(self, space):
        super().__init__(space)
        self.spread = 0.1


class TextLeaf(Sampler):
    mode: str = "fast"


class TracedSize(Sampler):
    children: int = 4

    @property
    def batch_size(self):
        return self.children


class ShortBatch(Sampler):
    def propose(self, key, search):
        return self.space.sample(key, 3), search


class GenesAlone(Sampler):
    def propose(self, key, search):
        return self.space.sample(key, 4)


class NoReturn(Sampler):
    def update(self, key, search, genes, fitness):
        pass


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (NoUpdate, "NoUpdate does not define update"),
        (NoSuper, r"never set its field 'space'.*super\(\).__init__"),
        (NoAnnotation, "no field 'spread'.*annotate it"),
        (TextLeaf, r"TextLeaf.mode holds 'fast'.*static=\('mode',\)"),
        (TracedSize, r"static=\('children',\)"),
        (ShortBatch, r"shape \(4, 2\).*shape \(3, 2\)"),
        (GenesAlone, r"pair \(genes, search\)"),
        (NoReturn, r"update must return a search state.*shape \(2,\).*None"),
    ],
)
def test_the_error_names_the_cause(kind, message):
    with pytest.raises(Exception, match=message):
        jaxga.run(kind(SPACE), jnp.sum, jax.random.key(0), max_evals=8)
