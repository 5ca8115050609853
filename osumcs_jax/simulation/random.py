"""Random numbers for sweeps. Each stream depends on the seed, the replication and its purpose alone."""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Below this rate a Poisson draw is exact; above it the expansion errs by under 1e-5 in probability.
_EXPANSION_RATE = 32
_INVERSION_TERMS = 80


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


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniforms on (0, 1] in steps of 2⁻³², fine enough for small probabilities in either precision."""
    return (jax.random.bits(key, shape, jnp.uint32).astype(float) + 0.5) * 2.0**-32


def poisson_quantile(normal: Array, rate: Array) -> Array:
    """The Poisson count at the same quantile as a standard normal draw.

    `jax.random.poisson` is slow, and too variable at large rates. Small rates add up the distribution
    function; large ones use the Cornish-Fisher expansion of its inverse.
    """
    small = jnp.minimum(rate, _EXPANSION_RATE)
    # In float32 the sum can stop just short of one, so the largest quantiles are held below it.
    left = jnp.minimum(jax.scipy.special.ndtr(normal), 1 - 16 * jnp.finfo(rate.dtype).eps) * jnp.exp(small)
    term, count = jnp.ones_like(rate), jnp.zeros_like(rate)
    for index in range(1, _INVERSION_TERMS):
        left -= term
        count += left > 0
        term *= small * (1 / index)
    root, square = jnp.sqrt(rate), normal**2
    expansion = rate + root * normal + (2 + square) / 6 - normal * (2 + square) / (72 * root)
    expansion += (-16 + 7 * square + 3 * square**2) / (810 * rate)
    return jnp.where(rate < _EXPANSION_RATE, count, jnp.floor(expansion).clip(0))
