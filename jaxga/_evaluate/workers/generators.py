"""Keeps the workers' copies of a random generator from drawing the same numbers."""

import gc
import hashlib
import pickle
import random
import time

import numpy as np

Generator = np.random.BitGenerator | random.Random

_NUMPY_KINDS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_KINDS = {id(random.Random), *(id(getattr(np.random, name)) for name in _NUMPY_KINDS)}
_SECONDS_BETWEEN_LOOKS = 0.01


class Generators:
    """The random generators of this process.

    One that the system seeded is seeded afresh at once. One that the user seeded is left alone
    until f has drawn from it, since f may copy it, or draw its data from it on the first call, and
    must then be the same function in every worker.
    """

    def __init__(self) -> None:
        self._unused: list[tuple[Generator, bytes]] = []
        self._next_look = 0.0
        for each in gc.get_objects():
            if id(type(each)) in _KINDS:
                entropy = getattr(getattr(each, "seed_seq", None), "entropy", None)
                if isinstance(entropy, int) and entropy.bit_length() > 96:
                    _reseed(each)
                else:
                    self._unused.append((each, pickle.dumps(each)))

    def reseed_used(self) -> list[bytes]:
        """Reseeds those that f has begun to draw from. Returns a digest of how each one began."""
        if time.monotonic() < self._next_look:
            return []
        used = [pair for pair in self._unused if pickle.dumps(pair[0]) != pair[1]]
        for pair in used:
            self._unused.remove(pair)
            _reseed(pair[0])
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        return [hashlib.sha256(state).digest() for _, state in used]


def _reseed(generator: Generator) -> None:
    generator.__setstate__(type(generator)().__getstate__())  # type: ignore[union-attr]
