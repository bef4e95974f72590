"""Random numbers from a caller's JAX key, several times faster than `jax.random` on a CPU.

The generator is Threefry-2x32 with 13 rounds, where JAX uses 20. Its authors' library, Random123,
says in `threefry.h` that as of September 2011 they knew of no statistical flaws with 13 rounds or
more, and that 20 add a safety margin. We have run no test battery on it ourselves.

Unrolled, it fuses with the transform that follows it into one kernel. A CPU draws flat arrays,
because XLA vectorises only a long innermost loop there.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import CPU_LANES, any_lane, materialize

Shape = tuple[int, ...]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_MOST_KEYS_APART = 8
_LARGEST_CONSTANT = 2**16
_ZERO = np.uint32(0)

# Least-squares fits, highest power first: log2(1 + m) for m in [0, 1), and the ratio of the normal
# quantile of u to 2u − 1, in terms of sqrt(4 − log2(4u(1 − u))) − 2.
_LOG2 = (-0.080011679, 0.315470614, -0.672937348, 1.437303299, 0.000100086)
_QUANTILE = (
    *(0.0014881136, -0.0187603762, 0.0903012248, -0.188550367),
    *(0.0719222245, 0.331979016, 0.911573007, 1.25329474),
)


@partial(jax.jit, static_argnames="rounds")
def threefry(key: Array, x: Array, y: Array, rounds: int = 13) -> tuple[Array, Array]:
    """Enciphers the counter words (x, y) under two key words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    x, y = x + schedule[0], y + schedule[1]
    for done in range(1, rounds + 1):
        turn = _ROTATIONS[(done - 1) % 8]
        x = x + y
        y = ((y << np.uint32(turn)) | (y >> np.uint32(32 - turn))) ^ x
        if done % 4 == 0:
            injection = done // 4
            x = x + schedule[injection % 3]
            y = y + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return x, y


def key_words(key: Any) -> Array:
    """Returns two 32-bit words for one JAX key of any kind, typed or raw."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and dtype != np.uint32:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    if key.ndim != (0 if typed else 1):
        raise ValueError(
            f"key must be a single key, got shape {key.shape}: "
            "for many, use jaxga.run_trials or jax.vmap"
        )
    words = jax.random.key_data(key) if typed else jnp.asarray(key)
    if len(words) % 2:
        words = jnp.pad(words, (1, 0))
    while len(words) > 2:
        words = jnp.concatenate([jnp.stack(threefry(words[:2], words[2], words[3])), words[4:]])
    return words


def split(key: Array, count: int = 2, step: Array | int = 0) -> Array:
    """Returns `count` independent keys, different for each `step`. `jax.random` accepts them."""
    words = _split(key_words(key), jnp.asarray(step).astype(np.uint32), count)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@partial(jax.jit, static_argnames="count")
def _split(words: Array, step: Array, count: int) -> Array:
    # The top bit keeps these counters apart from those that samples use.
    first = np.uint32(1 << 31)

    def together(words: Array, step: Array) -> Array:
        counter = lax.iota(np.uint32, 2 * count) | first
        return materialize(threefry(words, step, counter)[0]).reshape(count, 2)

    def apart(words: Array, step: Array) -> Array:
        if count > _MOST_KEYS_APART:
            return together(words, step)
        each = [threefry(words, step, first + np.uint32(n))[0] for n in range(2 * count)]
        return jnp.stack([jnp.stack(each[n : n + 2]) for n in range(0, 2 * count, 2)])

    return per_platform(words, step, cpu=together, accelerator=apart)


def _padded(size: int) -> int:
    """Rounds a size up to whole CPU vectors, so that a loop has no scalar remainder."""
    if size >= 2**32 - CPU_LANES:
        raise ValueError(f"cannot draw {size} numbers at once: use a smaller batch")
    return size + -size % CPU_LANES


def _flat_indices(shape: Shape) -> Any:
    """Is `arange(size).reshape(shape)` with no reshape, which on a TPU would move the data."""
    if math.prod(shape) <= _LARGEST_CONSTANT:  # A GPU would spend a kernel on computing these.
        return np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    index = jnp.zeros(shape, np.uint32)
    for axis, length in enumerate(shape):
        index = index * np.uint32(length) + lax.broadcasted_iota(np.uint32, shape, axis)
    return index


def _draw(key: Array, shape: Shape, transform: Callable[[Array, Array], Array]) -> Array:
    """Maps the two words at each flat index to a sample."""
    size = math.prod(shape)

    def in_one_flat_loop(words: Array) -> Array:
        samples = transform(*threefry(words, lax.iota(np.uint32, _padded(size)), _ZERO))
        return materialize(samples)[:size].reshape(shape)

    def in_place(words: Array) -> Array:
        return transform(*threefry(words, _flat_indices(shape), _ZERO))

    return per_platform(key_words(key), cpu=in_one_flat_loop, accelerator=in_place)


def _unit(word: Array) -> Array:
    """Maps a word to a float32 strictly between 0 and 1."""
    one_to_two = lax.bitcast_convert_type((word >> 9) | np.uint32(0x3F800000), np.float32)
    return one_to_two - np.float32(1 - 2.0**-24)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


@jax.jit
def normal_quantile(u: Array) -> Array:
    """Inverts the normal CDF in float32 to within 3e-4. It is finite at 0 and 1 (±5.3)."""
    # Positive floats order as their bits do, so an integer max puts a floor under the logarithm.
    bits = jnp.maximum(lax.bitcast_convert_type(4 * u * (1 - u), np.int32), (127 - 22) << 23)
    mantissa = lax.bitcast_convert_type((bits & 0x7FFFFF) | 0x3F800000, np.float32) - 1
    depth = (127 + 4 - (bits >> 23)).astype(np.float32) - _horner(_LOG2, mantissa)
    return (2 * u - 1) * _horner(_QUANTILE, jnp.sqrt(depth) - 2)


def bits(key: Array, shape: Shape) -> Array:
    """Draws uniform 32-bit words."""
    return _draw(key, shape, lambda word, _: word)


def few_words(key: Array, count: int) -> list[Array]:
    """Is `list(bits(key, (count,)))`. Drawn apart, they join an accelerator's kernel for keys."""
    return _few_words(key_words(key), count)


