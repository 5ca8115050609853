"""Random numbers for sweeps. Each stream depends on the seed, the replication and its purpose alone."""

import math
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Below this rate a Poisson draw is exact; above it the expansion errs by under 1e-5 in probability.
_EXPANSION_RATE = 32
_FIRST_TERMS, _TERMS_AT_ONCE = 24, 8


class Stream(IntEnum):
    DATA = 1
    PILOT = 2
    DRAW = 3
    MODELS = 4


def generator(seed: int, replication: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng([seed, replication, stream])


def key_data(random: np.random.Generator) -> np.ndarray:
    return random.integers(2**32, size=4, dtype=np.uint32)


def as_key(data: Array) -> Array:
    """Threefry with four words is twice as fast on CPU as JAX's default, and the same on every device."""
    return jax.random.wrap_key_data(data, impl="threefry4x32")


def _fraction(bits: Array, dtype: Any) -> Array:
    return (bits.astype(dtype) + 0.5) * 2.0**-32


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniforms on (0, 1] in steps of 2⁻³², fine enough for small probabilities in either precision."""
    return _fraction(jax.random.bits(key, shape, jnp.uint32), float)


def long_words(key: Array, shape: tuple[int, ...]) -> Array:
    """64 random bits cost no more than 32. They need 64-bit types to be enabled."""
    return jax.random.bits(key, shape, jnp.uint64)


def normal_pairs(words: Array) -> Array:
    """Two float32 normals from each long word, along a new first axis, by the Box-Muller transform.

    On CPU, XLA vectorises neither the sine nor the inverse error function behind `jax.random.normal`, so
    the sine and cosine of half the angle come from their series.
    """
    low, high = (_fraction(half.astype(jnp.uint32), jnp.float32) for half in (words, words >> 32))
    half = (high - 0.5) * math.pi
    sine = cosine = jnp.ones_like(half)
    for power in range(12, 0, -2):
        sine = 1 - sine * half**2 * (1 / (power * (power + 1)))
        cosine = 1 - cosine * half**2 * (1 / (power * (power - 1)))
    first = jnp.arange(2).reshape(2, *[1] * words.ndim) == 0
    circle = jnp.where(first, 2 * half * sine * cosine, 1 - 2 * (half * sine) ** 2)
    return jnp.sqrt(jnp.abs(2 * jnp.log(low))) * circle


def normal_cdf(normal: Array) -> Array:
    return 0.5 + 0.5 * lax.erf(normal.astype(jnp.float32) * 0.5**0.5)


def poisson_quantile(normal: Array, rate: Array) -> Array:
    """The Poisson count at the same quantile as a standard normal draw.

    `jax.random.poisson` is slow, and too variable at large rates. Small rates add up the distribution
    function; large ones use the Cornish-Fisher expansion of its inverse.
    """
    small = jnp.where(rate < _EXPANSION_RATE, rate, 0.0)
    # The sum never reaches one, to which float32 rounds the largest quantiles.
    quantile = jnp.minimum(normal_cdf(normal).astype(rate.dtype), 1 - 2.0**-25)
    start = (1.0, quantile * jnp.exp(small), jnp.ones_like(rate), jnp.zeros_like(rate))

    def add_terms(state: Any, terms: int = _TERMS_AT_ONCE) -> Any:
        index, left, term, count = state
        for step in range(terms):
            left -= term
            count += left > 0
            term *= small * (1 / (index + step))
        return index + terms, left, term, count

    def in_general() -> Array:
        count = lax.while_loop(
            lambda state: (state[1].max() > 0) & (state[0] < 4 * _EXPANSION_RATE), add_terms, start
        )[-1]
        root, square = jnp.sqrt(rate), normal**2
        expansion = rate + root * normal + (2 + square) / 6 - normal * (2 + square) / (72 * root)
        expansion += (-16 + 7 * square + 3 * square**2) / (810 * rate)
        return jnp.where(rate < _EXPANSION_RATE, count, jnp.floor(expansion).clip(0))

    # Most blocks hold small counts only, and need no loop.
    first = add_terms(start, _FIRST_TERMS)[-1]
    return lax.cond(((first < _FIRST_TERMS) & (rate < _EXPANSION_RATE)).all(), lambda: first, in_general)