@partial(jax.jit, static_argnames="count")
def _few_words(words: Array, count: int) -> list[Array]:
    def apart(words: Array) -> list[Array]:
        return [threefry(words, np.uint32(index), _ZERO)[0] for index in range(count)]

    return per_platform(words, cpu=lambda key: list(bits(key, (count,))), accelerator=apart)


def uniform(key: Array, shape: Shape, dtype: Any = np.float32) -> Array:
    """Draws uniforms strictly between 0 and 1, with 23 bits in float32 and 52 in float64."""

    def double(high: Array, low: Array) -> Array:
        return (high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype) + 0.5) * 2.0**-52

    if np.dtype(dtype) == np.float64:
        return _draw(key, shape, double)
    return _draw(key, shape, lambda word, _: _unit(word))


def normal(key: Array, shape: Shape, dtype: Any = np.float32) -> Array:
    """Draws standard normals, at float32 resolution."""
    return _draw(key, shape, lambda word, _: normal_quantile(_unit(word))).astype(dtype)


def sparse_normal(key: Array, shape: Shape, rate: Any, dtype: Any = np.float32) -> Array:
    """Draws a standard normal with probability `rate`, and otherwise 0.

    The generator's first words make the first half of the samples, and its second words the rest.
    """
    size = math.prod(shape)
    half = _padded(-(-size // 2))

    def as_float(word: Array) -> Array:
        return (word >> 1).astype(np.int32).astype(np.float32)

    def sample(drawn: Array, rate: Array) -> Array:
        # A uniform below the rate is still uniform there, so one word makes a whole sample.
        share = (drawn + 0.5) * (2.0**-31 / rate)
        return jnp.where(share < 1, normal_quantile(share), 0)

    def in_pairs(words: Array, rate: Array) -> Array:
        def draw() -> Array:
            # A CPU kernel has one output, and only a complex one can hold both words. Two short
            # kernels also beat one long one, in which each instruction waits for the last.
            both = threefry(words, lax.iota(np.uint32, half), _ZERO)
            pairs = materialize(lax.complex(*map(as_float, both)))
            early = np.array([[True], [False]])
            return sample(jnp.where(early, pairs.real[None], pairs.imag[None]), rate)

        samples = lax.cond(any_lane(rate > 0), draw, lambda: jnp.zeros((2, half), np.float32))
        return samples.ravel()[:size].reshape(shape)

    def one_by_one(words: Array, rate: Array) -> Array:
        index = _flat_indices(shape)
        early = index < np.uint32(half)
        first, second = threefry(words, index % np.uint32(half), _ZERO)
        return sample(as_float(jnp.where(early, first, second)), rate)

    words, rate = key_words(key), jnp.asarray(rate, np.float32)
    return per_platform(words, rate, cpu=in_pairs, accelerator=one_by_one).astype(dtype)


def integers(key: Array, shape: Shape, limit: Array | int) -> Array:
    """Draws int32 values from 0 to `limit` − 1."""
    limit = jnp.asarray(limit).astype(np.uint32)
    return _draw(key, shape, lambda word, _: (word % limit).astype(np.int32))
